//! The simple values of options: numbers, sizes, digests and PCI addresses.

use crate::Expected;
use alloc::vec::Vec;
use core::{fmt, ops::RangeInclusive, str::FromStr};

pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;
const LARGE_PAGE: u64 = 2 * MIB;
/// The units of a size. The last matches any text.
const UNITS: [(&str, u64); 4] = [("G", GIB), ("M", MIB), ("K", 1 << 10), ("", 1)];

/// The sizes that an option allows, and how an error puts them.
pub type Limits = (RangeInclusive<u64>, Expected);

/// A PCI function in segment 0: bus in bits 15:8, device in 7:3, function in 2:0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bdf(pub u16);

impl Bdf {
    /// Function 0 of the same device.
    pub fn device(self) -> Self {
        Self(self.0 & !7)
    }
}

impl FromStr for Bdf {
    type Err = Expected;

    fn from_str(text: &str) -> Result<Self, Expected> {
        let parse = || {
            let (bus, rest) = text.strip_prefix("0000:").unwrap_or(text).split_once(':')?;
            let (device, function) = rest.split_once('.')?;
            let field = |text, limit| number::<u16>(text, 16).filter(|value| *value < limit);
            Some(Self((field(bus, 256)? << 8) | (field(device, 32)? << 3) | field(function, 8)?))
        };
        parse().ok_or("a PCI function as lspci prints it, such as 00:1f.6")
    }
}

impl fmt::Display for Bdf {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:02x}:{:02x}.{}", self.0 >> 8, (self.0 >> 3) & 31, self.0 & 7)
    }
}

/// Digits alone, with no sign.
pub fn number<T: TryFrom<u64>>(text: &str, radix: u32) -> Option<T> {
    u64::from_str_radix(text, radix).ok().filter(|_| !text.starts_with('+'))?.try_into().ok()
}

/// A number of bytes, with a unit or without.
pub fn size(text: &str) -> Option<u64> {
    let text = text.to_ascii_uppercase();
    let (count, unit) = UNITS.iter().find_map(|it| Some((text.strip_suffix(it.0)?, it.1)))?;
    number::<u64>(count, 10)?.checked_mul(unit)
}

/// Whole large pages, given in `M` or `G`.
pub fn memory(text: &str, (sizes, expected): Limits) -> Result<u64, Expected> {
    let size = size(text).filter(|_| text.ends_with(['M', 'm', 'G', 'g']));
    size.filter(|size| sizes.contains(size) && size % LARGE_PAGE == 0).ok_or(expected)
}

/// `sha256:HEX`.
pub fn digest(text: &str) -> Result<[u8; 32], Expected> {
    let hex = text.strip_prefix("sha256:").unwrap_or_default();
    let bytes = (0..hex.len()).step_by(2).map(|at| number(hex.get(at..at + 2)?, 16));
    let bytes: Option<Vec<u8>> = bytes.collect();
    bytes.unwrap_or_default().try_into().or(Err("sha256: and 64 hex digits"))
}
