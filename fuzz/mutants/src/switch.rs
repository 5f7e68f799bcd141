//! Chooses a mutant at run time. The mutated copy has this file as `postern_base::switch`.
//!
//! `POSTERN_MUTANT` holds the number of the mutant to turn on. Without it, each mutant that would
//! have changed a value adds its number to the file that `POSTERN_MUTANT_TRACE` names.

extern crate std;

use std::io::Write;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// Whether to use this mutant, which differs from the original here.
pub fn is_on(mutant: usize) -> bool {
    static CHOSEN: LazyLock<Option<usize>> =
        LazyLock::new(|| std::env::var("POSTERN_MUTANT").ok()?.parse().ok());
    // Not on the heap, whose size some tests measure.
    static SEEN: [AtomicBool; 1 << 16] = [const { AtomicBool::new(false) }; 1 << 16];
    if CHOSEN.is_none() && !SEEN[mutant].swap(true, Relaxed) {
        let path = std::env::var("POSTERN_MUTANT_TRACE").unwrap();
        let mut file = std::fs::File::options().append(true).open(path).unwrap();
        writeln!(file, "{mutant}").unwrap();
    }
    *CHOSEN == Some(mutant)
}

/// `original`, or under the mutant `replacement`.
pub fn swap<T: PartialEq>(mutant: usize, replacement: T, original: T) -> T {
    if replacement != original && is_on(mutant) { replacement } else { original }
}

/// Whether `low < high`. `mutant` makes that hold for one more value, and the next for one less.
pub fn below<T: Number>(mutant: usize, low: T, high: T) -> bool {
    exceeds(mutant, high.wide() - low.wide(), 0)
}

/// As [`below`], for `low <= high`.
pub fn at_most<T: Number>(mutant: usize, low: T, high: T) -> bool {
    exceeds(mutant, high.wide() - low.wide(), -1)
}

/// As [`below`], for `high > low`.
pub fn above<T: Number>(mutant: usize, high: T, low: T) -> bool {
    below(mutant, low, high)
}

/// As [`below`], for `high >= low`.
pub fn at_least<T: Number>(mutant: usize, high: T, low: T) -> bool {
    at_most(mutant, low, high)
}

fn exceeds(mutant: usize, gap: i128, limit: i128) -> bool {
    let holds = gap > limit;
    if holds { swap(mutant + 1, gap > limit + 1, holds) } else { swap(mutant, gap == limit, holds) }
}

/// The bits of a mask, or under the mutant all bits.
pub fn mask<T: PartialEq + Default + core::ops::Not<Output = T>>(mutant: usize, bits: T) -> T {
    swap(mutant, !T::default(), bits)
}

/// What can be compared.
pub trait Number {
    fn wide(self) -> i128;
}

macro_rules! numbers {
    ($($type:ty)*) => { $(impl Number for $type { fn wide(self) -> i128 { self as i128 } })* };
}

numbers!(u8 u16 u32 u64 usize i8 i16 i32 i64 isize);

impl<T: Number + Copy> Number for &T {
    fn wide(self) -> i128 {
        (*self).wide()
    }
}

impl<T: Number> Number for Option<T> {
    fn wide(self) -> i128 {
        self.map_or(i128::MIN / 2, T::wide)
    }
}

/// `min` and `max`. `mutant` makes them return the receiver, and the next the argument.
pub trait Bound: Ord + Copy {
    fn switched_min(self, mutant: usize, other: Self) -> Self {
        if other < self { swap(mutant, self, other) } else { swap(mutant + 1, other, self) }
    }

    fn switched_max(self, mutant: usize, other: Self) -> Self {
        if other > self { swap(mutant, self, other) } else { swap(mutant + 1, other, self) }
    }
}

impl<T: Ord + Copy> Bound for T {}
