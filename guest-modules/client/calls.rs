//! Calls in flight, and the delivery of what the hypervisor sends.

use crate::common::abi::lane::MAX_THREADS;
use crate::common::abi::ring::{Entry, Op};
use crate::common::lock::IrqLock;
use crate::common::task::{self, Sleeper};
use crate::common::{errno, ring, sys};
use crate::remote;
use kernel::prelude::*;

static CALLS: IrqLock<Calls> = IrqLock::new(Calls { slots: [Call::FREE; MAX_THREADS], used: 0 });

/// Calls are short, so few slots are in use at once and a search is cheap.
struct Calls {
    slots: [Call; MAX_THREADS],
    /// Slots from here on are free.
    used: usize,
}

#[derive(Clone, Copy)]
struct Call {
    caller: Option<Sleeper>,
    tag: u64,
    result: Option<i64>,
}

impl Call {
    const FREE: Self = Self { caller: None, tag: 0, result: None };
}

impl Calls {
    fn insert(&mut self, call: Call) -> Option<usize> {
        let index = self.slots.iter().position(|slot| slot.caller.is_none())?;
        self.slots[index] = call;
        self.used = self.used.max(index + 1);
        Some(index)
    }

    fn remove(&mut self, index: usize) -> Option<i64> {
        let call = core::mem::replace(&mut self.slots[index], Call::FREE);
        let last = self.slots[..self.used].iter().rposition(|slot| slot.caller.is_some());
        self.used = last.map_or(0, |last| last + 1);
        call.result
    }

    /// Each call with the tag gets the result, so that nobody can steal another's.
    fn finish(&mut self, done: &Entry) {
        for call in self.slots[..self.used].iter_mut().filter(|call| call.tag == done.tag) {
            if let (Some(caller), None) = (call.caller, call.result) {
                call.result = Some(done.result);
                caller.wake();
            }
        }
    }

    fn drain(&mut self) {
        loop {
            while let Some(entry) = ring::take(None) {
                match Op::from_raw(entry.op) {
                    Some(Op::Done) => self.finish(&entry),
                    Some(Op::Event) => remote::wake(entry.socket),
                    _ => {}
                }
            }
            if ring::end_draining() {
                return;
            }
        }
    }
}

pub(crate) extern "C" fn on_interrupt() {
    CALLS.with(Calls::drain);
}

/// Submits an entry and waits for its result. Only a fatal signal ends the wait early.
pub(crate) fn call(entry: Entry) -> Result<i64> {
    #[cfg(faults)]
    let entry = tamper(entry);
    // SAFETY: the slot is removed before this function returns.
    let caller = Some(unsafe { Sleeper::current() });
    let index = CALLS.with(|calls| {
        let index = calls.insert(Call { caller, tag: entry.tag, result: None })?;
        // An answer that comes during the kick needs no interrupt.
        ring::begin_draining();
        ring::submit(&entry);
        ring::flush();
        calls.drain();
        Some(index)
    });
    let index = index.ok_or_else(|| errno(sys::ENOBUFS))?;
    task::sleep_until(sys::TASK_KILLABLE, || {
        CALLS.with(|calls| calls.slots[index].result.is_some()) || task::is_killed()
    });
    CALLS.with(|calls| calls.remove(index)).ok_or(EINTR)
}

#[cfg(faults)]
fn tamper(mut entry: Entry) -> Entry {
    use core::sync::atomic::{AtomicU32, Ordering};
    unsafe extern "C" {
        safe static postern_tamper: AtomicU32;
    }
    let op = postern_tamper.load(Ordering::Relaxed);
    if op != 0 && op == u32::from(entry.op) {
        entry.args[0] ^= 1;
    }
    entry
}
