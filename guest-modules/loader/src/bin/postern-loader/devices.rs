//! The comm VM's devices: its clocks, its console and the NIC's configuration space.

use core::arch::asm;
use core::arch::x86_64::_rdtsc;

use postern_loader::nic::Space;
use postern_platform::Result;
use postern_platform::policy::apic::MASKED;
use postern_platform::policy::port::{COM1, PCI_ADDRESS, PCI_DATA};

/// The x2APIC's MSRs.
const TIMER_VECTOR: u32 = 0x832;
const TIMER_INITIAL: u32 = 0x838;
const TIMER_CURRENT: u32 = 0x839;
const TIMER_DIVIDER: u32 = 0x83e;
const UNDIVIDED: u32 = 0b1011;

/// The TSC, with its rate in kHz.
#[derive(Clone, Copy)]
pub struct Clock(pub u64);

impl Clock {
    pub fn wait(self, ms: u64) {
        let deadline = tsc() + ms * self.0;
        while tsc() < deadline {
            core::hint::spin_loop();
        }
    }

    /// Measures the rate of the APIC's timer, undivided.
    pub fn apic_khz(self) -> Result<u32> {
        write_apic(TIMER_VECTOR, MASKED as u32);
        write_apic(TIMER_DIVIDER, UNDIVIDED);
        write_apic(TIMER_INITIAL, u32::MAX);
        let (first_tsc, first_count) = sample();
        self.wait(30);
        let (last_tsc, last_count) = sample();
        write_apic(TIMER_INITIAL, 0);
        let khz = u64::from(first_count.wrapping_sub(last_count)) * self.0 / (last_tsc - first_tsc);
        Ok(u32::try_from(khz).ok().filter(|&khz| khz > 0).ok_or("the APIC's timer is dead")?)
    }
}

fn tsc() -> u64 {
    // SAFETY: every 64-bit processor has RDTSC.
    unsafe { _rdtsc() }
}

/// The TSC and the APIC's timer at one moment, from the quickest of a few tries: an SMI, or an
/// emulator's host, may break into any one.
fn sample() -> (u64, u32) {
    let attempt = |_| {
        let start = tsc();
        let count: u32;
        // SAFETY: reading the timer has no effect.
        unsafe {
            asm!("rdmsr", in("ecx") TIMER_CURRENT, out("eax") count, out("edx") _, options(nostack))
        };
        (tsc() - start, (start, count))
    };
    (0..9).map(attempt).min().unwrap_or_default().1
}

fn write_apic(msr: u32, value: u32) {
    // SAFETY: the timer is masked, and touches no memory.
    unsafe { asm!("wrmsr", in("ecx") msr, in("eax") value, in("edx") 0, options(nostack)) };
}

/// Writes a line of the console, which the hypervisor logs.
pub fn say(line: &str) {
    for byte in line.bytes().chain([b'\n']) {
        // SAFETY: the port leads only to the hypervisor.
        unsafe { asm!("out dx, al", in("dx") COM1, in("al") byte, options(nostack)) };
    }
}

/// The function at 00:00.0, which is the NIC.
pub struct Ports;

fn select(offset: u16) {
    const ENABLE: u32 = 1 << 31;
    // SAFETY: it only sets the VM's own latch.
    unsafe {
        asm!("out dx, eax", in("dx") PCI_ADDRESS, in("eax") ENABLE | u32::from(offset), options(nostack))
    };
}

impl Space for Ports {
    fn read(&self, offset: u16) -> u32 {
        let value;
        select(offset);
        // SAFETY: reading configuration space has no effect.
        unsafe { asm!("in eax, dx", in("dx") PCI_DATA, out("eax") value, options(nostack)) };
        value
    }

    fn write(&self, offset: u16, value: u16) {
        select(offset);
        // SAFETY: the loader never makes the NIC a bus master.
        unsafe { asm!("out dx, ax", in("dx") PCI_DATA, in("ax") value, options(nostack)) };
    }
}
