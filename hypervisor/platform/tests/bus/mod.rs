//! A model of configuration space. The loader's tests use it too.

use std::cell::RefCell;
use std::collections::BTreeMap;

use postern_config::{Bdf, Config};
use postern_platform::acpi::{Ecam, Power};
use postern_platform::ivrs::Ivrs;
use postern_platform::pci::{self, ConfigSpace};
use postern_platform::plan::{Plan, Refusal, Tables};
use postern_platform::processor::{Feature, Processor};

pub const HOST: Bdf = Bdf(0x0000);
pub const IOMMU: Bdf = Bdf(0x0008);
pub const NIC_PORT: Bdf = Bdf(0x0010);
pub const OTHER_PORT: Bdf = Bdf(0x0018);
pub const WIFI: Bdf = Bdf(0x0020);
pub const NIC: Bdf = Bdf(0x0100);
pub const DISK: Bdf = Bdf(0x0200);

/// Each function's dwords, as their values and their writable bits.
#[derive(Clone, PartialEq)]
pub struct Model(pub RefCell<BTreeMap<Bdf, Vec<(u32, u32)>>>);

impl ConfigSpace for Model {
    fn read(&self, bdf: Bdf, offset: u16, size: u8) -> u32 {
        let dword = self.0.borrow().get(&bdf).map_or(u32::MAX, |f| f[usize::from(offset / 4)].0);
        (dword >> (offset % 4 * 8)) & (u32::MAX >> (32 - 8 * size))
    }

    fn write(&self, bdf: Bdf, offset: u16, size: u8, value: u32) {
        assert_eq!(offset % u16::from(size), 0);
        let mut functions = self.0.borrow_mut();
        let (dword, writable) = &mut functions.get_mut(&bdf).unwrap()[usize::from(offset / 4)];
        let mask = ((u32::MAX >> (32 - 8 * size)) << (offset % 4 * 8)) & *writable;
        *dword = (*dword & !mask) | ((value << (offset % 4 * 8)) & mask);
    }
}

pub fn model() -> Model {
    let function = |class: u32, header_type: u32, bars: &[(u32, u32)]| {
        let mut dwords = vec![(0, u32::MAX); 1024];
        dwords[..4].copy_from_slice(&[
            (0x1234, 0),
            (7, 0xffff),
            (class << 16, 0),
            (header_type << 16, 0),
        ]);
        dwords[4..10].fill((0, 0));
        dwords[4..][..bars.len()].copy_from_slice(bars);
        dwords
    };
    let bridge = |bus: u32| {
        function(0x0604, 1, &[(0, 0), (0, 0), (bus * 0x1_0100, u32::MAX), (1, u32::MAX)])
    };
    let nic_bars = [(0x0010_000c, 0xfff0_0000), (0x80, u32::MAX), (0xc001, 0xffe0)];
    Model(RefCell::new(BTreeMap::from([
        (HOST, function(0x0600, 0, &[])),
        (IOMMU, function(0x0806, 0, &[])),
        (NIC_PORT, bridge(1)),
        (OTHER_PORT, bridge(2)),
        (WIFI, function(0x0280, 0, &[(0xfe00_0000, 0xffff_f000)])),
        (NIC, function(0x0200, 0, &nic_bars)),
        (DISK, function(0x0108, 0, &[(0xfd00_0000, 0xffff_c000)])),
    ])))
}

pub fn ivrs(entries: &[u8]) -> Ivrs {
    let header = [0x10, 0, 24 + entries.len() as u8, 0, 8, 0];
    Ivrs::parse(&[&[0; 48][..], &header, &[0; 18], entries].concat()).unwrap()
}

pub const SERVES_ALL: &[u8] = &[1, 0, 0, 0];

pub fn plan(
    space: &Model,
    ivrs: &Ivrs,
    config: &Config,
    is_virtual: bool,
) -> Result<Plan, Refusal> {
    let cpuid = |leaf| match leaf {
        1 => [0, 0, if is_virtual { !0 } else { !Feature::HYPERVISOR.mask() }, !0],
        0xb | 0x8000_001e => [0; 4],
        _ => [!0; 4],
    };
    let tables = Tables {
        processors: vec![0, 1],
        ecam: Ecam { base: 0, buses: 0..256 },
        power: Power { timer_port: 0, controls: Vec::new(), smi: None, reset_port: None },
        ivrs: ivrs.clone(),
    };
    Plan::new(Processor(&cpuid), &tables, pci::scan(space, 0..256), config)
}
