//! The tables of MSRs, ports and CPUID, the APIC filter, and the limits on what a guest can log.

use postern_platform::Role::{self, Comm, Compute};
use postern_platform::acpi::{Power, SleepControl};
use postern_platform::console::{Console, MAX_LINE};
use postern_platform::limiter::Limiter;
use postern_platform::plan::ApicMode;
use postern_platform::policy::apic::{self, Ipi};
use postern_platform::policy::port::{self, Access, SleepRequest};
use postern_platform::policy::{instruction, msr};
use postern_platform::vmcb::{CR0_PAGING, efer};

/// Whether a read and a write exit, by the layout in APM 15.11.
fn msr_exits(role: Role, apic: ApicMode) -> impl Fn(u32) -> (bool, bool) {
    let mut bitmap = [0; 0x2000];
    msr::fill_bitmap(role, apic, &mut bitmap);
    move |number| {
        let block = [0, 0xc000, 0xc001].iter().position(|&high| high == number >> 16).unwrap();
        let bits = bitmap[block * 0x800 + (number as usize & 0x1fff) / 4] >> (number % 4 * 2);
        (bits & 1 != 0, bits & 2 != 0)
    }
}

#[test]
fn no_write_reaches_an_msr_that_moves_memory_or_the_hypervisor() {
    // TSC, APIC base, microcode, MTRRs; SYSCFG to the patch loader; MMIO configuration; SMM, SVM.
    let dangerous = [0x10, 0x1b, 0x79, 0x2ff, 0xc001_0058].into_iter().chain(0x200..=0x26f);
    let dangerous = dangerous.chain(0xc001_0010..=0xc001_0020).chain(0xc001_0111..=0xc001_0118);
    for role in [Compute, Comm] {
        let exits = msr_exits(role, ApicMode::X2apic);
        for number in dangerous.clone() {
            use msr::Access::{Constant, Frozen, ReadOnly};
            assert!(exits(number).1, "{number:#x}");
            assert!(matches!(
                msr::access(role, number),
                None | Some(ReadOnly | Frozen | Constant(_))
            ));
        }
        // End of interrupt, the timer, self-IPI and the FS base cause no exit.
        for number in [0x80b, 0x838, 0x83f, 0xc000_0100] {
            assert_eq!(exits(number), (false, false));
        }
        assert_eq!((exits(0x830), exits(0xc000_0080)), ((false, true), (true, true)));
    }
}

#[test]
fn on_an_xapic_the_apics_msrs_exit_and_no_others_do() {
    for role in [Compute, Comm] {
        let (old, new) = (msr_exits(role, ApicMode::Xapic), msr_exits(role, ApicMode::X2apic));
        for number in (0..0x2000).chain(0xc000_0000..0xc000_2000) {
            let expected = if number >> 8 == 8 { (true, true) } else { new(number) };
            assert_eq!(old(number), expected, "{number:#x}");
        }
        // There it would be the destination of an IPI.
        assert_eq!(msr::access(role, 0x831), None);
    }
}

#[test]
fn efer_keeps_svm_on_and_pat_takes_only_memory_types() {
    let long = efer::LME | efer::LMA;
    let write = |value| msr::write_efer(long | efer::SVME, value, CR0_PAGING);
    assert_eq!(write(efer::LME | efer::SCE), Some(long | efer::SCE | efer::SVME));
    assert_eq!([write(0), write(long | efer::SVME), write(long | (1 << 40))], [None; 3]);
    assert!(msr::is_valid_pat(0x0407_0506_0007_0106) && !msr::is_valid_pat(0x0200));
}

#[test]
fn only_fixed_interrupts_for_the_sender_are_sent() {
    assert_eq!(apic::ipi((3 << 32) | 0xf6, 3), Ipi::Own(0xf6));
    assert_eq!(apic::ipi((1 << 18) | 0xf6, 3), Ipi::Own(0xf6));
    assert_eq!(apic::ipi((3 << 18) | 0xf6, 3), Ipi::Nobody);
    for destination in [0, 0x103, 0xffff_ffff] {
        assert_eq!(apic::ipi((destination << 32) | 0xf6, 3), Ipi::Refused);
    }
    for message_type in 1..8 {
        assert_eq!(apic::ipi((3 << 32) | (message_type << 8) | 0xf6, 3), Ipi::Refused);
    }
    let entries = [0x700, 0x400, 0x200, 0x500, 1 << 40].map(|v| apic::local_vector(v, 0x1_87ff));
    assert_eq!(entries, [Some(apic::MASKED), Some(0x400), None, None, Some(0)]);
}

const PM1: SleepControl = SleepControl { port: 0x804, power_off: Some(5) };

#[test]
fn only_the_compute_vm_reaches_real_ports_and_not_the_guarded_ones() {
    let guarded = |table: &port::Table| {
        let mut bitmap = [0; 0x3000];
        table.fill_bitmap(&mut bitmap);
        Vec::from_iter((0..0x1_0003).filter(|port| bitmap[port / 8] & (1 << (port % 8)) != 0))
    };
    assert_eq!(guarded(&port::Table::comm()).len(), 0x1_0003);
    assert_eq!(port::Table::comm().access(0x804, 2), None);

    let power = Power {
        timer_port: 0x808,
        controls: vec![PM1],
        smi: Some((0xb0, 0xa0)),
        reset_port: Some(0xb4),
    };
    let compute = port::Table::compute(&power, false);
    let ranges = [0x3f8..0x400, 0x805..0x806, 0xcd0..0xce0, 0xcf8..0xd00, 0x1_0000..0x1_0003];
    let expected = [0x64, 0x92, 0xb0, 0xb4].into_iter().chain(ranges.into_iter().flatten());
    assert_eq!(guarded(&compute), Vec::from_iter(expected));
    let emulated = port::Table::compute(&power, true);
    assert_eq!(
        [0x7e, 0x514, 0x830, 0xcc8].map(|it| emulated.access(it, 2)),
        [Some(Access::Absent); 4]
    );
    // A wide access that starts on an open port is judged by the guarded one.
    assert_eq!(compute.access(0x3f6, 4), Some(Access::Absent));
    assert_eq!(compute.access(0x802, 4), Some(Access::Sleep(PM1)));
    assert_eq!(compute.access(0xffff, 2), None);
}

#[test]
fn the_only_sleep_is_power_off_at_any_width() {
    for (port, shift) in [(0x805, 0), (0x804, 8), (0x802, 24)] {
        let request = |byte: u32| port::sleep_request(PM1, port, byte << shift);
        assert_eq!([request(0), request(5 << 2)], [SleepRequest::None, SleepRequest::None]);
        assert_eq!(request(3 << 2), SleepRequest::Refused);
        assert_eq!(request(0x20 | (5 << 2)), SleepRequest::PowerOff);
        assert_eq!(request(0x20 | (3 << 2)), SleepRequest::Refused);
    }
}

#[test]
fn no_command_resets_gates_a20_or_enters_the_firmware() {
    let keyboard = |command| port::allows_command(Access::Keyboard, 1, command);
    assert!([0x20, 0x60, 0xaa, 0xd4].into_iter().all(keyboard));
    assert!(![0xd1, 0xdd, 0xdf].into_iter().chain(0xf0..=0xfe).any(keyboard));
    let smi =
        |size| (0..=0xffff).filter(move |&it| port::allows_command(Access::Smi(0xa0), size, it));
    assert!(smi(1).eq([0xa0]) && smi(2).next().is_none());
}

#[test]
fn every_svm_instruction_but_vmmcall_is_forbidden() {
    // INVD, INVLPGA, VMRUN, and VMLOAD to SKINIT, by APM appendix C.
    let mut codes = [0x76, 0x7a, 0x80].into_iter().chain(0x82..=0x86);
    assert!(codes.all(|code| instruction::FORBIDDEN.contains(&code)));
}

#[test]
fn the_console_joins_lines_and_bounds_them() {
    let mut console = Console::default();
    for (register, byte) in [(3, 0x83), (0, 12), (3, 0x03), (1, b'x')] {
        assert_eq!(console.write(register, byte), None);
    }
    let text = [&b"one\r\n\n"[..], &[b'a'; MAX_LINE + 1], b"\n"].concat();
    let lines: Vec<_> = text.into_iter().filter_map(|byte| console.write(0, byte)).collect();
    assert_eq!(lines, [&b"one"[..], &[b'a'; MAX_LINE], b"a"]);
}

#[test]
fn the_limiter_admits_a_burst_then_a_trickle_and_counts_the_rest() {
    let mut limiter = Limiter::new(3, 100);
    assert_eq!([5000; 5].map(|now| limiter.admit(now)), [Some(0), Some(0), Some(0), None, None]);
    assert_eq!([5099, 5100, 5100].map(|now| limiter.admit(now)), [None, Some(3), None]);
    assert_eq!((0..9).filter_map(|_| limiter.admit(90_000)).count(), 3);
}
