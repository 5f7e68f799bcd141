//! The simple values of options: numbers, sizes, digests and PCI addresses.

use crate::Expected;
use core::{fmt, ops::RangeInclusive, str::FromStr};

pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;
const LARGE_PAGE: u64 = 2 * MIB;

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

/// Whole large pages, given in `M` or `G`.
pub fn size(text: &str, limits: RangeInclusive<u64>) -> Option<u64> {
    let unit = if text.ends_with(['G', 'g']) { GIB } else { MIB };
    let count: u64 = number(text.strip_suffix(['M', 'm', 'G', 'g'])?, 10)?;
    count.checked_mul(unit).filter(|size| limits.contains(size) && size % LARGE_PAGE == 0)
}

/// `sha256:HEX`.
pub fn digest(text: &str) -> Option<[u8; 32]> {
    let mut digest = [0; 32];
    let mut rest = text.strip_prefix("sha256:")?;
    for byte in &mut digest {
        let (pair, after) = rest.split_at_checked(2)?;
        *byte = number(pair, 16)?;
        rest = after;
    }
    rest.is_empty().then_some(digest)
}
