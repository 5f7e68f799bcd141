//! Ownership of PCI functions and each VM's view of them, on a model of configuration space.

mod bus;

use bus::*;
use postern_config::{Bdf, Config};
use postern_platform::Role;
use postern_platform::ivrs::Ivrs;
use postern_platform::pci::{self, ConfigSpace, Function, Owner};
use postern_platform::plan::Refusal;
use postern_platform::policy::pci::View;

fn hiding(hide: &[Bdf]) -> Config {
    Config { hide: hide.into(), ..Config::default() }
}

/// It accepts neighbours, which have tests of their own.
fn boot(
    space: &Model,
    ivrs: &Ivrs,
    nic: Option<Bdf>,
    hide: &[Bdf],
) -> Result<Vec<Function>, Refusal> {
    let plan = plan(space, ivrs, &Config { nic, accepts_peer_dma: true, ..hiding(hide) }, false)?;
    pci::prepare(space, &plan.functions, plan.nic.bdf);
    Ok(plan.functions)
}

/// What the default options would have to hide.
fn neighbours(space: &Model) -> Vec<Bdf> {
    plan(space, &ivrs(SERVES_ALL), &Config::default(), false)
        .map_or_else(|it| it.hide, |_| Vec::new())
}

fn owned(functions: &[Function], owner: Owner) -> Vec<Bdf> {
    functions.iter().filter(|function| function.owner == owner).map(|f| f.bdf).collect()
}

fn select(view: &mut View, space: &Model, bdf: Bdf, offset: u32) {
    let address = (1 << 31) | ((offset & 0xf00) << 16) | (u32::from(bdf.0) << 8) | (offset & 0xfc);
    view.write(space, 0xcf8, 4, address);
}

#[test]
fn network_functions_and_what_hide_names_leave_the_compute_vm() {
    let space = model();
    let functions = boot(&space, &ivrs(SERVES_ALL), None, &[]).unwrap();
    assert_eq!(owned(&functions, Owner::Vm(Role::Comm)), [NIC]);
    assert_eq!(owned(&functions, Owner::Hidden), [IOMMU, WIFI]);
    assert_eq!([WIFI, DISK].map(|bdf| space.read(bdf, 4, 2)), [pci::DISABLE_INTX, 7]);
    let nic = functions.iter().find(|function| function.bdf == NIC).unwrap();
    assert!(nic.memory().eq(std::iter::once(0x80_0010_0000..0x80_0020_0000)));
    assert_eq!(neighbours(&model()), []);

    let functions = boot(&model(), &ivrs(SERVES_ALL), Some(WIFI), &[OTHER_PORT]).unwrap();
    assert_eq!(owned(&functions, Owner::Hidden), [IOMMU, OTHER_PORT, NIC, DISK]);
}

#[test]
fn a_choice_that_cannot_be_met_is_named() {
    let error = |nic, hide| boot(&model(), &ivrs(SERVES_ALL), nic, hide).unwrap_err().reason;
    assert!(error(Some(DISK), &[]).contains("`nic=02:00.0`"));
    assert!(error(Some(NIC), &[NIC_PORT]).contains("also hidden"));
    assert!(error(None, &[NIC]).contains("no Ethernet function"));
    assert!(error(None, &[Bdf(0x0900)]).contains("`hide=09:00.0`"));
}

#[test]
fn a_device_that_the_iommu_cannot_confine_is_not_used() {
    let error = boot(&model(), &ivrs(&[2, 0, 2, 0]), None, &[]).unwrap_err().reason;
    assert!(error.contains("no IOMMU serves the NIC"));
    let functions = boot(&model(), &ivrs(&[2, 0, 1, 0]), None, &[]).unwrap();
    assert!(owned(&functions, Owner::Hidden).contains(&DISK));

    let aliased = ivrs(&[0x43, 0, 1, 0, 0, 0xa4, 0, 0, 4, 0xff, 2, 0]);
    // Accepting peer-to-peer DMA does not accept this.
    assert_eq!(boot(&model(), &aliased, None, &[]).unwrap_err().hide, [DISK]);
    let ids = plan(&model(), &aliased, &hiding(&[DISK]), false).unwrap().requesters;
    assert_eq!(ids, [(0xa4, (Role::Comm, 0)), (NIC.0, (Role::Comm, 0))].into());
}

#[test]
fn in_qemu_functions_behind_bridges_also_appear_on_bus_0() {
    let ivrs = ivrs(SERVES_ALL);
    let ids =
        |hide, is_virtual| plan(&model(), &ivrs, &hiding(hide), is_virtual).map(|it| it.requesters);
    assert_eq!(ids(&[], false).unwrap().get(&HOST.0), None);
    assert_eq!(ids(&[], true).unwrap_err().hide, [DISK]);
    assert_eq!(ids(&[DISK], true).unwrap()[&HOST.0], (Role::Comm, 0));
}

#[test]
fn a_device_behind_the_nics_bridge_is_a_neighbour_and_only_an_option_accepts_it() {
    let space = model();
    space.write(NIC_PORT, 0x18, 4, 0x02_0100);
    assert_eq!(neighbours(&space), [DISK]);
    let with = |line| plan(&space, &ivrs(SERVES_ALL), &Config::parse(line).unwrap(), false);
    assert!(with("peer_dma=refuse").unwrap_err().reason.contains("add `hide=02:00.0`"));
    assert!(
        with("peer_dma=accept").unwrap().warning().unwrap().contains("02:00.0 and the NIC 01:00.0")
    );
    assert_eq!(with("peer_dma=accept hide=02:00.0").unwrap().warning(), None);
}

#[test]
fn a_bridge_beside_the_nic_is_hidden_and_function_0_hides_no_sibling() {
    const SIBLING: Bdf = Bdf(NIC.0 + 1);
    let space = model();
    let [bridge, disk] = [OTHER_PORT, DISK].map(|bdf| space.0.borrow_mut().remove(&bdf).unwrap());
    space.0.borrow_mut().get_mut(&NIC).unwrap()[3].0 |= 0x80 << 16;
    let view = |space: &Model| {
        let mut view =
            View::new(Role::Compute, &boot(space, &ivrs(SERVES_ALL), None, &[]).unwrap());
        [(NIC, 0), (NIC, 8), (NIC, 0xc), (NIC, 0x10), (SIBLING, 0)].map(|(bdf, offset)| {
            select(&mut view, space, bdf, offset);
            view.read(space, 0xcfc, 4)
        })
    };
    space.0.borrow_mut().insert(SIBLING, bridge);
    assert_eq!(view(&space), [u32::MAX; 5]);
    space.0.borrow_mut().insert(SIBLING, disk);
    assert_eq!(view(&space), [0xffff_1234, 0xff00_0000, 0x80_0000, 0, 0x1234]);
}

#[test]
fn the_nic_shares_no_page_and_lies_above_the_comm_vms_memory() {
    let with_nic_at = |address| {
        let space = model();
        space.write(NIC, 0x10, 4, address);
        space.write(NIC, 0x14, 4, 0);
        boot(&space, &ivrs(SERVES_ALL), None, &[]).map(drop)
    };
    assert!(with_nic_at(0xfc00_0000).is_ok());
    assert_eq!(with_nic_at(0xfd00_0000).unwrap_err().hide, [DISK]);
    assert!(with_nic_at(0x0400_0000).unwrap_err().reason.contains("`comm_mem=64M`"));
}

/// Gives a function ACS as its second extended capability, without translation blocking.
fn add_acs(space: &Model, bdf: Bdf) {
    for (offset, value) in [(0x100, 0x1401_0001), (0x140, 0x0001_000d), (0x144, 0x7d)] {
        space.write(bdf, offset, 4, value);
    }
}

#[test]
fn acs_on_both_sides_parts_neighbours_and_returns_after_a_reset() {
    for with_acs in [&[NIC][..], &[DISK], &[NIC_PORT], &[NIC, OTHER_PORT]] {
        let space = model();
        space.write(NIC_PORT, 0x18, 4, 0x02_0100);
        with_acs.iter().for_each(|&bdf| add_acs(&space, bdf));
        boot(&space, &ivrs(SERVES_ALL), None, &[]).unwrap();
        assert_eq!(neighbours(&space).len(), usize::from(with_acs.len() < 2));
        assert_eq!(space.read(with_acs[0], 0x146, 2), 0x1d);
    }

    let space = model();
    add_acs(&space, OTHER_PORT);
    let mut view = View::new(Role::Compute, &boot(&space, &ivrs(SERVES_ALL), None, &[]).unwrap());
    space.write(OTHER_PORT, 0x146, 2, 0);
    select(&mut view, &space, OTHER_PORT, 0x04);
    view.write(&space, 0xcfc, 2, 6);
    select(&mut view, &space, OTHER_PORT, 0x144);
    view.write(&space, 0xcfe, 2, 0);
    assert_eq!(space.read(OTHER_PORT, 0x146, 2), 0x1d);
    // The list that leads there is not shown.
    select(&mut view, &space, OTHER_PORT, 0x100);
    assert_eq!((view.read(&space, 0xcfc, 4), space.read(OTHER_PORT, 0x100, 4)), (0, 0x1401_0001));
}

#[test]
fn a_bar_can_be_sized_but_not_moved_and_returns_after_a_reset() {
    let space = model();
    let functions = boot(&space, &ivrs(SERVES_ALL), None, &[]).unwrap();
    let mut view = View::new(Role::Compute, &functions);
    select(&mut view, &space, DISK, 0x10);
    view.write(&space, 0xcfc, 4, u32::MAX);
    assert_eq!(
        (view.read(&space, 0xcfc, 4), space.read(DISK, 0x10, 4)),
        (0xffff_c000, 0xfd00_0000)
    );
    view.write(&space, 0xcfc, 4, 0x20_0000);
    assert_eq!(space.read(DISK, 0x10, 4), 0xfd00_0000);
    assert_eq!(view.read(&space, 0xcfc, 4), 0xfd00_0000);

    space.write(DISK, 0x10, 4, 0);
    select(&mut view, &space, DISK, 0x04);
    view.write(&space, 0xcfc, 2, 6);
    assert_eq!((space.read(DISK, 0x10, 4), space.read(DISK, 4, 2)), (0xfd00_0000, 6));
}

#[test]
fn random_accesses_change_only_what_the_vm_owns() {
    let mut random = fastrand::Rng::with_seed(5);
    for (role, writable) in [(Role::Compute, vec![OTHER_PORT, DISK]), (Role::Comm, vec![NIC])] {
        let space = model();
        let functions = boot(&space, &ivrs(SERVES_ALL), None, &[]).unwrap();
        let mut view = View::new(role, &functions);
        let visible = match role {
            Role::Compute => vec![HOST, NIC_PORT, OTHER_PORT, DISK],
            Role::Comm => vec![Bdf(0)],
        };
        // The first write of the command register puts back the NIC's port BAR, as zero.
        select(&mut view, &space, visible[0], 4);
        view.write(&space, 0xcfc, 2, 6);
        let before = space.clone().0.into_inner();

        for _ in 0..50_000 {
            let bdf = functions[random.usize(..functions.len())].bdf;
            let limit = [0x40, 0x200][random.usize(..2)];
            select(&mut view, &space, bdf, random.u32(..limit));
            let (port, size) = (random.u16(0xcf9..0xd00), 1 << random.u8(..3));
            assert!(visible.contains(&bdf) || view.read(&space, port, size) == u32::MAX);
            view.write(&space, port, size, random.u32(..));
            let command = space.read(NIC, 4, 2);
            assert_eq!(command & (pci::DECODE_PORTS | pci::DISABLE_INTX), pci::DISABLE_INTX);
            assert_ne!(command & space.read(DISK, 4, 2) & pci::DECODE_MEMORY, 0);
        }
        for (bdf, after) in space.0.into_inner() {
            let before = &before[&bdf];
            assert_eq!(after != *before, writable.contains(&bdf), "{bdf}");
            assert!(after[4..13] == before[4..13] && after[64..] == before[64..], "{bdf}");
        }
    }
}
