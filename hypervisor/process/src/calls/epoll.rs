//! `epoll`, with each registration's data kept from the kernel. Remote sockets need nothing
//! special here: the client module knows when they are ready.

use crate::prelude::*;
use alloc::collections::BTreeSet;

/// The most events from one wait.
const MAX_EVENTS: u64 = 4096;
/// Bits of a registration that are not events.
const FLAGS: u32 = EPOLLET | EPOLLONESHOT | EPOLLWAKEUP | EPOLLEXCLUSIVE;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C, packed)]
struct Event {
    events: u32,
    data: u64,
}

/// A registration, as the program made it.
#[derive(Clone, Copy)]
pub struct Watch {
    /// What may be reported, and flags. Nothing may be once `EPOLLONESHOT` has fired.
    events: u32,
    data: u64,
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
        let (shown, old) = if op as u32 == EPOLL_CTL_DEL {
            // Programs free the data whatever the result, so it is never put back.
            self.descriptors().watches.remove(&key);
            (0, None)
        } else {
            frame::require_room()?;
            let Event { events, data } = self.memory().get(event)?;
            let shown = self.lane.keep(&Event { events, data: key })?.address;
            let watch = Watch { events: events | EPOLLERR | EPOLLHUP, data };
            // Another thread's wait may see the event before this call returns.
            (shown, self.descriptors().watches.insert(key, watch))
        };
        let result = self.lane.step(__NR_epoll_ctl, &[epoll, op, descriptor, shown], 0).await;
        match (result, old) {
            (Err(_), Some(old)) => self.descriptors().watches.insert(key, old),
            (Err(_), None) => self.descriptors().watches.remove(&key),
            (Ok(_), _) => None,
        };
        result
    }

    /// `epoll_pwait` and `epoll_pwait2`.
    pub async fn epoll_wait(
        &self,
        number: u32,
        [epoll, events, room, mut timeout, mask]: [u64; 5],
    ) -> Result<u64> {
        require(room as i32 > 0, EINVAL)?;
        let has_timeout =
            if number == __NR_epoll_pwait2 { timeout != 0 } else { timeout as i32 >= 0 };
        let identity = self.descriptors().identity(epoll);
        let room = u64::from(room as u32).min(MAX_EVENTS);
        let area = self.lane.reserve(room as usize * size_of::<Event>())?;
        if number == __NR_epoll_pwait2 && timeout != 0 {
            timeout = self.lane.keep(&self.memory().get::<[u64; 2]>(timeout)?)?.address;
        }
        let mask = self.memory().get_optional::<u64>(mask)?;
        let shown = mask.map_or(Ok(0), |mask| self.lane.keep(&mask).map(|it| it.address))?;
        let count = self
            .call_masked(number, &[epoll, area.address, room, timeout, shown, 8], room, mask)
            .await?;
        let mut reported = BTreeSet::new();
        for index in 0..count as usize {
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
