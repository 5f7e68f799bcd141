//! The boot, in order: read what GRUB loaded, check the machine, divide it, start the other cores.
//!
//! Trusts GRUB and the firmware. Every check comes before the first guest instruction, and both
//! loaders have reported before the compute VM's kernel runs.

mod bundle;
mod compute_map;
mod devices;
mod entry;
mod layout;
mod partition;

use alloc::boxed::Box;
use core::ops::Range;

use multiboot2::BootInformation;
use postern_base::address::HostPhysical;
use postern_config::Config;
use postern_platform::acpi::Acpi;
use postern_platform::memory::MIB;
use postern_platform::multiboot::{self, BootInfo};
use postern_platform::plan::{ApicMode, Tables};
use postern_platform::{Result, Role, fail};

use self::devices::Devices;
pub use self::entry::is_over;
use self::layout::Layout;
use self::partition::Parts;
use crate::hardware::{apic, clock, cpu, screen};
use crate::machine::Machine;
use crate::vm::Vm;

/// Returns with the comm VM started, and the compute VM ready to enter its kernel on this core.
///
/// # Safety
/// Call this once, with the values that GRUB left in EAX and EBX.
unsafe fn boot(magic: u32, information: HostPhysical) -> Result<Vm> {
    log::info!("Postern {}", env!("CARGO_PKG_VERSION"));
    if magic != multiboot2::MAGIC {
        fail!("not started by multiboot2: load Postern with GRUB's `multiboot2` command");
    }
    // SAFETY: this is GRUB's information, and `read` copies what it keeps.
    let tags = unsafe { BootInformation::load(information.pointer()) };
    let tags = tags.or(Err("GRUB's boot information is malformed"))?;
    if let Some(found) = multiboot::screen(&tags) {
        // SAFETY: GRUB describes it, and the layout maps it too.
        unsafe { screen::start(found) };
    }
    let mut info = BootInfo::read(&tags)?;
    let config = Config::parse(&info.command_line)?;
    log::set_max_level(config.log);
    cpu::check()?;

    // SAFETY: this is GRUB's information, and nothing has been given away yet.
    let mut layout = unsafe { Layout::claim(&mut info, &config)? };
    // SAFETY: the check passed, and the layout's table maps all memory.
    unsafe { cpu::start(layout.page_table.root()) };
    let bundle = bundle::check(layout.module(&info, "bundle"), &config)?;

    let acpi = Acpi::parse(info.acpi, |address, length| {
        let range = address..address.checked_add(length as u64)?;
        // SAFETY: it is mapped, and no guest runs while the tables are in use.
        layout.mapped.contains(&range).then(|| unsafe { physical(&range) })
    })?;
    let tables = Tables::read(&acpi)?;
    let mut devices = Devices::find(&tables, &config, &mut layout)?;
    let warning = devices.plan.warning().inspect(|warning| log::warn!("{warning}"));

    apic::enable(devices.plan.apic);
    if apic::mode() == ApicMode::Xapic {
        log::info!("the APIC is in xAPIC mode, so interrupts cost exits");
    }
    clock::calibrate(tables.power.timer_port)?;
    apic::reset_other_cores();
    // The time that an INIT may take.
    clock::sleep(10);

    let parts = Parts { info: &info, layout: &layout, devices: &devices };
    let compute = parts.compute(&acpi, &tables.power)?;
    let comm = parts.comm()?;
    devices.confine(&compute, &comm)?;

    let Devices { space: pci, nic, iommus, .. } = devices;
    let iommu_events = iommus.into_iter().map(|iommu| iommu.events).collect();
    let page_table = layout.page_table.root();
    let machine =
        Machine { config, bundle, page_table, pci, nic, iommu_events, warning, compute, comm };
    let machine = Box::leak(Box::new(machine));
    for role in [Role::Compute, Role::Comm] {
        let vm = machine.vm(role);
        let size: u64 = vm.memory.ranges().map(|(_, range)| range.length() as u64).sum();
        log::info!("{role}: core {}, {} MiB", vm.core.0, size.div_ceil(MIB));
    }
    let mut compute = Vm::new(machine, Role::Compute);
    compute.start()?;
    let parked = tables.processors.len().saturating_sub(2);
    // SAFETY: the layout set the page aside for good.
    unsafe { entry::start_other_cores(machine, layout.trampoline, parked)? };
    Ok(compute)
}

/// # Safety
/// The range must be mapped, and must not change while the slice is used.
unsafe fn physical(range: &Range<u64>) -> &'static [u8] {
    let length = (range.end - range.start) as usize;
    // SAFETY: as the caller promised.
    unsafe { core::slice::from_raw_parts(HostPhysical(range.start).pointer(), length) }
}
