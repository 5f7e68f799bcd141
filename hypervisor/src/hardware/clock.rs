//! Time, from the TSC, which no guest can write. Its rate is measured once, against ACPI's timer.

use core::arch::x86_64::_rdtsc;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use postern_platform::Result;
use x86_64::instructions::port::Port;

const ACPI_TIMER_HZ: u64 = 3_579_545;
const ACPI_TIMER_MASK: u32 = 0xff_ffff;

/// Until it is measured, a rate above any real one, so that waits are long enough.
static TSC_KHZ: AtomicU64 = AtomicU64::new(10_000_000);

pub fn tsc() -> u64 {
    // SAFETY: every 64-bit processor has RDTSC.
    unsafe { _rdtsc() }
}

pub fn tsc_khz() -> u64 {
    TSC_KHZ.load(Relaxed)
}

pub fn now_ms() -> u64 {
    to_ms(tsc())
}

pub fn to_ms(tsc: u64) -> u64 {
    tsc / tsc_khz()
}

pub fn now_us() -> u64 {
    tsc() / tsc_khz().div_ceil(1000)
}

/// Waits at least `limit_ms` for `done`, and returns whether it came.
pub fn wait_until(limit_ms: u64, done: impl Fn() -> bool) -> bool {
    let deadline = now_ms() + limit_ms;
    while now_ms() <= deadline && !done() {
        core::hint::spin_loop();
    }
    done()
}

pub fn sleep(ms: u64) {
    wait_until(ms, || false);
}

/// The TSC and ACPI's timer at one moment, from the quickest of a few tries: an SMI, or an
/// emulator's host, may break into any one.
fn sample(timer_port: u16) -> (u64, u32) {
    let attempt = |_| {
        let start = tsc();
        // SAFETY: reading ACPI's timer has no effect.
        let acpi: u32 = unsafe { Port::new(timer_port).read() };
        (tsc() - start, (start, acpi))
    };
    (0..9).map(attempt).min().unwrap_or_default().1
}

pub fn calibrate(timer_port: u16) -> Result<()> {
    let (first_tsc, first_acpi) = sample(timer_port);
    sleep(10);
    let (last_tsc, last_acpi) = sample(timer_port);
    let ticks = u64::from(last_acpi.wrapping_sub(first_acpi) & ACPI_TIMER_MASK);
    let khz = ((last_tsc - first_tsc) * ACPI_TIMER_HZ).checked_div(ticks * 1000);
    TSC_KHZ.store(khz.filter(|&khz| khz > 0).ok_or("ACPI's timer is dead")?, Relaxed);
    Ok(())
}
