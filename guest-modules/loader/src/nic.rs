//! Resets the NIC when the comm VM starts again (PCI Express 6.6), so that the new kernel finds
//! nothing of the old one in it. The hypervisor has already ended its DMA.

use postern_platform::loader::{CAPABILITIES, Handover};
use postern_platform::pci::{
    BAR_64, COMMAND, DECODE_MEMORY, ETHERNET, FIRST_BAR, REVISION_AND_CLASS, VENDOR,
};

/// Capabilities, and offsets in them.
const FIRST_CAPABILITY: u16 = 0x34;
const POWER: u8 = 0x01;
const POWER_STATE: u16 = 4;
const EXPRESS: u8 = 0x10;
const DEVICE_FEATURES: u16 = 4;
const DEVICE_CONTROL: u16 = 8;

const D0: u16 = 0;
const D3: u16 = 3;
const HAS_FUNCTION_RESET: u32 = 1 << 28;
const RESET_FUNCTION: u16 = 1 << 15;

const AMD: u16 = 0x1022;
const INTEL: u16 = 0x8086;
/// These offer a function-level reset, and hang in it: see `quirk_no_flr` in Linux.
const BROKEN_FUNCTION_RESET: [[u16; 2]; 4] =
    [[AMD, 0x148c], [AMD, 0x149c], [INTEL, 0x1502], [INTEL, 0x1503]];

/// Enough for a change of the power state.
const SETTLE_MS: u64 = 100;
/// A function must answer this soon after a reset.
const READY_MS: u64 = 1000;

/// The NIC's configuration space, as the comm VM sees it.
pub trait Space {
    fn read(&self, offset: u16) -> u32;
    fn write(&self, offset: u16, value: u16);
}

/// The strongest reset that touches nothing of the compute VM's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reset {
    /// A function-level reset.
    Function,
    /// A reset of its bus, which the hypervisor makes at least a second before the loader runs.
    Bus,
    /// Power off and on, which a function may survive.
    Power,
}

impl Reset {
    pub fn name(self) -> &'static str {
        match self {
            Self::Function => "function-level",
            Self::Bus => "bus",
            Self::Power => "power",
        }
    }
}

pub struct Nic<S> {
    space: S,
    pub reset: Reset,
    /// The offset of its power state.
    power_state: Option<u16>,
    /// The offset of its device control, and the firmware's value, whose payload size suits the link.
    control: Option<(u16, u16)>,
}

impl<S: Space> Nic<S> {
    pub fn new(space: S, handover: &Handover) -> Self {
        /// As many as fit: a list may loop.
        const MOST: usize = 48;
        let at_boot = |offset: u16| {
            let index = offset.checked_sub(CAPABILITIES)? / 4;
            handover.nic_capabilities.get(usize::from(index)).copied()
        };
        let entry = |pointer: u8| Some((u16::from(pointer & !3), at_boot(pointer.into())?));
        let first = entry(space.read(FIRST_CAPABILITY) as u8);
        let list = core::iter::successors(first, |(_, head)| entry((head >> 8) as u8)).take(MOST);
        let find = |id| list.clone().find(|&(_, head)| head as u8 == id).map(|(at, _)| at);

        let express = find(EXPRESS);
        let features = express.and_then(|at| at_boot(at + DEVICE_FEATURES)).unwrap_or(0);
        let is_broken = BROKEN_FUNCTION_RESET.contains(&zerocopy::transmute!(space.read(VENDOR)));
        let reset = match features & HAS_FUNCTION_RESET != 0 && !is_broken {
            true => Reset::Function,
            false if handover.nic_has_own_bus != 0 => Reset::Bus,
            false => Reset::Power,
        };
        let control = express.map(|at| at + DEVICE_CONTROL);
        let control = control.and_then(|at| Some((at, at_boot(at)? as u16)));
        Self { space, reset, power_state: find(POWER).map(|at| at + POWER_STATE), control }
    }

    /// Afterwards the NIC is at its addresses again, and is no bus master. `wait` takes milliseconds.
    pub fn reset(&self, wait: impl Fn(u64)) {
        let set_power = |state| self.power_state.inspect(|&at| self.space.write(at, state));
        let set_control =
            |bits| self.control.inspect(|&(at, value)| self.space.write(at, value | bits));
        set_power(D0);
        wait(SETTLE_MS);
        match self.reset {
            Reset::Function => {
                set_control(RESET_FUNCTION);
                wait(READY_MS);
            }
            Reset::Bus => {}
            Reset::Power => {
                set_power(D3);
                wait(SETTLE_MS);
                set_power(D0);
                wait(READY_MS);
            }
        }
        set_control(0);
        // At this write the hypervisor puts the BARs back.
        self.space.write(COMMAND, DECODE_MEMORY as u16);
    }

    /// The addresses of 32-bit registers to clear after the reset. An Intel NIC that survives it
    /// still has its old queues, and Linux makes it a bus master before it stops them.
    pub fn queue_switches(&self) -> impl Iterator<Item = u64> {
        const RECEIVE_CONTROL: u64 = 0x100;
        const TRANSMIT_CONTROL: u64 = 0x400;
        const BAR_FLAGS: u32 = 0xf;
        let class = (self.space.read(REVISION_AND_CLASS) >> 16) as u16;
        let is_intel = self.space.read(VENDOR) as u16 == INTEL && class == ETHERNET;
        let low = self.space.read(FIRST_BAR);
        let high = if low & BAR_64 != 0 { self.space.read(FIRST_BAR + 4) } else { 0 };
        let bar = (u64::from(high) << 32) | u64::from(low & !BAR_FLAGS);
        let is_needed = is_intel && self.reset == Reset::Power && bar != 0;
        [bar + RECEIVE_CONTROL, bar + TRANSMIT_CONTROL].into_iter().filter(move |_| is_needed)
    }
}
