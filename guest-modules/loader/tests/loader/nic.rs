//! The NIC's reset: the hypervisor's part, and then the loader's through the comm VM's view.

use crate::bus::*;
use postern_config::Config;
use postern_loader::nic::{Nic, Reset, Space};
use postern_platform::Role;
use postern_platform::loader::{CAPABILITIES, Handover};
use postern_platform::pci::{self, ConfigSpace};
use postern_platform::policy::pci::View;
use std::cell::RefCell;
use zerocopy::FromZeros;

struct Ports<'a>(&'a Model, RefCell<View>);

impl Ports<'_> {
    fn select(&self, offset: u16) {
        self.1.borrow_mut().write(self.0, 0xcf8, 4, (1 << 31) | u32::from(offset));
    }
}

impl Space for Ports<'_> {
    fn read(&self, offset: u16) -> u32 {
        self.select(offset);
        self.1.borrow().read(self.0, 0xcfc, 4)
    }

    fn write(&self, offset: u16, value: u16) {
        self.select(offset);
        self.1.borrow_mut().write(self.0, 0xcfc, 2, value.into());
    }
}

/// The NIC as the hypervisor and as the loader know it, unless the boot is refused.
fn boot<'a>(
    space: &'a Model,
    options: &str,
) -> Option<(postern_platform::nic::Nic, Nic<Ports<'a>>)> {
    let plan = plan(space, &ivrs(SERVES_ALL), &Config::parse(options).unwrap(), false).ok()?;
    pci::prepare(space, &plan.functions, plan.nic.bdf);
    let nic = postern_platform::nic::Nic::new(&plan.functions, plan.nic.bdf);
    let dword = |index| space.read(nic.bdf, CAPABILITIES + 4 * index as u16, 4);
    let handover = Handover {
        nic_has_own_bus: nic.bridge.is_some().into(),
        nic_capabilities: std::array::from_fn(dword),
        ..Handover::new_zeroed()
    };
    let ports = Ports(space, View::new(Role::Comm, &plan.functions).into());
    Some((nic, Nic::new(ports, &handover)))
}

#[test]
fn a_usb_3_controller_can_be_the_nic_and_is_spared_a_reset_that_hangs_it() {
    let reset = |class: u32, id| {
        let space = model();
        let mut functions = space.0.borrow_mut();
        let disk = functions.get_mut(&DISK).unwrap();
        (disk[0].0, disk[2].0) = (id, class << 8);
        drop(functions);
        for (at, value) in [(0x34, 0x50), (0x50, 0x10), (0x54, 1 << 28)] {
            space.write(DISK, at, 4, value);
        }
        boot(&space, "nic=02:00.0").map(|(hypervisor, loader)| (loader.reset, hypervisor.bridge))
    };
    assert_eq!(reset(0x0c_0330, 0x145f_1022), Some((Reset::Function, Some(OTHER_PORT))));
    assert_eq!(reset(0x0c_0330, 0x149c_1022), Some((Reset::Bus, Some(OTHER_PORT))));
    assert_eq!(reset(0x0c_0320, 0x145f_1022), None);
}

#[test]
fn the_nic_gets_the_strongest_reset_that_spares_the_compute_vm() {
    const CONTROL: u32 = 0x2830;
    for (has_function_reset, buses, expected, (bdf, offset, started)) in [
        (true, 0x01_0100, Reset::Function, (NIC, 0x58, CONTROL | 0x8000)),
        (false, 0x01_0100, Reset::Bus, (NIC_PORT, 0x3e, 0x40)),
        // The disk is behind the NIC's bridge too.
        (false, 0x02_0100, Reset::Power, (NIC, 0x44, 3)),
    ] {
        let space = model();
        space.write(NIC_PORT, 0x18, 4, buses);
        let features = u32::from(has_function_reset) << 28;
        for (at, value) in
            [(0x34, 0x40), (0x40, 0x5001), (0x50, 0x10), (0x54, features), (0x58, CONTROL)]
        {
            space.write(NIC, at, 4, value);
        }
        let (hypervisor, loader) = boot(&space, "peer_dma=accept").unwrap();
        assert_eq!(loader.reset, expected);

        // It is left as a bus master with another payload size, and loses its address.
        let power = if expected == Reset::Power { 1 } else { 3 };
        for (at, value) in [(0x04, 6), (0x44, power), (0x58, 0xe0), (0x10, 0)] {
            space.write(NIC, at, 4, value);
        }
        let seen = RefCell::new(Vec::new());
        let wait = |_| {
            assert_eq!(space.read(NIC, 4, 2) & pci::BUS_MASTER, 0);
            seen.borrow_mut().push(space.read(bdf, offset, 2));
        };
        hypervisor.stop(&space, expected == Reset::Bus, wait);
        loader.reset(wait);
        assert_eq!(seen.borrow().iter().filter(|&&value| value == started).count(), 1);
        let after = [0x04, 0x44, 0x58, 0x10].map(|at| space.read(NIC, at, 4));
        assert_eq!(after, [pci::DECODE_MEMORY | pci::DISABLE_INTX, 0, CONTROL, 0x0010_000c]);
        assert_eq!(space.read(NIC_PORT, 0x3e, 2), 0);
    }
}

#[test]
fn a_hostile_loader_gets_no_reset_of_a_bus_that_the_compute_vm_uses() {
    for (buses, is_reset) in [(0x01_0100, true), (0x02_0100, false)] {
        let space = model();
        space.write(NIC_PORT, 0x18, 4, buses);
        let (hypervisor, _) = boot(&space, "peer_dma=accept").unwrap();
        let seen = RefCell::new(0);
        hypervisor.stop(&space, true, |_| *seen.borrow_mut() |= space.read(NIC_PORT, 0x3e, 2));
        assert_eq!(seen.into_inner() == 0x40, is_reset);
    }
}

#[test]
fn only_an_intel_nic_that_may_survive_its_reset_has_its_queues_stopped() {
    let switches = |vendor, buses| {
        let space = model();
        space.0.borrow_mut().get_mut(&NIC).unwrap()[0].0 = vendor;
        space.write(NIC_PORT, 0x18, 4, buses);
        Vec::from_iter(boot(&space, "peer_dma=accept").unwrap().1.queue_switches())
    };
    assert_eq!(switches(0x8086, 0x02_0100), [0x80_0010_0100, 0x80_0010_0400]);
    assert_eq!([switches(0x8086, 0x01_0100), switches(0x10ec, 0x02_0100)], [[], []]);
}
