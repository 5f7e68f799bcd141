//! The conversions of a guest's numbers that cannot fail. The crates that handle such numbers deny
//! every `as` that could drop bits, so each place says which of these it means, or uses `try_from`.

#![expect(clippy::cast_possible_truncation)]

/// A register as a C `unsigned int`. Linux ignores the upper half of such an argument.
pub const fn uint(register: u64) -> u32 {
    register as u32
}

/// The same for an `int`.
pub const fn int(register: u64) -> i32 {
    register as i32
}

/// Loses nothing, since the hypervisor has 64-bit addresses.
pub const fn to_usize(value: u64) -> usize {
    value as usize
}

/// A value that a limit or an earlier check keeps in range. The tests and the fuzzers panic if it is not.
pub fn bounded<T: TryFrom<U> + Default, U>(value: U) -> T {
    T::try_from(value).inspect_err(|_| debug_assert!(false, "out of range")).unwrap_or_default()
}
