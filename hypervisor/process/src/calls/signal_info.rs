//! What a program learns about a signal. Programs keep pointers in `si_value`, so the value of a
//! timer, or of a signal that the process has sent itself, is the hypervisor's copy.

use super::signal::{INTERNAL, bit};
use crate::prelude::*;
use alloc::collections::BTreeMap;

/// The signals whose `siginfo_t` describes a fault, which only the hypervisor can have seen.
const FAULTS: u64 =
    bit(SIGILL) | bit(SIGTRAP) | bit(SIGBUS) | bit(SIGFPE) | bit(SIGSEGV) | bit(SIGSYS);

/// `siginfo_t`.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Info {
    pub signal: u32,
    errno: u32,
    code: i32,
    padding: u32,
    /// The sender's process and user, a timer and its overruns, or the two halves of an address.
    source: [u32; 2],
    value: u64,
    /// The times of a child.
    times: [u64; 2],
    unused: [u64; 10],
}

impl Info {
    /// Describes a fault. With the code `SI_USER` and no address, it says nothing but the signal.
    pub fn new(signal: u32, code: u32, address: u64) -> Self {
        let source = zerocopy::transmute!(address);
        Self { signal, code: code as i32, source, ..Self::new_zeroed() }
    }
}

/// The values that a process has asked to get back with a signal.
#[derive(Default)]
pub struct Values {
    /// The signal and value of each timer. One that sends no signal has signal 0.
    timers: BTreeMap<u32, (u32, u64)>,
    /// How often each signal and value has been queued and not yet delivered.
    queued: BTreeMap<(u32, u64), u64>,
}

impl Values {
    /// Returns whether the process has queued this.
    fn dequeue(&mut self, key: (u32, u64)) -> bool {
        let count = self.queued.remove(&key);
        self.queued.extend(count.filter(|count| *count > 1).map(|count| (key, count - 1)));
        count.is_some()
    }
}

impl Thread {
    pub async fn add_timer(&self, clock: u64, event: u64, id_address: u64) -> Result<u64> {
        frame::require_room()?;
        let event = self.memory().get_optional::<[u64; 8]>(event)?;
        let shown = self.lane.keep_optional(event)?;
        let area = self.lane.reserve(size_of::<u32>())?;
        self.lane.step(__NR_timer_create, &[clock, shown, area.address], 0).await?;
        let id: u32 = self.lane.get(area, 0);
        let timer = event.map_or((SIGALRM, id.into()), |[value, signal_and_kind, ..]| {
            let [signal, kind]: [u32; 2] = zerocopy::transmute!(signal_and_kind);
            (if kind == SIGEV_NONE { 0 } else { signal }, value)
        });
        let timers = &mut self.process.signal_values.borrow_mut().timers;
        require_possible(id as i32 >= 0 && !timers.contains_key(&id), format_args!("timer {id}"))?;
        timers.insert(id, timer);
        self.memory().put(id_address, &id).map(|()| 0)
    }

    /// Programs free what the value points to whatever the result, so the timer is forgotten first.
    pub async fn delete_timer(&self, id: u64) -> Result<u64> {
        self.process.signal_values.borrow_mut().timers.remove(&uint(id));
        self.lane.step(__NR_timer_delete, &[id], 0).await
    }

    /// `rt_sigqueueinfo` and `rt_tgsigqueueinfo`, which has a thread's ID before the signal.
    pub async fn sigqueue(&self, number: u32, args: Args) -> Result<u64> {
        let [_, arg1, arg2, arg3, ..] = args;
        let (signal, info) =
            if number == __NR_rt_sigqueueinfo { (arg1, arg2) } else { (arg2, arg3) };
        let values = &self.process.signal_values;
        let key = (uint(signal), self.memory().get::<Info>(info)?.value);
        let is_own = uint(args[0]) == self.process.id.get();
        if is_own {
            frame::require_room()?;
            // Another thread may get the signal before this call returns.
            *values.borrow_mut().queued.entry(key).or_default() += 1;
        }
        let result = self.call_by_shape(number, args).await;
        if is_own && result.is_err() {
            values.borrow_mut().dequeue(key);
        }
        result
    }

    pub async fn sigtimedwait(&self, [set, info, timeout, set_size, ..]: Args) -> Result<u64> {
        let set: u64 = self.memory().get(set)?;
        let timeout = self.memory().get_optional::<[u64; 2]>(timeout)?;
        let shown = self.lane.keep_optional(timeout)?;
        let area = self.lane.reserve(size_of::<Info>())?;
        let args = [self.lane.keep(&set)?.address, area.address, shown, set_size];
        let signal = match self.lane.call(__NR_rt_sigtimedwait, &args, _NSIG.into()).await {
            Ok(signal @ 1..) if set & bit(uint(signal)) != 0 => signal,
            Err(errno) if errno != EAGAIN || timeout.is_some() => return Err(errno),
            _ => return Err(forged("the end of a wait for other signals")),
        };
        let checked = self.check_info(uint(signal), &self.lane.get(area, 0)).ok_or(RESTART)?;
        self.memory().put_optional(info, &checked).map(|()| signal)
    }

    /// What the program may see of the kernel's `siginfo_t`. `None` for a timer that the process
    /// does not have, or has deleted: that signal is dropped.
    pub fn check_info(&self, signal: u32, claimed: &[u8; 128]) -> Option<Info> {
        let mut info = Info { signal, unused: [0; 10], ..field(claimed, 0) };
        let (values, [source, _]) = (&mut *self.process.signal_values.borrow_mut(), info.source);
        if info.code == SI_TIMER {
            let (_, value) = values.timers.get(&source).filter(|it| it.0 == signal)?;
            return Some(Info { value: *value, ..info });
        }
        let is_unexpected = bit(signal) & INTERNAL != 0 && !self.signals.take_announced(signal);
        if is_unexpected || bit(signal) & FAULTS != 0 && info.code > 0 {
            return Some(Info::new(signal, SI_USER, 0));
        }
        // Any other process can queue any value, but a timer's handler seldom asks who sent it.
        let is_timed = values.timers.values().any(|it| it.0 == signal);
        let has_sender = info.code <= 0 && info.code != SI_SIGIO;
        let is_own = has_sender && source == self.process.id.get();
        if !values.dequeue((signal, info.value)) && (is_timed || is_own) {
            info.value = 0;
        }
        Some(info)
    }
}
