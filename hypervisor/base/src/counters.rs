//! The counters that `Hypercall::Counter` reports.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
pub use postern_abi::counter::Counter;

/// Both cores count on hot paths, so each counter has a cache line to itself.
#[repr(align(64))]
struct Line(AtomicU64);

const COUNT: usize = Counter::ALL.len();
static COUNTERS: [Line; COUNT] = [const { Line(AtomicU64::new(0)) }; COUNT];

pub fn add(counter: Counter, amount: u64) {
    COUNTERS.get(counter as usize).map(|line| line.0.fetch_add(amount, Relaxed));
}

pub fn subtract(counter: Counter, amount: u64) {
    add(counter, amount.wrapping_neg());
}

pub fn get(counter: Counter) -> u64 {
    COUNTERS.get(counter as usize).map_or(0, |line| line.0.load(Relaxed))
}

/// Logs and counts a refusal. Each place that uses it has a rate limit of its own.
#[macro_export]
macro_rules! refuse {
    ($($message:tt)*) => {{
        $crate::counters::add($crate::counters::Counter::Refusals, 1);
        log::warn!("refused {}", format_args!($($message)*));
    }};
}

/// `Ok` if the condition holds. Otherwise it is `EACCES`, after a [`refuse!`] with the message.
#[macro_export]
macro_rules! permit {
    ($holds:expr, $($message:tt)*) => {
        $crate::errno::require($holds, $crate::errno::EACCES)
            .inspect_err(|_| $crate::refuse!($($message)*))
    };
}
