//! Starts the comm VM again after it has stopped, with nothing left of its last life.
//!
//! The order matters: the relay lets go of the old ring and the NIC ends its DMA before the memory
//! is cleared. The compute VM runs on, and sees only that its remote sockets have failed.

use postern_platform::console::Console;

use super::Vm;
use crate::hardware::{apic, clock};
use crate::hypercall;

const LONGEST_DELAY_S: u64 = 64;
/// A VM that has lived this long was not in a crash loop.
const HEALTHY_MS: u64 = 60_000;

impl Vm {
    /// Runs the comm VM for good. Each early end doubles the delay before the next start.
    pub fn keep_running(&mut self) -> ! {
        let mut delay_s = 0;
        loop {
            let start = clock::now_ms();
            self.live();
            hypercall::RELAY.lock().lose_comm();
            let was_healthy = clock::now_ms() - start >= HEALTHY_MS;
            delay_s = if was_healthy { 1 } else { (2 * delay_s).clamp(1, LONGEST_DELAY_S) };

            self.machine.nic.stop(&self.machine.pci, self.report.resets_bus != 0, apic::idle);
            log::warn!("{} restarts in {delay_s} s", self.role);
            apic::idle(1000 * delay_s);
            self.pci = self.description.pci.clone();
            self.console = Console::default();
            self.load(true);
        }
    }
}
