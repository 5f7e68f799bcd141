//! The compute VM's nested page tables: the machine as it is, at its own addresses, with holes.

use core::ops::Range;

use postern_base::address::HostPhysical;
use postern_config::Bdf;
use postern_platform::Role;
use postern_platform::acpi::Acpi;
use postern_platform::memory::{PAGE, RangeSet};
use postern_platform::page_table::{Format, NO_EXECUTE, PageTable, USER, WRITABLE};
use postern_platform::pci::{ConfigSpace, Owner};

use super::partition::Parts;
use crate::hardware::apic;
use crate::heap;
use crate::vm::DroppedWrites;

/// A write here is an interrupt message. Some laptops have their embedded controller here too.
const INTERRUPT_WINDOW: Range<u64> = 0xfee0_0000..0xfef0_0000;
/// HyperTransport's window for interrupts, system management, ports and configuration space.
const SYSTEM_WINDOW: Range<u64> = 0xfd_0000_0000..0x100_0000_0000;
/// Pages of AMD's chipset: its flash controller; and its SMI, power, reset and sleep registers.
const CHIPSET_PAGES: [u64; 2] = [0xfec1_0000, 0xfed8_0000];
/// Its index and data registers reach every part of the processor.
const ROOT_COMPLEX: Bdf = Bdf(0);

const READ: u64 = USER | NO_EXECUTE;
const READ_AND_WRITE: u64 = READ | WRITABLE;

/// The usual table, and what lets a write to a read-only part of it be dropped.
pub fn build(parts: &Parts, acpi: &Acpi) -> (HostPhysical, DroppedWrites) {
    let (space, functions) = (&parts.devices.space, &parts.devices.plan.functions);
    let read_only = RangeSet::from_iter([space.range(), INTERRUPT_WINDOW, page(apic::address())]);
    let reachable = reachable(parts).without(&read_only);
    let [mut usual, mut lenient] =
        [(); 2].map(|()| PageTable::new(Format::Processor, heap::permanent));

    // Honest drivers and ACPI code write to these, so they get a page of RAM in their place.
    // An HPET's interrupt message is a write to any address, which may not pass the IOMMU.
    let replaced = acpi.hpets().chain(CHIPSET_PAGES).map(page).filter(|it| reachable.contains(it));
    for (range, ram) in replaced.map(|range| (range, new_page(|_| u32::MAX))) {
        usual.map(range.clone(), ram, READ_AND_WRITE);
        lenient.map(range, ram, READ_AND_WRITE);
    }
    for range in reachable.iter() {
        usual.map_in_place(range.clone(), USER | WRITABLE);
        lenient.map_in_place(range.clone(), USER | WRITABLE);
    }

    // Linux is not told of ECAM, but ACPI code uses it.
    for function in functions.iter().filter(|f| f.is_of_compute()) {
        let address = space.page(function.bdf);
        if function.bdf == ROOT_COMPLEX {
            // ACPI code polls its data register for what it wrote there, so writes go to a copy.
            let copy = new_page(|offset| space.read(ROOT_COMPLEX, offset, 4));
            usual.map(page(address), copy, READ);
            lenient.map(page(address), copy, READ_AND_WRITE);
        } else {
            usual.map_in_place(page(address), READ);
        }
    }
    // Other functions and the APIC read as absent.
    let (absent, sink) = (new_page(|_| u32::MAX), new_page(|_| u32::MAX));
    for address in space.range().step_by(PAGE as usize).chain([apic::address()]) {
        usual.map(page(address), absent, READ);
    }
    usual.map_in_place(INTERRUPT_WINDOW, READ);
    for address in read_only.iter().flat_map(|range| range.step_by(PAGE as usize)) {
        lenient.map(page(address), sink, READ_AND_WRITE);
    }
    (usual.root(), DroppedWrites { addresses: read_only, page_table: lenient.root() })
}

/// All that is neither private, nor another owner's registers, nor a window to the chipset.
fn reachable(Parts { info, layout, devices }: &Parts) -> RangeSet {
    let own_devices = devices.memory(Owner::Vm(Role::Compute));
    RangeSet::from_iter(info.addresses().iter().chain(own_devices.iter()))
        .without(&layout.private)
        .without(&devices.memory(Owner::Vm(Role::Comm)))
        .without(&devices.memory(Owner::Hidden))
        .without(&devices.iommus.iter().map(|it| it.window()).chain([SYSTEM_WINDOW]).collect())
}

/// The page that holds `address`.
fn page(address: u64) -> Range<u64> {
    address & !(PAGE - 1)..(address & !(PAGE - 1)).saturating_add(PAGE)
}

/// The address of a new page, filled by a function of each dword's offset.
fn new_page(dword_at: impl Fn(u16) -> u32) -> HostPhysical {
    let dwords: &mut [u32; PAGE as usize / 4] = heap::permanent();
    dwords.iter_mut().zip((0..).step_by(4)).for_each(|(dword, offset)| *dword = dword_at(offset));
    HostPhysical::of(dwords)
}
