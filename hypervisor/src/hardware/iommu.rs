//! Turns an IOMMU on (IOMMU 3.4). Its tables never change afterwards.

use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::SeqCst, fence};

use bitflags::bitflags;
use postern_base::address::HostPhysical;
use postern_config::Bdf;
use postern_platform::iommu::{self, Command, DeviceEntry, InterruptFormat};
use postern_platform::ivrs::Unit;
use postern_platform::memory::PAGE;
use postern_platform::{Result, fail};

use super::clock;
use super::iommu_events::EventLog;
use crate::heap;

/// An entry for every device ID, since an ID past the table's end need not be blocked.
pub type DeviceTable = [DeviceEntry; 1 << 16];

/// The most address space that the registers take.
pub const LARGEST_WINDOW: u64 = 512 << 10;
const BASIC_WINDOW: u64 = 16 << 10;

/// Offsets of the registers.
pub mod register {
    pub const DEVICE_TABLE: u64 = 0x00;
    pub const COMMAND_BUFFER: u64 = 0x08;
    pub const EVENT_LOG: u64 = 0x10;
    pub const CONTROL: u64 = 0x18;
    pub const EXCLUSION_BASE: u64 = 0x20;
    pub const EXCLUSION_LIMIT: u64 = 0x28;
    pub const FEATURES: u64 = 0x30;
    pub const FIRST_SMI_SOURCE: u64 = 0x60;
    pub const COMMAND_HEAD: u64 = 0x2000;
    pub const COMMAND_TAIL: u64 = 0x2008;
    pub const EVENT_HEAD: u64 = 0x2010;
    pub const EVENT_TAIL: u64 = 0x2018;
    pub const STATUS: u64 = 0x2020;
}

bitflags! {
    #[derive(Clone, Copy)]
    pub struct Control: u64 {
        const ENABLE = 1;
        const TUNNEL = 1 << 1;
        const LOG_EVENTS = 1 << 2;
        const PASS_POSTED_WRITES = 1 << 8;
        const RESPONSES_PASS_WRITES = 1 << 9;
        const COHERENT = 1 << 10;
        const ISOCHRONOUS = 1 << 11;
        const RUN_COMMANDS = 1 << 12;
        const WIDE_INTERRUPTS = 1 << 17;
        const FILTER_SMIS = 1 << 22;
        const X2APIC = 1 << 50;
    }

    struct Features: u64 {
        const X2APIC = 1 << 2;
        const WIDE_INTERRUPTS = 1 << 7;
        const COUNTERS = 1 << 9;
        const SMI_FILTER = 1 << 16;
    }

    pub struct Status: u64 {
        const EVENT_OVERFLOW = 1;
        const LOGS_EVENTS = 1 << 3;
        const RUNS_COMMANDS = 1 << 4;
    }
}

/// What the first four IVRS flags recommend.
const RECOMMENDED: [Control; 4] = [
    Control::TUNNEL,
    Control::PASS_POSTED_WRITES,
    Control::RESPONSES_PASS_WRITES,
    Control::ISOCHRONOUS,
];
const SMI_SOURCE_VALID: u64 = 1 << 16;

const COMMANDS: usize = 256;
const TIME_LIMIT_MS: u64 = 2000;

/// The address of an IOMMU's mapped registers.
#[derive(Clone, Copy)]
pub struct Registers(HostPhysical);

impl Registers {
    pub(super) fn read(self, register: u64) -> u64 {
        // SAFETY: `Iommu::new` was promised that the registers are there.
        unsafe { self.0.pointer::<u64>().byte_add(register as usize).read_volatile() }
    }

    pub(super) fn write(self, register: u64, value: u64) {
        fence(SeqCst);
        // SAFETY: as in `read`. Every address that the IOMMU is given is of permanent memory.
        unsafe { self.0.pointer::<u64>().byte_add(register as usize).write_volatile(value) };
    }

    /// Places the command buffer or the event log.
    pub(super) fn set_ring(self, register: u64, address: HostPhysical, entries: usize) {
        const LENGTH_SHIFT: u32 = 56;
        self.write(register, address.0 | (u64::from(entries.ilog2()) << LENGTH_SHIFT));
    }

    pub(super) fn status(self) -> Status {
        Status::from_bits_truncate(self.read(register::STATUS))
    }
}

pub struct Iommu {
    unit: Unit,
    registers: Registers,
    features: Features,
    commands: &'static mut [Command; COMMANDS],
    tail: usize,
    pub events: EventLog,
}

impl Iommu {
    /// # Safety
    /// `unit` must be one of the machine's, with its registers mapped.
    pub unsafe fn new(unit: Unit) -> Self {
        let registers = Registers(HostPhysical(unit.registers));
        let features = Features::from_bits_truncate(registers.read(register::FEATURES));
        let events = EventLog::new(registers);
        Self { unit, registers, features, commands: heap::permanent(), tail: 0, events }
    }

    /// The addresses of its registers.
    pub fn window(&self) -> Range<u64> {
        let large = self.features.contains(Features::COUNTERS);
        self.unit.registers..self.unit.registers + if large { LARGEST_WINDOW } else { BASIC_WINDOW }
    }

    pub fn has_wide_interrupts(&self) -> bool {
        self.features.contains(Features::WIDE_INTERRUPTS)
    }

    /// Translates by `table` from now on. `ids` are the devices that exist.
    pub fn enable(
        &mut self,
        table: &'static DeviceTable,
        format: InterruptFormat,
        ids: &[u16],
    ) -> Result<()> {
        let registers = self.registers;
        // The firmware may have left it running, or with a range that skips translation.
        for register in [register::CONTROL, register::EXCLUSION_BASE, register::EXCLUSION_LIMIT] {
            registers.write(register, 0);
        }
        // The rings may be moved only once they have stopped. If they never do, `execute` fails.
        let is_busy = || registers.status().intersects(Status::RUNS_COMMANDS | Status::LOGS_EVENTS);
        clock::wait_until(TIME_LIMIT_MS, || !is_busy());
        let last_page = size_of_val(table) as u64 / PAGE - 1;
        registers.write(register::DEVICE_TABLE, HostPhysical::of(table).0 | last_page);
        registers.set_ring(register::COMMAND_BUFFER, HostPhysical::of(self.commands), COMMANDS);
        registers.write(register::COMMAND_HEAD, 0);
        registers.write(register::COMMAND_TAIL, 0);
        self.events.attach();
        // Like Linux, choose the format of the tables before the IOMMU reads them.
        let settings = self.settings(format);
        registers.write(register::CONTROL, settings.bits());
        let running = Control::LOG_EVENTS | Control::RUN_COMMANDS | Control::ENABLE;
        registers.write(register::CONTROL, (settings | running).bits());

        // Its caches may hold the firmware's entries. The IOMMU of every processor that passes the
        // boot's check has this command; an older one would stop, and so would the boot.
        self.execute(iommu::INVALIDATE_ALL)?;
        // QEMU 10.2 starts to translate for a device only when its own entry is invalidated.
        ids.iter().try_for_each(|&id| self.execute(iommu::invalidate_device(id)))
    }

    fn settings(&self, format: InterruptFormat) -> Control {
        let mut control = Control::COHERENT;
        for (flag, setting) in RECOMMENDED.into_iter().enumerate() {
            control.set(setting, (self.unit.flags >> flag) & 1 != 0);
        }
        // No device entry can refuse an SMI message. This filter can, if the firmware has named the
        // sources that it depends on.
        let can_filter = self.features.contains(Features::SMI_FILTER)
            && self.registers.read(register::FIRST_SMI_SOURCE) & SMI_SOURCE_VALID != 0;
        control.set(Control::FILTER_SMIS, can_filter);
        let is_wide = format == InterruptFormat::Bits128;
        control.set(Control::WIDE_INTERRUPTS, is_wide);
        control.set(Control::X2APIC, is_wide && self.features.contains(Features::X2APIC));
        control
    }

    fn execute(&mut self, command: Command) -> Result<()> {
        static DONE: AtomicU64 = AtomicU64::new(0);
        DONE.store(0, SeqCst);
        for command in [command, iommu::completion_wait(HostPhysical::of(&DONE))] {
            // SAFETY: the pointer comes from a reference. The write is volatile for the IOMMU.
            unsafe { core::ptr::write_volatile(&mut self.commands[self.tail], command) };
            self.tail = (self.tail + 1) % COMMANDS;
        }
        self.registers.write(register::COMMAND_TAIL, (self.tail * size_of::<Command>()) as u64);
        if !clock::wait_until(TIME_LIMIT_MS, || DONE.load(SeqCst) != 0) {
            fail!(
                "the IOMMU {} does not answer: enable it in the firmware's set-up",
                Bdf(self.unit.id)
            );
        }
        Ok(())
    }
}
