//! The hypervisor's answers from the loader's table.

use postern_loader::cpuid::table;
use postern_platform::Role::{Comm, Compute};
use postern_platform::policy::cpuid;

#[test]
fn cpuid_hides_svm_and_mirrors_the_guests_cr4() {
    let answer = |leaf, cr4| cpuid::answer(&table(Compute), leaf, 0, cr4, [u32::MAX; 4]);
    assert_eq!(answer(0x8000_0001, 0)[2] & 0b111, 0b011);
    assert_eq!(answer(0x8000_000a, 0), [0; 4]);
    // The timer's local vector cannot be put in TSC-deadline mode, so that must not be offered.
    let (deadline, xsave) = (1 << 24, 1 << 27);
    assert_eq!([answer(1, 0)[2], answer(1, 1 << 18)[2]], [!(deadline | xsave), !deadline]);
    assert_eq!(answer(0x4000_0100, 0)[1].to_le_bytes(), *b"Post");
}

#[test]
fn each_vm_finds_an_x2apic_and_its_platform() {
    for (role, name) in [(Compute, b"KVMK"), (Comm, b"Jail")] {
        assert_ne!(cpuid::answer(&table(role), 1, 0, 0, [0; 4])[2] & (1 << 21), 0);
        let [last, first_word, ..] = cpuid::answer(&table(role), 0x4000_0000, 0, 0, [!0; 4]);
        assert_eq!((last, first_word.to_le_bytes()), (0x4000_0001, *name));
    }
}
