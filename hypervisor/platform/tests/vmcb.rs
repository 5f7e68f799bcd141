//! The checks that a processor makes at VMRUN, most of which QEMU does not (APM 15.5.1, 15.20,
//! 15.21.10 and 15.25.4), on VMCBs from the functions that the hypervisor calls.
//!
//! Fields are read at the offsets of appendix B, so that a mistake in `Vmcb`'s layout shows too.

use std::mem::offset_of;

use postern_base::address::HostPhysical;
use postern_platform::Role::{self, Comm, Compute};
use postern_platform::policy::msr;
use postern_platform::vmcb::{Control, GENERAL_PROTECTION, INVALID_OPCODE, State, Vmcb};
use zerocopy::FromZeros;

const INTERCEPTS: usize = 0x00c;
const PORT_BITMAP: usize = 0x040;
const MSR_BITMAP: usize = 0x048;
const ASID: usize = 0x058;
const VIRTUAL_INTERRUPTS: usize = 0x060;
const NESTED_PAGING: usize = 0x090;
const EVENT: usize = 0x0a8;
const NESTED_CR3: usize = 0x0b0;
const CS: usize = 0x410;
const CPL: usize = 0x4cb;
const EFER: usize = 0x4d0;
const CR4: usize = 0x548;
const CR3: usize = 0x550;
const CR0: usize = 0x558;
const DR7: usize = 0x560;
const DR6: usize = 0x568;
const S_CET: usize = 0x5e0;
const PAT: usize = 0x668;

// APM tables B-1 and B-2.
const _: () = {
    assert!(size_of::<Vmcb>() == 0x1000);
    assert!(offset_of!(Control, port_bitmap) == 0x40);
    assert!(offset_of!(Control, asid) == 0x58);
    assert!(offset_of!(Control, exit_code) == 0x70);
    assert!(offset_of!(Control, nested_paging) == 0x90);
    assert!(offset_of!(Control, event_injection) == 0xa8);
    assert!(offset_of!(Control, next_rip) == 0xc8);
    assert!(offset_of!(Vmcb, state) == 0x400);
    assert!(offset_of!(State, tr) == 0x90);
    assert!(offset_of!(State, cpl) == 0xcb);
    assert!(offset_of!(State, efer) == 0xd0);
    assert!(offset_of!(State, cr4) == 0x148);
    assert!(offset_of!(State, rip) == 0x178);
    assert!(offset_of!(State, rsp) == 0x1d8);
    assert!(offset_of!(State, rax) == 0x1f8);
    assert!(offset_of!(State, star) == 0x200);
    assert!(offset_of!(State, lstar) == 0x208);
    assert!(offset_of!(State, sfmask) == 0x218);
    assert!(offset_of!(State, pat) == 0x268);
};

/// The width of a physical address on Zen 2.
const ADDRESS_BITS: u32 = 48;

#[derive(Clone)]
struct Bytes([u8; 4096]);

impl Bytes {
    fn of(vmcb: &Vmcb) -> Self {
        // SAFETY: a VMCB is a page of integers, and its padding was zeroed with it.
        Self(unsafe { *(&raw const *vmcb).cast() })
    }

    fn get(&self, offset: usize) -> u64 {
        u64::from_le_bytes(self.0[offset..][..8].try_into().unwrap())
    }

    fn bit(&self, offset: usize, bit: u32) -> bool {
        (self.get(offset) >> bit) & 1 != 0
    }

    fn flip(mut self, offset: usize, bits: u64) -> Self {
        let value = self.get(offset) ^ bits;
        self.0[offset..][..8].copy_from_slice(&value.to_le_bytes());
        self
    }

    /// LME and PG.
    fn is_long(&self) -> bool {
        self.bit(EFER, 8) && self.bit(CR0, 31)
    }

    fn is_nested(&self) -> bool {
        self.bit(NESTED_PAGING, 0)
    }

    fn reaches_too_far(&self, table: usize, size: u64) -> bool {
        (self.get(table) & !0xfff) + size > 1 << ADDRESS_BITS
    }

    fn injects_illegally(&self) -> bool {
        let event = self.get(EVENT);
        // Without #OF and #BR, which 64-bit mode does not have.
        let is_exception =
            matches!(event as u8, 0 | 1 | 3 | 6..=8 | 10..=14 | 16..=19 | 21 | 28..=30);
        self.bit(EVENT, 31)
            && !matches!(((event >> 8) & 7, is_exception), (0 | 2 | 4, _) | (3, true))
    }

    fn broken_rules(&self) -> Vec<&'static str> {
        RULES.iter().filter(|(_, is_broken, _)| is_broken(self)).map(|(name, ..)| *name).collect()
    }
}

/// An illegal state, its test, and as a control the bits to flip that bring it about.
type Rule = (&'static str, fn(&Bytes) -> bool, &'static [(usize, u64)]);

#[rustfmt::skip]
const RULES: &[Rule] = &[
    ("SVME is clear", |v| !v.bit(EFER, 12), &[(EFER, 1 << 12)]),
    ("NW without CD", |v| v.bit(CR0, 29) && !v.bit(CR0, 30), &[(CR0, 1 << 29)]),
    ("CR0's upper half", |v| v.get(CR0) >> 32 != 0, &[(CR0, 1 << 32)]),
    ("CR3's reserved bits", |v| v.get(CR3) >> ADDRESS_BITS != 0, &[(CR3, 1 << 52)]),
    ("CR4's reserved bits", |v| v.get(CR4) & !0xf7_1fff != 0, &[(CR4, 1 << 13)]),
    ("DR6's upper half", |v| v.get(DR6) >> 32 != 0, &[(DR6, 1 << 32)]),
    ("DR7's upper half", |v| v.get(DR7) >> 32 != 0, &[(DR7, 1 << 32)]),
    ("EFER's reserved bits", |v| v.get(EFER) & !0x36_fd01 != 0, &[(EFER, 1 << 9)]),
    ("long mode without PAE", |v| v.is_long() && !v.bit(CR4, 5), &[(CR4, 1 << 5)]),
    ("long mode without PE", |v| v.is_long() && !v.bit(CR0, 0), &[(CR0, 1)]),
    ("CS.L with CS.D", |v| v.is_long() && v.bit(CS, 25) && v.bit(CS, 26), &[(CS, 1 << 26)]),
    ("VMRUN does not exit", |v| !v.bit(INTERCEPTS, 32), &[(INTERCEPTS, 1 << 32)]),
    ("the port bitmap's end", |v| v.reaches_too_far(PORT_BITMAP, 0x3000), &[(PORT_BITMAP, 1 << 48)]),
    ("the MSR bitmap's end", |v| v.reaches_too_far(MSR_BITMAP, 0x2000), &[(MSR_BITMAP, 1 << 48)]),
    ("an illegal event", Bytes::injects_illegally, &[(EVENT, 0x8000_0302)]),
    ("ASID 0", |v| v.get(ASID) as u32 == 0, &[(ASID, 1)]),
    ("S_CET's reserved bits", |v| v.get(S_CET) & !3 != 0, &[(S_CET, 1 << 6)]),
    ("CET without WP", |v| v.bit(CR4, 23) && !v.bit(CR0, 16), &[(CR4, 1 << 23), (CR0, 1 << 16)]),
    (
        "virtual NMIs without their intercept",
        |v| v.bit(VIRTUAL_INTERRUPTS, 26) && !v.bit(INTERCEPTS, 1),
        &[(VIRTUAL_INTERRUPTS, 1 << 26)],
    ),
    (
        "the nested CR3's reserved bits",
        |v| v.is_nested() && v.get(NESTED_CR3) >> ADDRESS_BITS != 0,
        &[(NESTED_CR3, 1 << 52)],
    ),
    (
        "no memory type in PAT",
        |v| v.is_nested() && v.get(PAT).to_le_bytes().iter().any(|it| matches!(it, 2 | 3 | 8..)),
        &[(PAT, 4)],
    ),
];

/// A VMCB as a VM that has stopped may leave it.
fn used() -> Box<Vmcb> {
    let mut vmcb = Box::new(Vmcb::new_zeroed());
    // SAFETY: a VMCB is a page of integers.
    unsafe { (&raw mut *vmcb).write_bytes(u8::MAX, 1) };
    vmcb
}

fn vm(role: Role) -> Box<Vmcb> {
    let mut vmcb = used();
    vmcb.set_up_vm(role, [0x7000_0000, 0x7000_3000, 0x7000_5000].map(HostPhysical));
    vmcb
}

const NONE: [&str; 0] = [];

#[test]
fn every_vmcb_is_legal_and_has_its_own_asid() {
    let all = [vm(Compute), vm(Comm)].map(|vmcb| Bytes::of(&vmcb));
    for vmcb in &all {
        assert_eq!(vmcb.broken_rules(), NONE);
        assert_eq!(u64::from(vmcb.0[CPL]), (vmcb.get(CS) >> 21) & 3, "CPL is CS.DPL");
    }
    assert_eq!(all.each_ref().map(|vmcb| vmcb.get(ASID) as u32), [1, 2]);
    // A VM's first entry flushes what its last life left in the TLB.
    assert_eq!([all[0].get(ASID) >> 32, all[1].get(ASID) >> 32], [1, 1]);
}

#[test]
fn each_rule_catches_its_mistake() {
    for (name, _, flips) in RULES {
        let flip = |vmcb: Bytes, &(offset, bits)| vmcb.flip(offset, bits);
        assert_eq!(flips.iter().fold(Bytes::of(&vm(Compute)), flip).broken_rules(), [*name]);
    }
}

#[test]
fn what_the_hypervisor_writes_for_a_guest_stays_legal() {
    let mut random = fastrand::Rng::with_seed(7);
    let (mut vmcb, mut accepted) = (vm(Compute), [0; 2]);
    for _ in 0..2000 {
        let value = vmcb.state.efer & !(1 << 12) ^ (1 << random.u8(..64));
        if let Some(efer) = msr::write_efer(vmcb.state.efer, value, vmcb.state.cr0) {
            (vmcb.state.efer, accepted[0]) = (efer, accepted[0] + 1);
        }
        let pat = vmcb.state.pat ^ (1 << random.u8(..64));
        if msr::is_valid_pat(pat) {
            (vmcb.state.pat, accepted[1]) = (pat, accepted[1] + 1);
        }
        vmcb.control.event_injection = [INVALID_OPCODE, GENERAL_PROTECTION][random.usize(..2)];
        assert_eq!(Bytes::of(&vmcb).broken_rules(), NONE);
    }
    assert!(accepted.iter().all(|&count| count > 100));
}

#[test]
fn an_interrupt_that_the_host_took_is_virtual_and_never_injected() {
    for vector in 32..=u8::MAX {
        let mut vmcb = vm(Compute);
        assert_eq!(vmcb.take_interrupt(), None);
        vmcb.give_interrupt(vector);
        let off = Bytes::of(&vmcb);
        // V_IRQ and V_IGN_TPR.
        assert_eq!(off.get(VIRTUAL_INTERRUPTS), (u64::from(vector) << 32) | 0x10_0100);
        assert_eq!((off.get(EVENT), off.broken_rules()), (0, vec![]));
        assert_eq!([vmcb.take_interrupt(), vmcb.take_interrupt()], [Some(vector), None]);

        vmcb.state.rflags |= 1 << 9;
        vmcb.give_interrupt(vector);
        let on = Bytes::of(&vmcb);
        assert_eq!(on.get(VIRTUAL_INTERRUPTS), off.get(VIRTUAL_INTERRUPTS));
        assert_eq!((on.get(EVENT), on.broken_rules()), (0, vec![]));
    }
}
