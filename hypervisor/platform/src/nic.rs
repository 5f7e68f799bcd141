//! Resets the NIC, whatever state a hostile comm VM has left it in (PCI Express 6.6).

use postern_config::Bdf;

use crate::pci::{
    COMMAND, ConfigSpace, DECODE_MEMORY, DISABLE_INTX, ETHERNET, FIRST_BAR, Function,
};

/// Capabilities, and offsets in them.
const POWER: u8 = 0x01;
const POWER_STATE: u16 = 4;
const EXPRESS: u8 = 0x10;
const DEVICE_FEATURES: u16 = 4;
const DEVICE_CONTROL: u16 = 8;

const D0: u32 = 0;
const D3: u32 = 3;
const HAS_FUNCTION_RESET: u32 = 1 << 28;
const RESET_FUNCTION: u32 = 1 << 15;
const BRIDGE_CONTROL: u16 = 0x3e;
const RESET_BUS: u32 = 1 << 6;

const AMD: u16 = 0x1022;
const INTEL: u16 = 0x8086;
/// These offer a function-level reset, and hang in it: see `quirk_no_flr` in Linux.
const BROKEN_FUNCTION_RESET: [[u16; 2]; 4] =
    [[AMD, 0x148c], [AMD, 0x149c], [INTEL, 0x1502], [INTEL, 0x1503]];

/// Enough for requests in flight to end, and for a change of the power state.
const SETTLE_MS: u64 = 100;
/// A function must answer this soon after a reset.
const READY_MS: u64 = 1000;

/// The strongest reset that touches nothing of the compute VM's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reset {
    /// A function-level reset.
    Function,
    /// A reset of the bus behind this bridge.
    Bus(Bdf),
    /// Power off and on, which a function may survive.
    Power,
}

impl Reset {
    pub fn name(self) -> &'static str {
        match self {
            Self::Function => "function-level",
            Self::Bus(_) => "bus",
            Self::Power => "power",
        }
    }
}

pub struct Nic {
    pub function: Function,
    pub reset: Reset,
    /// The offset of its power state.
    power_state: Option<u16>,
    /// The offset of its device control, and the firmware's value, whose payload size suits the link.
    control: Option<(u16, u32)>,
}

impl Nic {
    /// Call this before the comm VM first runs.
    pub fn new(space: &impl ConfigSpace, functions: &[Function], function: Function) -> Self {
        let read = |offset, size| space.read(function.bdf, offset, size);
        let express = capability(space, function.bdf, EXPRESS);
        let of_compute = || functions.iter().filter(|f| f.is_of_compute());
        // The scan's order puts the nearest bridge last.
        let bridge = functions.iter().rfind(|f| f.leads_to(function.bdf));
        let bridge = bridge.filter(|bridge| !of_compute().any(|f| bridge.leads_to(f.bdf)));
        let features = express.map_or(0, |at| read(at + DEVICE_FEATURES, 4));
        let is_broken = BROKEN_FUNCTION_RESET.contains(&function.id());
        let reset = match features & HAS_FUNCTION_RESET != 0 && !is_broken {
            true => Reset::Function,
            false => bridge.map_or(Reset::Power, |bridge| Reset::Bus(bridge.bdf)),
        };
        let control = express.map(|at| (at + DEVICE_CONTROL, read(at + DEVICE_CONTROL, 2)));
        let power_state = capability(space, function.bdf, POWER).map(|at| at + POWER_STATE);
        Self { function, reset, power_state, control }
    }

    /// Afterwards the NIC is at its addresses again, and can start no DMA and no interrupt until a
    /// driver makes it a bus master. `wait` takes milliseconds.
    pub fn reset(&self, space: &impl ConfigSpace, wait: impl Fn(u64)) {
        let bdf = self.function.bdf;
        let set_power = |state| self.power_state.inspect(|&at| space.write(bdf, at, 2, state));
        let set_control =
            |bits| self.control.inspect(|&(at, value)| space.write(bdf, at, 2, value | bits));
        let silence = || space.write(bdf, COMMAND, 2, DECODE_MEMORY | DISABLE_INTX);
        silence();
        set_power(D0);
        wait(SETTLE_MS);
        match self.reset {
            Reset::Function => _ = set_control(RESET_FUNCTION),
            Reset::Bus(bridge) => {
                let control = space.read(bridge, BRIDGE_CONTROL, 2);
                space.write(bridge, BRIDGE_CONTROL, 2, control | RESET_BUS);
                wait(SETTLE_MS);
                space.write(bridge, BRIDGE_CONTROL, 2, control);
            }
            Reset::Power => {
                set_power(D3);
                wait(SETTLE_MS);
                set_power(D0);
            }
        }
        wait(READY_MS);
        set_control(0);
        self.function.enable_acs(space);
        for offset in (FIRST_BAR..).step_by(4).take(self.function.bar_masks.len()) {
            space.write(bdf, offset, 4, self.function.at_boot(offset));
        }
        silence();
    }

    /// The addresses of 32-bit registers to clear after the reset. An Intel NIC that survives it
    /// still has its old queues, and Linux makes it a bus master before it stops them.
    pub fn queue_switches(&self) -> impl Iterator<Item = u64> {
        const RECEIVE_CONTROL: u64 = 0x100;
        const TRANSMIT_CONTROL: u64 = 0x400;
        let is_intel = self.function.id()[0] == INTEL && self.function.class() == ETHERNET;
        let registers =
            self.function.memory().take((is_intel && self.reset == Reset::Power).into());
        registers.flat_map(|bar| [bar.start + RECEIVE_CONTROL, bar.start + TRANSMIT_CONTROL])
    }
}

fn capability(space: &impl ConfigSpace, bdf: Bdf, id: u8) -> Option<u16> {
    const FIRST: u16 = 0x34;
    /// As many as fit: a list may loop.
    const MOST: usize = 48;
    let follow = |pointer| Some(space.read(bdf, pointer, 1) as u16 & !3).filter(|&at| at >= 0x40);
    let list = core::iter::successors(follow(FIRST), |&at| follow(at + 1));
    list.take(MOST).find(|&at| space.read(bdf, at, 1) == id.into())
}
