//! Describes the two VMs: the addresses that each can reach, and the Linux that it starts.

use alloc::{boxed::Box, format};
use core::ops::Range;

use postern_abi::counter::Counter;
use postern_platform::acpi::{Acpi, Power};
use postern_platform::linux::{EfiTables, Firmware, Image, Initrd, Request};
use postern_platform::memory::{self, LOW, MIB, PAGE, RangeSet, Region};
use postern_platform::multiboot::BootInfo;
use postern_platform::page_table::{Format, NO_EXECUTE, PageTable, USER, WRITABLE};
use postern_platform::pci::Owner;
use postern_platform::policy::{pci, port};
use postern_platform::processor::Feature;
use postern_platform::{Result, Role, fail};
use zerocopy::IntoBytes;

use super::{compute_map, devices::Devices, layout::Layout};
use crate::guest_memory::GuestMemory;
use crate::hardware::{apic::Core, clock::Rates, cpu};
use crate::heap;
use crate::vm::Description;

/// Linux looks for a PC's ROMs here. The comm VM finds zeros.
const LEGACY_HOLE: Range<u64> = 0xa_0000..MIB;

/// The console; one bus to scan; no second clock that could check the TSC; and after any crash a
/// halt, which the hypervisor sees.
const COMM_ARGUMENTS: &str =
    "earlyprintk=ttyS0,keep pci=lastbus=0 tsc=reliable oops=panic panic=-1";
/// UEFI's run-time services need SMI commands on most machines, and those are refused.
const EFI_ARGUMENTS: &str = "efi=noruntime ";

pub struct Parts<'a> {
    pub info: &'a BootInfo,
    pub layout: &'a Layout,
    pub devices: &'a Devices,
}

impl Parts<'_> {
    /// All that is not private, with the firmware's tables.
    pub fn compute(&self, core: Core, acpi: &Acpi, power: &Power) -> Result<Description> {
        let mut free = self.layout.free.clone();
        let efi_map = |holes: &RangeSet| self.info.efi.as_ref().map(|efi| efi.map_without(holes));
        let acpi_size = acpi.for_compute(0, core.0.into())?.len().next_multiple_of(8) as u64;
        // The hole for the tables themselves adds an entry, for which a page is plenty.
        let efi_size =
            efi_map(&self.layout.private).map_or(0, |it| it.as_bytes().len() as u64 + PAGE);
        let size = (acpi_size + efi_size).next_multiple_of(PAGE);
        let tables = free.take_high(size, PAGE, LOW).ok_or("no room for the compute VM's ACPI")?;
        let (rsdp, efi_start) = (tables.start, tables.start + acpi_size);
        let map = memory::retype(&self.info.memory_map, &self.layout.private, Region::RESERVED);
        let map = memory::retype(&map, &RangeSet::from_iter([tables.clone()]), Region::ACPI);
        let holes: RangeSet = self.layout.private.iter().chain([tables]).collect();
        let efi_map = efi_map(&holes).unwrap_or_default().as_bytes().to_vec();
        let efi = self.info.efi.as_ref().map(|efi| EfiTables {
            system_table: efi.system_table,
            memory_map: efi_start..efi_start + efi_map.len() as u64,
        });

        let initrd = self.info.required("compute-initrd")?;
        let Range { start, end } = initrd.range;
        let first_arguments = if efi.is_some() { EFI_ARGUMENTS } else { "" };
        let request = Request {
            kernel: self.module("kernel")?,
            initrd: Initrd::InPlace { address: start, size: end - start },
            command_line: &format!("{first_arguments}{}", initrd.arguments),
            memory_map: &map,
            firmware: Firmware::Acpi { rsdp, screen: self.info.screen, efi },
        };
        let mut linux = plan(Role::Compute, &request, free)?;
        linux.contents.push((rsdp, acpi.for_compute(rsdp, core.0.into())?.into()));
        linux.contents.push((efi_start, efi_map.into()));

        let (nested_page_table, dropped_writes) = compute_map::build(self, acpi);
        Ok(Description {
            core,
            // SAFETY: the layout took all that is private out of this RAM.
            memory: unsafe { GuestMemory::new(Box::leak(self.layout.compute.clone().into()), 0) },
            exits: Counter::ComputeExits,
            nested_page_table,
            dropped_writes: Some(dropped_writes),
            ports: port::Table::compute(power, cpu::THIS.has(Feature::HYPERVISOR)),
            pci: pci::View::new(Role::Compute, &self.devices.plan.functions),
            linux,
            starts_clear: false,
        })
    }

    /// RAM from address 0, and the NIC's registers at their own addresses.
    pub fn comm(&self, core: Core, rates: Rates) -> Result<Description> {
        let host = &self.layout.comm;
        let ram = 0..host.end - host.start;
        let mut table = PageTable::new(Format::Processor, heap::permanent);
        table.map(ram.clone(), host.start, USER | WRITABLE);
        for registers in self.devices.memory(Owner::Vm(Role::Comm)).iter() {
            table.map(registers.clone(), registers.start, USER | WRITABLE | NO_EXECUTE);
        }

        let map = [Region { range: ram.clone(), kind: Region::RAM }];
        let map = memory::retype(&map, &RangeSet::from_iter([LEGACY_HOLE]), Region::RESERVED);
        let arguments = &self.info.required("comm-initrd")?.arguments;
        let Rates { tsc_khz, apic_khz } = rates;
        let request = Request {
            kernel: self.module("comm-kernel").or_else(|_| self.module("kernel"))?,
            initrd: Initrd::Copied(self.module("comm-initrd")?),
            command_line: &format!("{COMM_ARGUMENTS} {arguments}"),
            memory_map: &map,
            firmware: Firmware::Jailhouse { apic_id: core.0, tsc_khz, apic_khz },
        };
        let ram = Box::leak(Box::new(RangeSet::from_iter([ram])));
        Ok(Description {
            core,
            // SAFETY: the layout set this RAM aside for the comm VM.
            memory: unsafe { GuestMemory::new(ram, host.start) },
            exits: Counter::CommExits,
            nested_page_table: table.root(),
            dropped_writes: None,
            ports: port::Table::comm(),
            pci: pci::View::new(Role::Comm, &self.devices.plan.functions),
            linux: plan(Role::Comm, &request, memory::usable(&map))?,
            starts_clear: true,
        })
    }

    fn module(&self, name: &str) -> Result<&'static [u8]> {
        self.info.required(name)?;
        Ok(self.layout.module(self.info, name).ok_or("GRUB's modules overlap")?)
    }
}

fn plan(role: Role, request: &Request, free: RangeSet) -> Result<Image> {
    Image::plan(request, free).or_else(|error| fail!("the {role} cannot start: {}", error.0))
}
