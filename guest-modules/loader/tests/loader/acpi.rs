//! The tables that the compute VM gets.

use crate::tables::{acpi, acpi_memory, damage, put};
use postern_loader::acpi::{for_compute, sleep_states};
use postern_platform::acpi::Power;

#[test]
fn the_compute_vm_gets_one_core_no_iommu_and_the_standard_reset_register() {
    let mut memory = acpi_memory();
    let real = acpi(&memory[..20], &memory).unwrap();
    assert!(real.find(b"IVRS").is_some() && real.find(b"MCFG").is_some());
    let real_power = real.power().unwrap();
    let built = for_compute(&real, 0x700, 2).unwrap();
    put(&mut memory, 0x700, &built);

    let seen = acpi(&built[..36], &memory).unwrap();
    assert_eq!((seen.processors().unwrap(), seen.io_apics().unwrap()), (vec![2], vec![33]));
    assert!(seen.find(b"IVRS").is_none() && seen.find(b"MCFG").is_none());
    assert_eq!(real_power.reset_port, Some(0xb0));
    assert_eq!(seen.power().unwrap(), Power { reset_port: Some(0xcf9), ..real_power });
    let fadt = seen.find(b"FACP").unwrap();
    assert_eq!((fadt[113] & 4, fadt[128]), (4, 0x0e));
    let madt = seen.find(b"APIC").unwrap();
    for part in
        [&built[..20], &built[..36], &built[64..built.len() - madt.len() - fadt.len()], fadt, madt]
    {
        assert_eq!(part.iter().fold(0u8, |sum, &byte| sum.wrapping_add(byte)), 0);
    }
}

#[test]
fn every_sleep_state_but_power_off_is_found() {
    let memory = acpi_memory();
    let acpi = acpi(&memory[..20], &memory).unwrap();
    let names = sleep_states(&acpi).into_iter().map(|at| &memory[at as usize..][..4]);
    assert!(names.eq([b"_S3_"]));
}

#[test]
fn damaged_acpi_causes_no_panic() {
    let mut built = 0;
    damage(&acpi_memory(), |memory| {
        if let Some(acpi) = memory.get(..20).and_then(|rsdp| acpi(rsdp, &memory)) {
            sleep_states(&acpi);
            built += usize::from(for_compute(&acpi, 0, 0).is_ok());
        }
    });
    assert!(built > 1000);
}
