//! Describes the two VMs: the addresses that each can reach, and what its loader is given.

use alloc::boxed::Box;

use postern_base::address::HostPhysical;
use postern_platform::acpi::{Acpi, Power};
use postern_platform::loader::{CAPABILITIES, Handover, Image};
use postern_platform::memory::RangeSet;
use postern_platform::multiboot::BootInfo;
use postern_platform::page_table::{Format, NO_EXECUTE, PageTable, USER, WRITABLE};
use postern_platform::pci::{ConfigSpace, Owner};
use postern_platform::policy::{pci, port};
use postern_platform::processor::Feature;
use postern_platform::{Result, Role};
use zerocopy::{FromZeros, IntoBytes};

use super::{compute_map, devices::Devices, layout::Layout};
use crate::guest_memory::GuestMemory;
use crate::hardware::{apic::Core, clock, cpu};
use crate::heap;
use crate::vm::Description;

/// Only guests run it: here it is data, in pages that cannot be executed.
static LOADER: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/loader"));

pub struct Parts<'a> {
    pub info: &'a BootInfo,
    pub layout: &'a Layout,
    pub devices: &'a Devices,
}

impl Parts<'_> {
    /// All that is not private, with the firmware's tables.
    pub fn compute(&self, acpi: &Acpi, power: &Power) -> Result<Description> {
        let Self { info, layout, devices } = self;
        let (core, initrd) = (Core(devices.plan.compute_core), info.required("compute-initrd")?);
        let mut image = Image::new(Role::Compute, layout.free.clone(), LOADER)?;
        let handover = Handover {
            initrd: [initrd.range.start, initrd.range.end],
            arguments: image.place(initrd.arguments.clone().into_bytes())?,
            free: image.place_set(&layout.free)?,
            private: image.place_set(&layout.private)?,
            firmware_tags: image.place(info.firmware_tags.clone())?,
            kernel: image.place(self.module("kernel")?)?,
            apic_id: core.0.into(),
            ..Handover::new_zeroed()
        };

        let (nested_page_table, dropped_writes) = compute_map::build(self, acpi);
        Ok(Description {
            core,
            // SAFETY: the layout took all that is private out of this RAM.
            memory: unsafe { GuestMemory::new(Box::leak(layout.compute.clone().into()), 0) },
            nested_page_table,
            dropped_writes: Some(dropped_writes),
            ports: port::Table::compute(power, cpu::THIS.has(Feature::HYPERVISOR)),
            pci: pci::View::new(Role::Compute, &devices.plan.functions),
            handover: image.place(handover.as_bytes().to_vec())?[0],
            image,
        })
    }

    /// RAM from address 0, and the NIC's registers at their own addresses.
    pub fn comm(&self) -> Result<Description> {
        let Self { info, layout, devices } = self;
        let (core, ram) = (Core(devices.plan.comm_core), 0..layout.comm.end - layout.comm.start);
        let mut table = PageTable::new(Format::Processor, heap::permanent);
        table.map(ram.clone(), HostPhysical(layout.comm.start), USER | WRITABLE);
        for registers in devices.memory(Owner::Vm(Role::Comm)).iter() {
            table.map_in_place(registers, USER | WRITABLE | NO_EXECUTE);
        }

        let ram = Box::leak(Box::new(RangeSet::from_iter([ram])));
        let dword = |index| devices.space.read(devices.nic.bdf, CAPABILITIES + 4 * index as u16, 4);
        let mut image = Image::new(Role::Comm, ram.clone(), LOADER)?;
        let handover = Handover {
            arguments: image.place(info.required("comm-initrd")?.arguments.clone().into_bytes())?,
            free: image.place_set(ram)?,
            initrd: image.place(self.module("comm-initrd")?)?,
            kernel: image.place(self.module("comm-kernel").or_else(|_| self.module("kernel"))?)?,
            apic_id: core.0.into(),
            tsc_khz: clock::tsc_khz(),
            nic_has_own_bus: devices.nic.bridge.is_some().into(),
            nic_capabilities: core::array::from_fn(dword),
            ..Handover::new_zeroed()
        };
        Ok(Description {
            core,
            // SAFETY: the layout set this RAM aside for the comm VM.
            memory: unsafe { GuestMemory::new(ram, layout.comm.start) },
            nested_page_table: table.root(),
            dropped_writes: None,
            ports: port::Table::comm(),
            pci: pci::View::new(Role::Comm, &devices.plan.functions),
            handover: image.place(handover.as_bytes().to_vec())?[0],
            image,
        })
    }

    fn module(&self, name: &str) -> Result<&'static [u8]> {
        self.info.required(name)?;
        Ok(self.layout.module(self.info, name).ok_or("GRUB's modules overlap")?)
    }
}
