//! The IOMMU's event log (IOMMU 2.5): what it has blocked, and its own errors.
//!
//! The IOMMU raises no interrupt for an event, since all interrupts go to the VMs. The hypervisor
//! looks at the next entry after each exit, which costs one load.

use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use postern_base::address::HostPhysical;
use postern_platform::iommu::Event;
use spin::Mutex;

use super::iommu::{Control, Registers, Status, register};
use crate::heap;

const ENTRIES: usize = 256;

pub struct EventLog {
    registers: Registers,
    /// All zero, but for the entries that are yet to be logged.
    entries: &'static [[AtomicU64; 2]; ENTRIES],
    head: AtomicUsize,
    /// Held by the core that logs.
    reader: Mutex<()>,
}

impl EventLog {
    pub fn new(registers: Registers) -> Self {
        Self {
            registers,
            entries: heap::permanent(),
            head: AtomicUsize::new(0),
            reader: Mutex::new(()),
        }
    }

    /// Gives the IOMMU the empty log. Its logging must be off.
    pub fn attach(&self) {
        self.registers.set_ring(register::EVENT_LOG, HostPhysical::of(self.entries), ENTRIES);
        self.registers.write(register::EVENT_HEAD, 0);
        self.registers.write(register::EVENT_TAIL, 0);
        self.registers.write(register::STATUS, Status::EVENT_OVERFLOW.bits());
        self.head.store(0, Relaxed);
    }

    /// Logs the new events, if there are any.
    pub fn report(&self) {
        let next =
            || Some(&self.entries[self.head.load(Relaxed)]).filter(|it| it[0].load(Relaxed) != 0);
        let Some(_reader) = next().and_then(|_| self.reader.try_lock()) else { return };
        for entry in core::iter::from_fn(next).take(ENTRIES) {
            log::warn!("the IOMMU {}", Event(entry.each_ref().map(|word| word.swap(0, Relaxed))));
            self.head.store((self.head.load(Relaxed) + 1) % ENTRIES, Relaxed);
        }
        self.registers
            .write(register::EVENT_HEAD, (self.head.load(Relaxed) * size_of::<Event>()) as u64);
        // A full log stops the logging until that is turned off and on.
        if self.registers.status().contains(Status::EVENT_OVERFLOW) {
            let control = self.registers.read(register::CONTROL);
            self.registers.write(register::CONTROL, control & !Control::LOG_EVENTS.bits());
            self.attach();
            self.registers.write(register::CONTROL, control);
        }
    }
}
