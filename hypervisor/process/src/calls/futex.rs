//! Futexes. The words are private, so the hypervisor compares them and the twin only sleeps.

use crate::prelude::*;
use postern_abi::lane::{self, Op, Timeout};

#[derive(Clone, Copy)]
pub struct Waiter {
    key: (usize, u64),
    bits: u32,
}

impl Thread {
    pub async fn futex(&self, [address, op, value, timeout, _, value3]: [u64; 6]) -> Result<u64> {
        let (op, value, value3) = (uint(op), uint(value), uint(value3));
        require(address % 4 == 0, EINVAL)?;
        let is_realtime = op & FUTEX_CLOCK_REALTIME != 0;
        let clock = if is_realtime { Timeout::Realtime } else { Timeout::Monotonic };
        let holds = |expected| require(self.memory().get::<u32>(address)? == expected, EAGAIN);
        let in_twin = self.memory().shared_in_twin(address);
        if let Some(address) = in_twin.filter(|_| op & FUTEX_PRIVATE_FLAG == 0) {
            return self.futex_in_file(address, [op, value, value3], timeout).await;
        }
        match op & !(FUTEX_PRIVATE_FLAG | FUTEX_CLOCK_REALTIME) {
            FUTEX_WAIT_BITSET | FUTEX_WAKE_BITSET if value3 == 0 => Err(EINVAL),
            kind @ (FUTEX_WAIT | FUTEX_WAIT_BITSET) => {
                holds(value)?;
                let plain = (u32::MAX, Timeout::Relative);
                let (bits, clock) = if kind == FUTEX_WAIT { plain } else { (value3, clock) };
                self.wait(address, bits, clock, timeout).await
            }
            FUTEX_WAKE => self.wake(address, u32::MAX, value.max(1)).await,
            FUTEX_WAKE_BITSET => self.wake(address, value3, value.max(1)).await,
            // Waiters must cope with waking early, so those to be moved are woken too.
            kind @ (FUTEX_REQUEUE | FUTEX_CMP_REQUEUE) => {
                if kind == FUTEX_CMP_REQUEUE {
                    holds(value3)?;
                }
                self.wake(address, u32::MAX, value.saturating_add(uint(timeout))).await
            }
            _ => Err(ENOSYS),
        }
    }

    /// A word of a shared file is the kernel's anyway, and unlisted programs may wait for it too.
    async fn futex_in_file(&self, address: u64, words: [u32; 3], timeout: u64) -> Result<u64> {
        let [op, value, bits] = words;
        let (timeout, most) = match op & !FUTEX_CLOCK_REALTIME {
            FUTEX_WAIT | FUTEX_WAIT_BITSET => (self.memory().get_optional::<[u64; 2]>(timeout)?, 0),
            FUTEX_WAKE | FUTEX_WAKE_BITSET => (None, value.max(1)),
            _ => return Err(ENOSYS),
        };
        let shown = self.lane.keep_optional(timeout)?;
        let bits = if matches!(op, FUTEX_WAIT | FUTEX_WAKE) { 0 } else { bits };
        let args = [address, op.into(), value.into(), shown, 0, bits.into()];
        match most {
            0 => self.lane.call(__NR_futex, &args, 0).await,
            _ => self.lane.step(__NR_futex, &args, most.into()).await,
        }
    }

    async fn wait(&self, address: u64, bits: u32, clock: Timeout, timeout: u64) -> Result<u64> {
        let args = match self.memory().get_optional::<[u64; 2]>(timeout)? {
            Some([seconds, nanoseconds]) => [clock as u64, seconds, nanoseconds],
            None => [Timeout::Never as u64, 0, 0],
        };
        self.waiter.set(Some(Waiter { key: self.memory().futex_key(address), bits }));
        let result = self.lane.ask(Op::Park, &args, 0).await;
        // A lock that has no time-out takes any other error for success. Waking early is harmless.
        match (self.waiter.take(), result) {
            (Some(_), Err(EINTR | RESTART)) => result,
            (Some(_), Err(ETIMEDOUT | EINVAL)) if timeout != 0 => result,
            _ => Ok(0),
        }
    }

    /// Marks up to `most` waiters as woken, and returns the arguments that unpark them.
    fn release(&self, address: u64, bits: u32, most: u32) -> Result<[u64; 2]> {
        let key = self.memory().futex_key(address);
        let waits =
            |it: &Thread| it.waiter.get().is_some_and(|it| it.key == key && it.bits & bits != 0);
        let mut slots: Vec<u16> = Vec::new();
        for thread in self.system.find(waits).into_iter().take(most as usize) {
            thread.waiter.set(None);
            slots.push(bounded(lane::slot(thread.handle)));
        }
        Ok([self.lane.keep(slots.as_slice())?.address, slots.len() as u64])
    }

    async fn wake(&self, address: u64, bits: u32, most: u32) -> Result<u64> {
        let [slots, count] = self.release(address, bits, most)?;
        if count > 0 {
            self.lane.ask(Op::Unpark, &[slots, count], ANY).await.ok();
        }
        Ok(count)
    }

    /// `exit`: ends this thread, and wakes the one that joins it.
    pub async fn exit(&self, status: u64) -> ! {
        self.abandon_locks().await;
        let address = self.clear_id.get();
        self.memory().put_optional(address, &0u32).ok();
        let [slots, count] = self.release(address, u32::MAX, 1).unwrap_or_default();
        self.system.end(self.handle).ok();
        loop {
            self.lane.ask(Op::ExitThread, &[slots, count, status], 0).await.ok();
        }
    }
}
