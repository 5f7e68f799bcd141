//! The MSRs that a VM may use. Any other access raises #GP.
//!
//! No row lets a guest write what moves memory or the hypervisor: VM_CR, VM_HSAVE_PA, the APIC
//! base, SYSCFG, TOP_MEM, IORRs, MTRRs, the MMIO configuration base, SMM or microcode.
//!
//! Where the real APIC is an xAPIC, every access to an x2APIC MSR exits, and what the table allows
//! is then passed on to the register in memory.

use core::ops::RangeInclusive;

use super::apic::MASKED;
use crate::Role;
use crate::plan::ApicMode;
use crate::vmcb::{CR0_PAGING, efer};

/// Two bits for each MSR, for reading and writing; a set bit means an exit (APM 15.11).
pub type Bitmap = [u8; 0x2000];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Reads and writes cause no exit. The register belongs to the VM's own core.
    Pass,
    /// Reads cause no exit; writes raise #GP.
    ReadOnly,
    /// Reads cause no exit; writes are dropped.
    Frozen,
    /// Reads give this value; writes are dropped.
    Constant(u64),
    /// Lives in the VMCB.
    Efer,
    /// Lives in the VMCB.
    Pat,
    /// Reads cause no exit; writes go through [`super::apic::ipi`].
    InterruptCommand,
    /// Reads cause no exit; writes of these bits go through [`super::apic::local_vector`].
    LocalVector(u64),
    /// The spurious vector register. Reads cause no exit; a write tells whether the APIC is on.
    /// While it is off nothing can end a HLT, so that stops the comm VM. A panic of Linux ends there.
    ApicSwitch,
}

use Access::*;

/// The MSRs that are registers of the local APIC.
pub const X2APIC: RangeInclusive<u32> = 0x800..=0x8ff;

type Row = (RangeInclusive<u32>, Access);

/// Enabled, in x2APIC mode, at the usual address, and on the boot processor.
const APIC_BASE: u64 = 0xfee0_0d00;

#[rustfmt::skip]
const BOTH: &[Row] = &[
    (0x010..=0x010, ReadOnly),                    // TSC
    (0x01b..=0x01b, Constant(APIC_BASE)),
    (0x048..=0x049, Pass),                        // SPEC_CTRL, PRED_CMD
    (0x08b..=0x08b, Frozen),                      // microcode level
    (0x10a..=0x10a, ReadOnly),                    // ARCH_CAPABILITIES
    (0x174..=0x176, Pass),                        // SYSENTER
    (0x179..=0x179, Constant(0)),                 // machine-check banks: none
    (0x1d9..=0x1d9, Constant(0)),                 // DEBUGCTL
    (0x277..=0x277, Pat),
    (0xda0..=0xda0, Pass),                        // XSS

    (0x802..=0x803, ReadOnly),                    // x2APIC: ID, version
    (0x808..=0x80b, Pass),                        // priorities, end of interrupt
    (0x80d..=0x80d, ReadOnly),                    // logical ID
    (0x80f..=0x80f, ApicSwitch),
    (0x810..=0x827, ReadOnly),                    // in service, trigger mode, requested
    (0x828..=0x828, Pass),                        // error status
    (0x830..=0x830, InterruptCommand),
    (0x832..=0x832, LocalVector(0x3_00ff)),       // timer
    (0x833..=0x834, Frozen),                      // thermal sensor, performance counters
    (0x835..=0x835, Constant(MASKED)),            // LINT0, the 8259's pin
    (0x837..=0x837, LocalVector(0x1_00ff)),       // error
    (0x838..=0x839, Pass),                        // timer counts
    (0x83e..=0x83f, Pass),                        // timer divider, self-IPI

    (0xc000_0080..=0xc000_0080, Efer),
    (0xc000_0081..=0xc000_0084, Pass),            // SYSCALL
    (0xc000_0100..=0xc000_0103, Pass),            // FS and GS bases, TSC_AUX
    (0xc001_011f..=0xc001_011f, Pass),            // VIRT_SPEC_CTRL

    // Linux touches these on AMD processors without asking CPUID.
    (0xc001_0000..=0xc001_0007, Constant(0)),     // performance counters
    (0xc001_0010..=0xc001_0010, Constant(0)),     // SYSCFG
    (0xc001_0015..=0xc001_0015, Frozen),          // HWCR
    (0xc001_001a..=0xc001_001a, Constant(0)),     // TOP_MEM
    (0xc001_001d..=0xc001_001d, Constant(0)),     // TOP_MEM2
    (0xc001_001f..=0xc001_001f, Constant(0)),     // NB_CFG
    (0xc001_0055..=0xc001_0055, Constant(0)),     // interrupt pending
    (0xc001_0058..=0xc001_0058, Constant(0)),     // MMIO configuration base
    (0xc001_0112..=0xc001_0113, Constant(0)),     // SMM address and mask
    (0xc001_1020..=0xc001_102e, Frozen),          // switches for errata
    (0xc001_10e3..=0xc001_10e3, Frozen),
];

/// The LINT1 pin carries the NMIs of the compute VM's chipset, so only it may listen.
const COMPUTE: &[Row] = &[(0x836..=0x836, LocalVector(0x1_87ff))];
const COMM: &[Row] = &[(0x836..=0x836, Constant(MASKED))];

fn rows(role: Role) -> impl Iterator<Item = &'static Row> {
    BOTH.iter().chain(match role {
        Role::Compute => COMPUTE,
        Role::Comm => COMM,
    })
}

pub fn access(role: Role, msr: u32) -> Option<Access> {
    rows(role).find(|(msrs, _)| msrs.contains(&msr)).map(|&(_, access)| access)
}

pub fn fill_bitmap(role: Role, apic: ApicMode, bitmap: &mut Bitmap) {
    const READ: u8 = 0b01;
    const WRITE: u8 = 0b10;
    const BLOCKS: [u32; 3] = [0, 0xc000_0000, 0xc001_0000];
    const MSRS_PER_BLOCK: u32 = 0x2000;
    bitmap.fill(u8::MAX);
    let msrs = BLOCKS.into_iter().flat_map(|first| first..first + MSRS_PER_BLOCK);
    for (index, msr) in msrs.enumerate() {
        let direct = match access(role, msr) {
            _ if apic == ApicMode::Xapic && X2APIC.contains(&msr) => 0,
            Some(Pass) => READ | WRITE,
            None | Some(Constant(_) | Efer | Pat) => 0,
            Some(_) => READ,
        };
        if let Some(byte) = bitmap.get_mut(index / 4) {
            *byte &= !(direct << (index % 4 * 2));
        }
    }
}

/// The VMCB's EFER after a guest writes `value`. SVME must stay set, and stays out of sight.
pub fn write_efer(current: u64, value: u64, cr0: u64) -> Option<u64> {
    use efer::*;
    let known = value & !(SCE | LME | LMA | NXE | FFXSR | TCE | AIBRSE) == 0;
    let switches_mode_while_paging = (current ^ value) & LME != 0 && cr0 & CR0_PAGING != 0;
    (known && !switches_mode_while_paging).then_some((value & !LMA) | (current & LMA) | SVME)
}

/// Whether each entry is a memory type (APM 7.8.1).
pub fn is_valid_pat(value: u64) -> bool {
    value.to_le_bytes().iter().all(|entry| matches!(entry, 0 | 1 | 4..=7))
}
