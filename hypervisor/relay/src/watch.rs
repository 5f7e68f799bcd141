//! While a thread spins for a stream's next bytes, its core takes the comm VM's answers, so that
//! the comm VM need not exit to hand them over. They pass the same checks as after a kick.

use crate::prelude::*;
use crate::{Ring, Side};
use core::cell::Cell;
use core::sync::atomic::{Ordering, fence};
use postern_abi::ring::Header;

impl Relay {
    /// Keeps news of an empty stream from the compute VM until [`Self::unwatch`], which must
    /// follow. Returns a test, which needs no lock, of whether to call [`Self::has_arrived`].
    pub fn watch(&mut self, id: SocketId) -> Option<impl Fn() -> bool + use<>> {
        let memory = self.comm.as_ref()?.memory.clone();
        let stream = self.socket(id).ok()?.stream.as_mut().filter(|it| !it.is_readable())?;
        stream.is_watched = true;
        memory.store(offset_of!(Header, watching), 1);
        let seen = Cell::new(None);
        Some(move || {
            let indices = [offset_of!(Header, offer_tail), offset_of!(Header, submit_head)];
            let now = Some(indices.map(|offset| memory.load(offset)));
            seen.replace(now) != now
        })
    }

    /// Takes what the comm VM has offered, and says whether the spin is over.
    pub fn has_arrived(&mut self, id: SocketId) -> bool {
        let count = self.comm.as_mut().map_or(0, Ring::offered);
        self.take_entries(Side::Comm, count);
        self.socket(id).ok().and_then(|it| it.stream.as_ref()).is_none_or(|it| it.is_readable())
    }

    /// Ends the spin, and says whether the stream has become readable. A [`Self::read`] must follow.
    pub fn unwatch(&mut self, id: SocketId) -> bool {
        if let Some(ring) = &self.comm {
            ring.memory.store(offset_of!(Header, watching), 0);
        }
        // Either the comm VM sees that and kicks, or its offer is seen here.
        fence(Ordering::SeqCst);
        self.has_arrived(id)
    }
}
