//! Carries out the plan for PCI: readies each function, and has the IOMMUs hold it to its owner.

use alloc::vec::Vec;

use postern_base::address::HostPhysical;
use postern_config::Config;
use postern_platform::iommu::{self, Domain, InterruptFormat};
use postern_platform::memory::{RangeSet, pages_around};
use postern_platform::nic::Nic;
use postern_platform::page_table::{DMA, Format, PageTable};
use postern_platform::pci::{self, Function, Owner};
use postern_platform::plan::{ApicMode, Plan, Tables};
use postern_platform::{Result, Role};

use super::layout::Layout;
use crate::hardware::ecam::PciSpace;
use crate::hardware::iommu::{DeviceTable, Iommu, LARGEST_WINDOW};
use crate::hardware::{apic, cpu};
use crate::heap;
use crate::vm::Description;

pub struct Devices {
    pub space: PciSpace,
    pub plan: Plan,
    pub nic: Nic,
    pub iommus: Vec<Iommu>,
    /// Memory that the firmware needs the compute VM's devices to reach.
    unity: RangeSet,
}

impl Devices {
    /// Scans PCI, and makes the plan.
    pub fn find(tables: &Tables, config: &Config, layout: &mut Layout) -> Result<Self> {
        let Tables { ecam, ivrs, .. } = tables;
        layout.map_registers(&ecam.range());
        // SAFETY: the firmware describes it, and it was just mapped.
        let space = unsafe { PciSpace::new(ecam.clone()) };
        let functions = pci::scan(&space, ecam.buses.clone());
        let plan = Plan::new(cpu::THIS, tables, functions, config).map_err(|it| it.reason)?;
        let bdf = plan.nic.bdf;
        pci::prepare(&space, &plan.functions, bdf);
        plan.functions.iter().for_each(report);
        let nic = Nic::new(&plan.functions, bdf);

        let mut iommus = Vec::new();
        for unit in &ivrs.units {
            layout.map_registers(&(unit.registers..unit.registers + LARGEST_WINDOW));
            // SAFETY: the firmware describes it, and it was just mapped.
            iommus.push(unsafe { Iommu::new(unit.clone()) });
        }
        if ivrs.unity.iter().any(|unity| unity.ids.contains(&bdf.0)) {
            log::warn!("the NIC {bdf} does not get the memory that the firmware asks for it");
        }
        let shared = ivrs.unity.iter().filter(|unity| unity.ids != (bdf.0..=bdf.0));
        let unity: RangeSet = shared.map(|unity| pages_around(&unity.range)).collect();
        Ok(Self { space, plan, nic, iommus, unity: unity.without(&layout.private) })
    }

    /// The pages of the memory BARs of the functions of `owner`.
    pub fn memory(&self, owner: Owner) -> RangeSet {
        self.plan.functions.iter().filter(|f| f.owner == owner).flat_map(Function::memory).collect()
    }

    /// Confines each device to its VM's RAM and core. All IOMMUs share one device table.
    pub fn confine(&mut self, compute: &Description, comm: &Description) -> Result<()> {
        let is_wide =
            apic::mode() == ApicMode::X2apic && self.iommus.iter().all(Iommu::has_wide_interrupts);
        let format = if is_wide { InterruptFormat::Bits128 } else { InterruptFormat::Bits32 };
        log::debug!("the IOMMU's interrupt entries: {format:?}");
        // An entry without a page table can mean pass-through, so the blocked get an empty one.
        let empty = PageTable::new(Format::Iommu, heap::permanent).root();
        let blocked = Domain { id: 3, page_table: empty, interrupt_table: None };
        let compute = domain(1, compute, &self.unity, format);
        let comm = domain(2, comm, &RangeSet::default(), format);

        let table: &mut DeviceTable = heap::permanent();
        table.fill(blocked.entry(0));
        let Plan { functions, requesters, .. } = &self.plan;
        for (&id, &(role, flags)) in requesters {
            table[usize::from(id)] = if role == Role::Comm { comm } else { compute }.entry(flags);
        }
        let ids: Vec<_> =
            functions.iter().map(|f| f.bdf.0).chain(requesters.keys().copied()).collect();
        let table = &*table;
        self.iommus.iter_mut().try_for_each(|iommu| iommu.enable(table, format, &ids))
    }
}

fn domain(id: u16, vm: &Description, unity: &RangeSet, format: InterruptFormat) -> Domain {
    let mut pages = PageTable::new(Format::Iommu, heap::permanent);
    for (address, range) in vm.memory.ranges() {
        pages.map(address..address + range.length() as u64, range.host_address(), DMA);
    }
    unity.iter().for_each(|range| pages.map_in_place(range, DMA));
    let interrupts = heap::permanent();
    iommu::fill_interrupt_table(interrupts, format, vm.core.0);
    Domain { id, page_table: pages.root(), interrupt_table: Some(HostPhysical::of(interrupts)) }
}

fn report(function: &Function) {
    let (level, fate) = match function.owner {
        Owner::Vm(Role::Compute) => (log::Level::Debug, "goes to the compute VM"),
        Owner::Vm(Role::Comm) => {
            (log::Level::Info, "goes to the comm VM, hidden from the compute VM")
        }
        Owner::Hidden => (log::Level::Info, "is hidden from both VMs"),
    };
    let (bdf, class, [vendor, device]) = (function.bdf, function.class(), function.id());
    let what = if function.is_network() { "NIC" } else { "PCI function" };
    log::log!(level, "{what} {bdf} ({vendor:04x}:{device:04x}, class {class:04x}) {fate}");
}
