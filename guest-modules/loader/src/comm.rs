//! The comm VM's Linux: RAM from address 0, and no firmware.

use core::ops::Range;

use postern_platform::Result;
use postern_platform::memory::{MIB, RangeSet, Region};

use crate::linux::{Firmware, Image, Inputs, Request};
use crate::memory::{RESERVED, retype};

/// Linux looks for a PC's ROMs here, and finds zeros.
const LEGACY_HOLE: Range<u64> = 0xa_0000..MIB;

/// The console; one bus to scan; no second clock that could check the TSC; and after any crash a
/// halt, which the hypervisor sees.
const ARGUMENTS: &str = "earlyprintk=ttyS0,keep pci=lastbus=0 tsc=reliable oops=panic panic=-1 ";

pub fn plan(inputs: Inputs, ram: Range<u64>, firmware: Firmware) -> Result<Image> {
    let map = [Region { range: ram, kind: Region::RAM }];
    let map = retype(&map, &RangeSet::from_iter([LEGACY_HOLE]), RESERVED);
    Image::plan(&Request { inputs, first_arguments: ARGUMENTS, memory_map: &map, firmware })
}
