//! The hypervisor's end of a lane: asks the twin for work, and lays out what that work needs.

use crate::prelude::*;
use core::cell::OnceCell;
use core::task::Poll;
use postern_abi::hypercall::Error;
use postern_abi::lane::{self, Header, Inherited, Op, Request, Stop};
use postern_base::counters::{self, Counter};
use postern_base::window::Window;

/// Makes the thread repeat its system call, after any signal handler. It never sees this number.
pub const RESTART: Errno = Errno(uint(lane::RESTART.unsigned_abs()));
/// The bound for a result that may be any number.
pub const ANY: u64 = i64::MAX as u64;

pub struct Lane {
    window: OnceCell<Box<dyn Window>>,
    /// Where the twin says that it has mapped the lane. Only the twin depends on it.
    pub address: Cell<u64>,
    /// Why the thread was last suspended.
    pub stop: Cell<Stop>,
    /// Bytes of data laid out for the next request.
    used: Cell<usize>,
    /// Lasts until the next request.
    pub placeholder: Cell<Option<Placeholder>>,
}

/// The twin's descriptor for the sealed file that its thread has opened last. Until the twin is
/// asked for something else, no lower number can become free and nobody can miss a `close`. So a
/// program that reads one such file after another needs the twin only once.
#[derive(Clone, Copy)]
pub struct Placeholder {
    pub descriptor: u64,
    pub flags: u64,
    /// By the program. The twin still has it open.
    pub is_closed: bool,
}

/// Bytes of a lane's data.
#[derive(Clone, Copy)]
pub struct Area {
    offset: usize,
    pub length: usize,
    /// What the twin calls it.
    pub address: u64,
}

impl Lane {
    pub fn new() -> Self {
        let (window, address, used, placeholder) = Default::default();
        Self { window, address, stop: Cell::new(Stop::Interrupt), used, placeholder }
    }

    pub fn attach(&self, window: Box<dyn Window>) -> Result<(), Error> {
        self.window.set(window).or(Err(Error::Invalid))
    }

    pub fn is_attached(&self) -> bool {
        self.window.get().is_some()
    }

    fn field<T: FromBytes + IntoBytes>(&self, offset: usize) -> T {
        self.window.get().map_or_else(T::new_zeroed, |window| window.get(offset))
    }

    fn set_field<T: IntoBytes + Immutable + ?Sized>(&self, offset: usize, value: &T) {
        if let Some(window) = self.window.get() {
            window.write(offset, value.as_bytes());
        }
    }

    /// Forgets what was laid out for a request that is not going to be made.
    pub fn clear(&self) {
        self.used.set(0);
    }

    /// Sets data aside for the next request. It can be read until more is set aside after that.
    pub fn reserve(&self, length: usize) -> Result<Area> {
        require(length <= lane::DATA_SIZE - self.used.get(), E2BIG)?;
        let offset = lane::DATA_OFFSET + self.used.get();
        self.used.set((self.used.get() + length).next_multiple_of(8));
        Ok(Area { offset, length, address: self.address.get().wrapping_add(offset as u64) })
    }

    /// Lays out a copy of `value`.
    pub fn keep<T: IntoBytes + Immutable + ?Sized>(&self, value: &T) -> Result<Area> {
        let area = self.reserve(value.as_bytes().len())?;
        self.write(area, 0, value.as_bytes());
        Ok(area)
    }

    /// Lays out a value that a call may go without, and returns the twin's pointer: null for `None`.
    pub fn keep_optional<T: IntoBytes + Immutable>(&self, value: Option<T>) -> Result<u64> {
        value.map_or(Ok(0), |value| Ok(self.keep(&value)?.address))
    }

    pub fn write(&self, area: Area, at: usize, from: &[u8]) {
        self.set_field(area.offset + at, from);
    }

    pub fn read(&self, area: Area, at: usize, into: &mut [u8]) {
        if let Some(window) = self.window.get() {
            window.read(area.offset + at, into);
        }
    }

    /// A copy of the first `length` bytes of `area`, which no device can change once it is checked.
    pub fn copy(&self, area: Area, length: usize) -> Result<Vec<u8>> {
        let mut bytes = zeros(length.min(area.length))?;
        self.read(area, 0, &mut bytes);
        Ok(bytes)
    }

    pub fn get<T: FromBytes + IntoBytes>(&self, area: Area, at: usize) -> T {
        self.field(area.offset + at)
    }

    /// What the twin tells of a new process, unchecked.
    pub fn inherited(&self) -> Inherited {
        self.field(lane::INHERITED_OFFSET)
    }

    /// Tells Linux which futex to free if it kills the thread; 0 for none.
    pub fn set_held_lock(&self, address: u64) {
        self.set_field(lane::HELD_LOCK_OFFSET, &address);
    }

    /// The twin's last word, unchecked.
    pub fn result(&self) -> i64 {
        self.field(offset_of!(Header, result))
    }

    /// The signal that the twin says it has caught, or 0.
    pub fn caught(&self) -> u64 {
        self.field(offset_of!(Header, signal))
    }

    /// Clears the caught signal and returns its `siginfo_t`.
    pub fn take_signal_info(&self) -> [u8; 128] {
        self.set_field(offset_of!(Header, signal), &0u64);
        self.field(offset_of!(Header, signal_info))
    }

    /// Returns to the compute VM, until it runs this thread again.
    pub async fn suspend(&self, stop: Stop) {
        self.stop.set(stop);
        let mut polls = [Poll::Pending].into_iter();
        core::future::poll_fn(|_| polls.next().unwrap_or(Poll::Ready(()))).await;
    }

    async fn post(&self, op: Op, number: u32, given: &[u64]) {
        // Registers that the call does not use stay private.
        let mut args = [0; 6];
        args.iter_mut().zip(given).for_each(|(arg, given)| *arg = *given);
        self.set_field(offset_of!(Header, request), &Request { op: op as u32, number, args });
        self.clear();
        counters::add(Counter::TwinRequests, 1);
        self.suspend(Stop::Request).await;
    }

    async fn request(&self, op: Op, number: u32, args: &[u64], most: u64) -> Result<u64> {
        if let Some(Placeholder { descriptor, is_closed: true, .. }) = self.placeholder.take() {
            self.post(Op::Call, __NR_close, &[descriptor]).await;
        }
        self.post(op, number, args).await;
        let result = self.result();
        if result == lane::RESTART && matches!(op, Op::InterruptibleCall | Op::Park | Op::Exec) {
            return Err(RESTART);
        }
        errno::check(result, most).unwrap_or_else(|| Err(forged(format_args!("{op:?} {number}"))))
    }

    /// Has the twin do `op`, whose result cannot be above `most`.
    pub async fn ask(&self, op: Op, args: &[u64], most: u64) -> Result<u64> {
        self.request(op, 0, args, most).await
    }

    /// Has the twin make a system call that a signal may interrupt or put off.
    pub async fn call(&self, number: u32, args: &[u64], most: u64) -> Result<u64> {
        self.request(Op::InterruptibleCall, number, args, most).await
    }

    /// Has the twin make a system call that is one step of many, and cannot be put off.
    pub async fn step(&self, number: u32, args: &[u64], most: u64) -> Result<u64> {
        self.request(Op::Call, number, args, most).await
    }

    /// As [`Self::step`], for a call like `fstat` that describes `subject` in a `T`, unchecked.
    pub async fn query<T: FromBytes + IntoBytes>(&self, number: u32, subject: u64) -> Result<T> {
        let area = self.reserve(size_of::<T>())?;
        self.step(number, &[subject, area.address], 0).await.map(|_| self.get(area, 0))
    }
}

/// A buffer of up to a lane's size. Not to be held while suspended: the heap has room for few.
pub fn zeros(length: usize) -> Result<Vec<u8>> {
    u8::new_vec_zeroed(length).or(Err(ENOMEM))
}

/// Logs an answer that Linux cannot have given, and returns the error that the call gets instead.
pub fn forged(what: impl core::fmt::Display) -> Errno {
    refuse!("an impossible result from the compute kernel: {what}");
    EIO
}

/// Fails as [`forged`] does, unless the kernel's answer is one that Linux can give.
pub fn require_possible(is_possible: bool, what: impl core::fmt::Display) -> Result<()> {
    if is_possible { Ok(()) } else { Err(forged(what)) }
}
