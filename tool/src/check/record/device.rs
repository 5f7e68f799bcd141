//! A PCI function of a record: one line of `pci.tsv`.

use anyhow::{Context, Result, anyhow, bail, ensure};
use postern_config::Bdf;
use postern_platform::pci::{self, BAR_64, BAR_PORTS, FIRST_BAR, Function};
use std::fmt;

/// The first line of the file.
pub const HEADING: &str =
    "# bdf\tid\tclass\theader\tsecondary\tsubordinate\tflags\tBARs (offset:type:base:size)";
const LAST_BAR: u16 = FIRST_BAR + 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Device {
    pub bdf: Bdf,
    /// The vendor's and the device's.
    pub id: [u16; 2],
    /// Class, subclass and programming interface.
    pub class: u32,
    pub header_type: u8,
    /// The first and the last behind a bridge.
    pub buses: [u8; 2],
    pub has_acs: bool,
    pub bars: Vec<Bar>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bar {
    pub offset: u16,
    /// `BAR_PORTS`, `BAR_64` or zero.
    pub kind: u32,
    pub base: u64,
    pub size: u64,
}

const BAR_KINDS: [(&str, u32); 3] = [("io", BAR_PORTS), ("m32", 0), ("m64", BAR_64)];

fn number<T: TryFrom<u64>>(text: &str, radix: u32, what: &str) -> Result<T> {
    let value = u64::from_str_radix(text, radix).ok().and_then(|it| it.try_into().ok());
    value.with_context(|| format!("{text:?} is not {what}"))
}

impl Bar {
    fn parse(text: &str) -> Result<Self> {
        let [offset, kind, base, size] = text.split(':').collect::<Vec<_>>()[..] else {
            bail!("{text:?} is not OFFSET:TYPE:BASE:SIZE");
        };
        let kind = BAR_KINDS.iter().find(|it| it.0 == kind).context("a BAR is io, m32 or m64")?.1;
        let offset = number(offset, 16, "an offset")?;
        ensure!(
            (FIRST_BAR..=LAST_BAR).contains(&offset) && offset % 4 == 0,
            "no BAR is at {offset:#x}"
        );
        Ok(Self {
            offset,
            kind,
            base: number(base, 16, "an address")?,
            size: number(size, 10, "a size")?,
        })
    }

    /// The dword at `offset` of a BAR that holds `value`, if it is one of this BAR's.
    fn dword(&self, offset: u16, value: u64) -> Option<u32> {
        let is_upper = self.kind == BAR_64 && offset == self.offset + 4;
        let lower = (offset == self.offset).then_some(value as u32 | self.kind);
        lower.or(is_upper.then_some((value >> u32::BITS) as u32))
    }
}

impl Device {
    pub fn parse(line: &str) -> Result<Self> {
        let mut fields = line.split('\t').map(str::trim);
        let mut next = || fields.next().unwrap_or_default();
        let (bdf, id) = (next(), next());
        let (vendor, device) = id.split_once(':').context("expected fields with tabs between")?;
        Ok(Self {
            bdf: bdf.parse().map_err(|expected| anyhow!("{bdf:?} is not {expected}"))?,
            id: [number(vendor, 16, "a vendor")?, number(device, 16, "a device")?],
            class: number(next(), 16, "a class")?,
            header_type: number(next(), 10, "a header type")?,
            buses: [number(next(), 10, "a bus")?, number(next(), 10, "a bus")?],
            has_acs: next().split(',').any(|flag| flag.trim() == "acs"),
            bars: next().split_whitespace().map(Bar::parse).collect::<Result<_>>()?,
        })
    }

    /// What the boot's scan would find.
    pub fn function(&self) -> Function {
        let bar = |offset, value: fn(&Bar) -> u64| {
            self.bars.iter().find_map(|it| it.dword(offset, value(it)))
        };
        let dword = |offset| match offset {
            pci::VENDOR => zerocopy::transmute!(self.id),
            pci::REVISION_AND_CLASS => self.class << 8,
            at if at == pci::HEADER_TYPE & !3 => u32::from(self.header_type) << 16,
            pci::BUS_NUMBERS if self.header_type == pci::BRIDGE_HEADER => {
                u32::from_le_bytes([0, self.buses[0], self.buses[1], 0])
            }
            _ => bar(offset, |it| it.base).unwrap_or(0),
        };
        let header = std::array::from_fn(|index| dword(4 * index as u16));
        let mask = |offset| bar(offset, |it| it.size.wrapping_neg()).unwrap_or(0);
        Function::new(self.bdf, header, self.has_acs.then_some(pci::EXTENDED_SPACE.start), mask)
    }

    /// `VENDOR:DEVICE`.
    pub fn id_text(&self) -> String {
        format!("{:04x}:{:04x}", self.id[0], self.id[1])
    }
}

impl fmt::Display for Device {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { bdf, class, header_type, buses: [first, last], .. } = self;
        let bar = |&Bar { offset, kind, base, size }: &Bar| {
            let name = BAR_KINDS.iter().find(|it| it.1 == kind).map_or("m32", |it| it.0);
            format!("{offset:x}:{name}:{base:x}:{size}")
        };
        let (id, flags) = (self.id_text(), if self.has_acs { "acs" } else { "" });
        let bars = self.bars.iter().map(bar).collect::<Vec<_>>().join(" ");
        write!(f, "{bdf}\t{id}\t{class:06x}\t{header_type}\t{first}\t{last}\t{flags}\t{bars}")
    }
}
