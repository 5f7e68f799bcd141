//! Local calls. From a call's shape: copy its inputs to the lane, let the twin make it, check the
//! result, and copy back the ranges that its arguments name.

use super::possible::is_possible;
use super::readiness::{narrow_poll_set, narrow_select_set, waits_for_ever};
use crate::prelude::*;
use postern_abi::lane::DATA_SIZE;

/// The size of `sockaddr_storage`.
pub const MAX_SOCKADDR: usize = 128;
/// Leaves room in the lane for a path beside the largest buffer.
pub const MAX_BUFFER: usize = DATA_SIZE - 2 * PATH_MAX as usize;
/// The most bytes of extended attributes, and the most groups.
const MAX_SIZE: u64 = 1 << 16;
/// A thread's name, without its NUL.
pub const MAX_NAME: usize = 15;

const MASK: usize = size_of::<sigset_t>();

/// The size of what a pointer names.
#[derive(Clone, Copy)]
pub enum Size {
    Fixed(usize),
    /// The 32-bit argument with this index counts items of this size.
    Items(usize, usize),
}

/// The size of a C `int`.
pub const INT: Size = Size::Fixed(size_of::<i32>());

/// One argument. A null pointer stays null.
#[derive(Clone, Copy)]
pub enum Arg {
    Int,
    /// Flags, of which this one has the new descriptors closed by `execve`.
    Flags(u32),
    /// Passed on as 0, since the call does not use it.
    Unused,
    String,
    /// A thread's name, which needs no NUL if it is of full length.
    Name,
    In(Size),
    /// Written on success.
    Out(Size),
    InOut(Size),
    /// Written on EINTR: the time that was left.
    Remainder,
    /// Room for as many items of this size as the argument with this index says, which is lowered
    /// to what fits the lane. The result says how many were written.
    Filled(usize, usize),
    /// Room whose size is in the `socklen_t` that the next argument, a length, points to.
    Sized,
    /// The length of an option, which cannot exceed its room.
    Length,
    /// The length of a socket's name, which is reported whole even if it was cut.
    NameLength,
    /// `pollfd`s, counted by the next argument. Only `revents` can change.
    PollSet,
    /// An `fd_set` with as many bits as the first argument says. They can only be cleared.
    SelectSet,
    /// The pending signals, which are among the blocked ones. The next argument is their size.
    Pending,
    /// The signal mask for the time of the call.
    Mask,
    /// A pointer to a `Mask` and its size, as `pselect6` takes.
    MaskPair,
    /// Two new descriptors.
    Pair,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Returns {
    Zero,
    /// Any `int` that is not negative.
    Any,
    UpTo(u64),
    /// How many entries of the `PollSet` or the `SelectSet`s are ready.
    Ready,
    /// No more than the argument with this index.
    AtMost(usize),
    /// As `AtMost`, unless that argument is 0 and only asks for the size.
    AtMostOrSize(usize),
    /// A new descriptor.
    Descriptor,
    /// One that `execve` closes, whatever the flags are.
    ClosingDescriptor,
    /// A process ID, or 0 with nothing written.
    Child,
}

pub type Args = [u64; 6];
/// A copy of what the kernel has written for each argument.
pub type Outputs = [Vec<u8>; 6];

fn count(args: &Args, index: usize) -> usize {
    args.get(index).map_or(0, |arg| uint(*arg) as usize)
}

/// An argument that points to something, with its value and with what the twin gets in its place.
type Lent = Option<(Arg, u64, Area)>;

impl Size {
    fn bytes(self, args: &Args) -> usize {
        match self {
            Self::Fixed(size) => size,
            Self::Items(index, size) => count(args, index) * size,
        }
    }
}

impl Thread {
    pub async fn local(
        &self,
        number: u32,
        mut args: Args,
        shape: &[Arg],
        returns: Returns,
    ) -> Result<u64> {
        for arg in shape {
            if let Arg::Filled(index, size) = *arg {
                let most = count(&args, index).min(MAX_BUFFER / size) as u64;
                args.iter_mut().skip(index).take(1).for_each(|arg| *arg = most);
            }
        }
        let (mut shown, mut lent, mut mask) = (Args::default(), [Lent::None; 6], None);
        let mut closes = returns == Returns::ClosingDescriptor;
        let slots = shown.iter_mut().zip(&mut lent).enumerate();
        for ((&arg, value), (index, (shown, lent))) in shape.iter().zip(args).zip(slots) {
            match arg {
                Arg::Int => *shown = value,
                Arg::Flags(bit) => (*shown, closes) = (value, closes || uint(value) & bit != 0),
                Arg::Unused => {}
                _ if value == 0 => {}
                _ => {
                    let area = self.lend(arg, value, index, &args)?;
                    (*shown, *lent) = (area.address, Some((arg, value, area)));
                }
            }
            mask = mask.or(self.mask_in(arg, value)?);
        }
        let most = match returns {
            Returns::Zero => 0,
            Returns::AtMostOrSize(index) if count(&args, index) == 0 => MAX_SIZE,
            Returns::AtMost(index) | Returns::AtMostOrSize(index) => count(&args, index) as u64,
            Returns::Descriptor | Returns::ClosingDescriptor | Returns::Child => MAX_DESCRIPTOR,
            Returns::Any | Returns::Ready => i32::MAX as u64,
            Returns::UpTo(most) => most,
        };
        let result = self.call_masked(number, &shown, most, mask).await;
        require(result != Err(RESTART), RESTART)?;
        let mut outputs = match (returns, result) {
            (Returns::Child, Ok(0)) => Outputs::default(),
            _ => self.copy_outputs(&lent, result, closes)?,
        };
        let is_possible = is_possible(number, &args, result, &outputs);
        require_possible(is_possible, format_args!("the answer to system call {number}"))?;
        let result = match (returns, result) {
            (Returns::Descriptor | Returns::ClosingDescriptor, Ok(new)) => {
                Ok(self.descriptors().add(new, Description::Local, closes)?)
            }
            (Returns::Ready, _) => {
                let ready = self.narrow_sets(shape, &args, &mut outputs)?;
                // `select` leaves bits past the end of Linux's table set, and does not count them.
                let result = result.map(|claimed| claimed.min(ready));
                require(result != Ok(0) || !waits_for_ever(number, &args), RESTART)?;
                result
            }
            _ => result,
        };
        if number == __NR_fstat && result.is_ok() {
            self.note_file_type(args[0], &outputs[1]);
        }
        for (address, output) in args.into_iter().zip(outputs) {
            let buffer = &mut Buffers::one(address, output.len() as u64);
            self.with_pages(buffer, |it| it.scatter(&mut self.memory(), &output)).await?;
        }
        result
    }

    /// The `socklen_t` at `address`, lowered to what the twin is given.
    pub fn room(&self, address: u64) -> Result<u32> {
        let room = u32::try_from(self.memory().get::<i32>(address)?).or(Err(EINVAL))?;
        Ok(room.min(PATH_MAX))
    }

    fn mask_in(&self, arg: Arg, address: u64) -> Result<Option<u64>> {
        let memory = self.memory();
        match arg {
            Arg::Mask => memory.get_optional(address),
            Arg::MaskPair => memory.get_optional(memory.get_optional(address)?.unwrap_or(0)),
            _ => Ok(None),
        }
    }

    /// Makes a call that waits under `mask`, which then also holds for the signal that ends it.
    pub async fn call_masked(
        &self,
        number: u32,
        args: &[u64],
        most: u64,
        mask: Option<u64>,
    ) -> Result<u64> {
        let result = self.lane.call(number, args, most).await;
        let is_interrupted = result == Err(EINTR) && self.lane.caught() != 0;
        self.signals.suspended.set(mask.filter(|_| is_interrupted));
        result
    }

    /// Lays out a copy of some of the process's memory.
    pub fn lend_span(&self, (address, length): Span) -> Result<Area> {
        Buffers::one(address, length as u64).lend(&self.memory(), &self.lane, length)
    }

    /// Lays out what a pointer names.
    fn lend(&self, arg: Arg, address: u64, index: usize, args: &Args) -> Result<Area> {
        let (lane, input) = (&self.lane, |length| self.lend_span((address, length)));
        let mask = self.mask_in(arg, address)?;
        let area = match arg {
            Arg::String => return Path::read(&self.memory(), address)?.lend(lane),
            Arg::Name => {
                let mut name = Vec::new();
                let read = self.memory().append_string(address, &mut name, MAX_NAME);
                require(read != Err(EFAULT), EFAULT)?;
                Path::new(&name).lend(lane)
            }
            Arg::In(size) | Arg::InOut(size) => input(size.bytes(args)),
            // Linux leaves some unwritten, such as the usage of a child that `waitid` did not find.
            Arg::Out(size) => lane.keep(zeros(size.bytes(args))?.as_slice()),
            Arg::Filled(index, size) => lane.reserve(count(args, index) * size),
            Arg::Sized => lane.reserve(self.room(*args.get(index + 1).unwrap_or(&0))? as usize),
            Arg::Length | Arg::NameLength => lane.keep(&self.room(address)?),
            Arg::MaskPair => lane.keep(&[lane.keep_optional(mask)?, MASK as u64]),
            Arg::PollSet => input(count(args, index + 1) * size_of::<pollfd>()),
            Arg::SelectSet => input(count(args, 0).next_multiple_of(u64::BITS as usize) / 8),
            Arg::Mask => input(MASK),
            Arg::Pending => lane.reserve(count(args, index + 1).min(MASK)),
            Arg::Remainder => lane.reserve(size_of::<timespec>()),
            Arg::Pair => lane.reserve(size_of::<[i32; 2]>()),
            Arg::Int | Arg::Flags(_) | Arg::Unused => Err(EINVAL),
        };
        area.map_err(|errno| if errno == E2BIG { EINVAL } else { errno })
    }

    /// Copies from the lane what a call with this result has written, and checks its lengths.
    fn copy_outputs(&self, lent: &[Lent; 6], result: Result<u64>, closes: bool) -> Result<Outputs> {
        let (mut outputs, mut length) = (Outputs::default(), 0);
        // From last to first, since a length comes after what it measures.
        for (lent, output) in lent.iter().zip(&mut outputs).rev() {
            let Some((arg, address, area)) = *lent else { continue };
            let written = match (arg, result) {
                (Arg::Filled(_, size), Ok(count)) => to_usize(count) * size,
                (Arg::Sized, Ok(_)) => length,
                (Arg::InOut(_) | Arg::PollSet, Ok(_) | Err(EINTR))
                | (Arg::Remainder, Err(EINTR)) => area.length,
                (Arg::Out(_) | Arg::SelectSet | Arg::Pending | Arg::Pair, Ok(_)) => area.length,
                (Arg::Length | Arg::NameLength, Ok(_)) => area.length,
                _ => continue,
            };
            *output = self.lane.copy(area, written)?;
            length = field::<u32>(output, 0) as usize;
            let is_in_bounds = match arg {
                Arg::Length => length <= self.room(address)? as usize,
                Arg::NameLength => length <= MAX_SOCKADDR,
                Arg::Pending => field::<u64>(output, 0) & !self.signals.blocked.get() == 0,
                _ => true,
            };
            require_possible(is_in_bounds, "a length or a set of signals")?;
            if let Arg::Pair = arg {
                let pair: [u32; 2] = field(output, 0);
                pair.into_iter().try_for_each(|it| self.add_received(it, closes))?;
            }
        }
        Ok(outputs)
    }

    /// Drops the events that were not asked for, and returns how many entries are still ready.
    fn narrow_sets(&self, shape: &[Arg], args: &Args, outputs: &mut Outputs) -> Result<u64> {
        let mut ready = 0;
        for ((arg, address), output) in shape.iter().zip(args).zip(outputs) {
            let mut asked = zeros(output.len())?;
            self.memory().read(*address, &mut asked)?;
            ready += match arg {
                Arg::PollSet => narrow_poll_set(&asked, output),
                Arg::SelectSet => narrow_select_set(&asked, output, count(args, 0)),
                _ => 0,
            };
        }
        Ok(ready)
    }

    /// Records a descriptor that the kernel wrote to memory.
    pub fn add_received(&self, descriptor: u32, closes: bool) -> Result<()> {
        require_possible(u64::from(descriptor) <= MAX_DESCRIPTOR, "a negative descriptor")?;
        self.descriptors().add(descriptor.into(), Description::Local, closes).map(drop)
    }
}
