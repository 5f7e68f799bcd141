//! `epoll`, with each registration's data kept from the kernel.
//!
//! The kernel can serve every wait, since the client module knows when a remote socket is ready.
//! But a level-triggered registration of such a socket has no state of its own, so the hypervisor
//! can serve it as well, and tells the kernel of changes only when that could notice them.

use crate::prelude::*;
use alloc::collections::BTreeSet;
use postern_relay::Readiness;

/// The most events from one wait.
const MAX_EVENTS: u64 = 4096;
/// Bits of a registration that are not events.
const FLAGS: u32 = EPOLLET | EPOLLONESHOT | EPOLLWAKEUP | EPOLLEXCLUSIVE;
const ALWAYS: u32 = EPOLLERR | EPOLLHUP;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C, packed)]
struct Event {
    events: u32,
    data: u64,
}

/// A registration, as the program made it.
#[derive(Clone)]
pub struct Watch {
    /// What may be reported, and flags. It is 0 once `EPOLLONESHOT` has fired, or after a removal
    /// that the kernel has not been told of.
    events: u32,
    data: u64,
    /// For a remote socket without flags: its state, and the `events` that the kernel has.
    remote: Option<(Readiness, u32)>,
    /// The descriptor of the `epoll`.
    epoll: u32,
}

impl Watch {
    /// What the program gets when the kernel claims these events.
    fn report(&mut self, claimed: u32) -> Option<Event> {
        let events = Some(claimed & self.events & !FLAGS).filter(|events| *events != 0)?;
        if self.events & EPOLLONESHOT != 0 {
            self.events = 0;
        }
        Some(Event { events, data: self.data })
    }
}

impl Thread {
    pub async fn epoll_ctl(&self, epoll: u64, op: u64, descriptor: u64, event: u64) -> Result<u64> {
        let key = self.descriptors().key(descriptor, epoll);
        let wanted = (uint(op) != EPOLL_CTL_DEL).then(|| self.memory().get(event)).transpose()?;
        if let Some(result) = self.change_watch(key, uint(epoll), uint(op), wanted) {
            return result;
        }
        self.show_watches().await;
        let (shown, old) = if let Some(Event { events, data }) = wanted {
            frame::require_room()?;
            let shown = self.lane.keep(&Event { events, data: key })?.address;
            let remote = self.readiness(descriptor).filter(|_| events & FLAGS == 0);
            let (events, epoll) = (events | ALWAYS, uint(epoll));
            let watch = Watch { events, data, remote: remote.zip(Some(events)), epoll };
            // Another thread's wait may see the event before this call returns.
            (shown, self.descriptors().watches.insert(key, watch))
        } else {
            // Programs free the data whatever the result, so it is never put back.
            self.descriptors().watches.remove(&key);
            (0, None)
        };
        let result = self.lane.step(__NR_epoll_ctl, &[epoll, op, descriptor, shown], 0).await;
        match (result, old) {
            (Err(_), Some(old)) => self.descriptors().watches.insert(key, old),
            (Err(_), None) => self.descriptors().watches.remove(&key),
            (Ok(_), _) => None,
        };
        result
    }

    /// Does `epoll_ctl` alone, for a remote socket that the kernel has already accepted. With a
    /// second thread, which may be asleep in the kernel's `epoll`, no change can be put off.
    fn change_watch(
        &self,
        key: u64,
        epoll: u32,
        op: u32,
        new: Option<Event>,
    ) -> Option<Result<u64>> {
        let Event { events, data } = new.unwrap_or(Event { events: 0, data: 0 });
        let descriptors = &mut *self.descriptors();
        let can_wait = self.is_alone() && events & FLAGS == 0;
        let watch =
            descriptors.watches.get_mut(&key).filter(|it| can_wait && it.remote.is_some())?;
        Some(match (op, watch.events != 0) {
            (EPOLL_CTL_ADD, true) => Err(EEXIST),
            (EPOLL_CTL_MOD | EPOLL_CTL_DEL, false) => Err(ENOENT),
            (EPOLL_CTL_ADD | EPOLL_CTL_MOD | EPOLL_CTL_DEL, _) => {
                watch.events = new.map_or(0, |_| events | ALWAYS);
                (watch.data, watch.epoll, descriptors.has_changed_watches) = (data, epoll, true);
                Ok(0)
            }
            _ => Err(EINVAL),
        })
    }

    /// Tells the kernel of the changes that have been put off.
    pub async fn show_watches(&self) {
        if !core::mem::take(&mut self.descriptors().has_changed_watches) {
            return;
        }
        let mut from = 0;
        while let Some((key, events, epoll)) = self.take_change(from) {
            let op = if events == 0 { EPOLL_CTL_DEL } else { EPOLL_CTL_MOD };
            let shown = self.lane.keep(&Event { events, data: key }).map_or(0, |it| it.address);
            // Linux has no reason to refuse either, and a kernel that does only delays the program.
            let args = [epoll.into(), op.into(), key >> u32::BITS, shown];
            self.lane.step(__NR_epoll_ctl, &args, 0).await.ok();
            from = key;
        }
    }

    /// The first registration from the key `from` on that differs from the kernel's.
    fn take_change(&self, from: u64) -> Option<(u64, u32, u32)> {
        let watches = &mut self.descriptors().watches;
        let change = watches.range_mut(from..).find_map(|(key, it)| {
            let shown = core::mem::replace(&mut it.remote.as_mut()?.1, it.events);
            (shown != it.events).then_some((*key, it.events, it.epoll))
        });
        change.inspect(|(key, events, _)| drop((*events == 0).then(|| watches.remove(key))))
    }

    /// The events of an `epoll`, unless it has a registration that only the kernel can judge.
    /// The kernel also gets the wait if they exceed `room`, since it serves them in turns.
    fn remote_events(&self, identity: u32, room: usize) -> Option<Vec<Event>> {
        let (mut events, watches) = (Vec::new(), &mut self.descriptors().watches);
        for (_, watch) in watches.iter_mut().filter(|(key, _)| uint(**key) == identity) {
            let ready = watch.remote.as_ref()?.0.get();
            events.extend(watch.report(ready));
            (events.len() <= room).then_some(())?;
        }
        Some(events).filter(|it| !it.is_empty())
    }

    /// `epoll_pwait` and `epoll_pwait2`.
    pub async fn epoll_wait(&self, number: u32, args: [u64; 6]) -> Result<u64> {
        let [epoll, events, room, timeout, mask, _] = args;
        require(int(room) > 0, EINVAL)?;
        let is_timespec = number == __NR_epoll_pwait2;
        let has_timeout = if is_timespec { timeout != 0 } else { int(timeout) >= 0 };
        let identity = self.descriptors().identity(epoll);
        let room = u64::from(uint(room)).min(MAX_EVENTS);
        let time = self.memory().get_optional::<[u64; 2]>(if is_timespec { timeout } else { 0 })?;
        let mask = self.memory().get_optional::<u64>(mask)?;
        if let Some(found) = self.remote_events(identity, room as usize) {
            return self.memory().write(events, found.as_bytes()).map(|()| found.len() as u64);
        }
        self.show_watches().await;
        let area = self.lane.reserve(room as usize * size_of::<Event>())?;
        let timeout = if is_timespec { self.lane.keep_optional(time)? } else { timeout };
        let shown = self.lane.keep_optional(mask)?;
        let count = self
            .call_masked(number, &[epoll, area.address, room, timeout, shown, 8], room, mask)
            .await?;
        let mut reported = BTreeSet::new();
        for index in 0..to_usize(count) {
            let Event { events: claimed, data: key } =
                self.lane.get(area, index * size_of::<Event>());
            let mut descriptors = self.descriptors();
            let watch = descriptors.watch(key, identity).filter(|_| !reported.contains(&key));
            let Some(event) = watch.and_then(|watch| watch.report(claimed)) else { continue };
            let address = events.wrapping_add((reported.len() * size_of::<Event>()) as u64);
            self.memory().put(address, &event)?;
            reported.insert(key);
        }
        // An honest kernel's events may all be for registrations that have changed meanwhile.
        require(!reported.is_empty() || count == 0 && has_timeout, RESTART)?;
        Ok(reported.len() as u64)
    }
}
