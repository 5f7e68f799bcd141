//! The hypervisor's only way into a VM's RAM.
//!
//! The guest and its devices may change that RAM at any moment, so no Rust reference to plain data
//! in it is ever made: bytes are copied by an instruction that the compiler cannot see through.

use core::arch::asm;
use core::sync::atomic::{AtomicU32, Ordering};

use postern_base::address::{GuestPhysical, HostPhysical};
use postern_base::window::Window;
use postern_platform::memory::RangeSet;

/// A VM's ordinary RAM.
#[derive(Clone, Copy)]
pub struct GuestMemory {
    /// Guest-physical.
    ram: &'static RangeSet,
    /// Host-physical minus guest-physical.
    offset: u64,
}

impl GuestMemory {
    /// # Safety
    /// `ram`, moved up by `offset`, must be mapped RAM that holds nothing of the hypervisor's.
    pub unsafe fn new(ram: &'static RangeSet, offset: u64) -> Self {
        Self { ram, offset }
    }

    /// The `length` bytes at `address`, if all are ordinary RAM of this VM.
    pub fn check(
        &self,
        GuestPhysical(address): GuestPhysical,
        length: usize,
    ) -> Option<GuestRange> {
        let range = address..address.checked_add(length as u64)?;
        self.ram
            .contains(&range)
            .then(|| GuestRange { start: HostPhysical(address + self.offset), length })
    }

    /// Its pieces, each with its guest-physical address.
    pub fn ranges(self) -> impl Iterator<Item = (u64, GuestRange)> {
        self.ram.iter().filter_map(move |range| {
            Some((
                range.start,
                self.check(GuestPhysical(range.start), (range.end - range.start) as usize)?,
            ))
        })
    }
}

/// Proof that some contiguous bytes are a VM's RAM. Accesses outside them return `None`.
#[derive(Clone, Copy, Debug)]
pub struct GuestRange {
    start: HostPhysical,
    length: usize,
}

impl GuestRange {
    pub fn length(&self) -> usize {
        self.length
    }

    pub fn host_address(&self) -> HostPhysical {
        self.start
    }

    /// The `length` bytes from `offset` on.
    pub fn part(&self, offset: usize, length: usize) -> Option<Self> {
        let fits = offset.checked_add(length)? <= self.length;
        fits.then(|| Self { start: HostPhysical(self.start.0 + offset as u64), length })
    }

    #[must_use]
    pub fn write(&self, offset: usize, bytes: &[u8]) -> Option<()> {
        let part = self.part(offset, bytes.len())?;
        // SAFETY: `part` is guest RAM, and as long as `bytes`.
        unsafe { copy(bytes.as_ptr(), part.start.pointer(), bytes.len()) };
        Some(())
    }

    pub fn clear(&self) {
        // SAFETY: the range is guest RAM, in which no Rust value lives.
        unsafe {
            asm!("rep stosq", "mov rcx, {tail}", "rep stosb", tail = in(reg) self.length % 8,
                inout("rdi") self.start.pointer::<u8>() => _, inout("rcx") self.length / 8 => _, in("rax") 0,
                options(nostack, preserves_flags));
        }
    }

    /// `None` if the word is not aligned, too.
    fn atomic_u32(&self, offset: usize) -> Option<&'static AtomicU32> {
        let part = self.part(offset, 4).filter(|part| part.start.0 % 4 == 0)?;
        // SAFETY: it is aligned, stays RAM for good, and an atomic may change at any time.
        Some(unsafe { AtomicU32::from_ptr(part.start.pointer()) })
    }
}

impl Window for GuestRange {
    fn read(&self, offset: usize, into: &mut [u8]) {
        if let Some(part) = self.part(offset, into.len()) {
            // SAFETY: `part` is guest RAM, and as long as `into`.
            unsafe { copy(part.start.pointer(), into.as_mut_ptr(), into.len()) };
        }
    }

    fn write(&self, offset: usize, from: &[u8]) {
        let _ = Self::write(self, offset, from);
    }

    fn load(&self, offset: usize) -> u32 {
        self.atomic_u32(offset).map_or(0, |word| word.load(Ordering::Acquire))
    }

    fn store(&self, offset: usize, value: u32) {
        self.atomic_u32(offset).inspect(|word| word.store(value, Ordering::Release));
    }
}

/// Moves whole words first: an emulator takes one step for each repetition.
///
/// # Safety
/// Both ranges must be mapped, and the caller must be free to change `to`.
unsafe fn copy(from: *const u8, to: *mut u8, length: usize) {
    // SAFETY: as the caller promised.
    unsafe {
        asm!("rep movsq", "mov rcx, {tail}", "rep movsb", tail = in(reg) length % 8,
            inout("rsi") from => _, inout("rdi") to => _, inout("rcx") length / 8 => _,
            options(nostack, preserves_flags));
    }
}
