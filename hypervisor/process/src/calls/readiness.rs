//! `poll` and `select` report only what was asked about, and count only what they report.

use crate::prelude::*;
use postern_abi::lane::DATA_SIZE;

const ENTRY: usize = size_of::<pollfd>();
const REVENTS: usize = offset_of!(pollfd, revents);

/// Keeps of the kernel's `pollfd`s the events that belong to those `asked`. Returns how many have any.
pub fn narrow_poll_set(asked: &[u8], answer: &mut [u8]) -> u64 {
    let unasked: u16 = bounded(POLLERR | POLLHUP | POLLNVAL);
    let mut count = 0;
    for (asked, answer) in asked.chunks(ENTRY).zip(answer.chunks_mut(ENTRY)) {
        let wanted = field::<u16>(asked, offset_of!(pollfd, events)) | unasked;
        let is_ignored = field::<i32>(asked, offset_of!(pollfd, fd)) < 0;
        let events = if is_ignored { 0 } else { field::<u16>(answer, REVENTS) & wanted };
        copy(answer, asked);
        copy(after_mut(answer, REVENTS), &events.to_le_bytes());
        count += u64::from(events != 0);
    }
    count
}

/// Keeps of the kernel's `fd_set` those of the first `bits` that are in `asked`. Returns how many.
pub fn narrow_select_set(asked: &[u8], answer: &mut [u8], bits: usize) -> u64 {
    for (index, (asked, answer)) in asked.iter().zip(&mut *answer).enumerate() {
        let in_range = (1u16 << bits.saturating_sub(index * 8).min(8)) - 1;
        *answer &= asked & u16::to_le_bytes(in_range)[0];
    }
    answer.iter().map(|byte| u64::from(byte.count_ones())).sum()
}

/// Whether one of these calls has no time-out, and so cannot end with nothing to report.
pub fn waits_for_ever(number: u32, args: &Args) -> bool {
    match number {
        __NR_poll => int(args[2]) < 0,
        __NR_ppoll => args[2] == 0,
        _ => args[4] == 0,
    }
}

impl Thread {
    /// `poll` and `ppoll`. The twin is needed only for a local descriptor, or to sleep.
    pub async fn poll(&self, number: u32, args: Args) -> Result<u64> {
        match self.poll_remote(args[0], uint(args[1]) as usize) {
            Some(count) => Ok(count),
            None => self.call_unless_sealed(number, args).await,
        }
    }

    fn poll_remote(&self, address: u64, count: usize) -> Option<u64> {
        let mut asked = zeros(Some(count * ENTRY).filter(|it| *it <= DATA_SIZE)?).ok()?;
        self.memory().read(address, &mut asked).ok()?;
        let mut answer = asked.clone();
        for entry in answer.chunks_mut(ENTRY) {
            let Ok(descriptor) = field::<i32>(entry, 0).try_into() else { continue };
            let ready = self.readiness(descriptor)?.get();
            copy(after_mut(entry, REVENTS), u16::as_bytes(&bounded(ready)));
        }
        let ready = Some(narrow_poll_set(&asked, &mut answer)).filter(|ready| *ready != 0)?;
        self.memory().write(address, &answer).ok().map(|()| ready)
    }
}
