//! Stops the NIC, whatever state a hostile comm VM has left it in. The resets that the VM can make
//! itself are left to its loader.

use crate::pci::{COMMAND, DECODE_MEMORY, DISABLE_INTX};
use crate::prelude::*;

const BRIDGE_CONTROL: u16 = 0x3e;
const RESET_BUS: u32 = 1 << 6;
/// Enough for requests in flight to end, and for a reset to take hold.
const SETTLE_MS: u64 = 100;

pub struct Nic {
    pub bdf: Bdf,
    /// The bridge above it, unless that leads to a function of the compute VM's too.
    pub bridge: Option<Bdf>,
}

impl Nic {
    pub fn new(functions: &[Function], bdf: Bdf) -> Self {
        let of_compute = || functions.iter().filter(|f| f.is_of_compute());
        // The scan's order puts the nearest bridge last.
        let bridge = functions.iter().rfind(|f| f.leads_to(bdf));
        let bridge = bridge.filter(|bridge| !of_compute().any(|f| bridge.leads_to(f.bdf)));
        Self { bdf, bridge: bridge.map(|bridge| bridge.bdf) }
    }

    /// Afterwards it can start no DMA and no interrupt until a driver makes it a bus master, and
    /// that puts back its addresses and ACS first. `wait` takes milliseconds.
    pub fn stop(&self, space: &impl ConfigSpace, resets_bus: bool, wait: impl Fn(u64)) {
        space.write(self.bdf, COMMAND, 2, DECODE_MEMORY | DISABLE_INTX);
        wait(SETTLE_MS);
        if let Some(bridge) = self.bridge.filter(|_| resets_bus) {
            let control = space.read(bridge, BRIDGE_CONTROL, 2);
            space.write(bridge, BRIDGE_CONTROL, 2, control | RESET_BUS);
            wait(SETTLE_MS);
            space.write(bridge, BRIDGE_CONTROL, 2, control);
        }
    }
}
