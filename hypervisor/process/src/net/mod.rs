//! Socket calls: turns a process's arguments into calls of the relay, and waits where Linux would.

pub mod interfaces;
mod message;
pub mod passing;
mod receive;
mod send;
mod setup;
mod spin_budget;
mod unix;

pub use message::Message;

use crate::prelude::*;
use linux_raw_sys::net::MSG_DONTWAIT;
use postern_abi::lane::Op;
use postern_relay::{Call, Extent, Kind, Readiness, Relay, SocketId};
use spin::{Mutex, MutexGuard};

/// A remote socket, shared by all descriptors for it. The last one to go closes it.
pub struct Remote {
    relay: &'static Mutex<Relay>,
    pub id: SocketId,
    kind: Kind,
    pub is_nonblocking: Cell<bool>,
    /// `SO_RCVTIMEO` and `SO_SNDTIMEO` in milliseconds; `None` waits for ever.
    receive_timeout: Cell<Option<u32>>,
    send_timeout: Cell<Option<u32>>,
    spin_budget: spin_budget::SpinBudget,
}

impl Remote {
    fn may_wait(&self, flags: u32) -> bool {
        !self.is_nonblocking.get() && flags & MSG_DONTWAIT == 0
    }
}

impl Drop for Remote {
    fn drop(&mut self) {
        self.relay.lock().close(self.id);
    }
}

/// A saved call. If its thread ends first, the relay must still hear that nobody waits.
struct Ticket(&'static Mutex<Relay>, u64);

impl Drop for Ticket {
    fn drop(&mut self) {
        self.0.lock().finish(self.1);
    }
}

impl Thread {
    /// The `POLL*` bits of a descriptor, if it is a remote socket.
    pub fn readiness(&self, descriptor: u64) -> Option<Readiness> {
        let Description::Remote(socket) = self.description(descriptor) else { return None };
        self.relay().readiness(socket.id)
    }

    fn relay(&self) -> MutexGuard<'static, Relay> {
        self.system.relay.lock()
    }

    /// Saves a call and has the twin pass it to the client module. The result is the relay's, never
    /// the twin's; the twin's own is returned beside it.
    async fn submit(
        &self,
        op: Op,
        mut args: [u64; 4],
        call: Call,
    ) -> Result<(u64, Option<Extent>, Result<u64>)> {
        frame::require_room()?;
        let entry = self.relay().save(&self.program()?.trust, call)?;
        let ticket = Ticket(self.system.relay, entry.tag);
        args[1] = self.lane.keep(&entry)?.address;
        let most = if op == Op::RelayOpen { MAX_DESCRIPTOR } else { ANY };
        let claimed = self.lane.ask(op, &args, most).await;
        let answer = self.relay().finish(ticket.1);
        let (result, output) = answer.ok_or(match claimed {
            // Only the descriptor is the kernel's to refuse.
            Err(errno @ (EMFILE | ENFILE | ENOMEM)) if op == Op::RelayOpen => errno,
            _ => EIO,
        })?;
        Ok((result?, output, claimed))
    }

    /// Makes a remote call, and returns its result and output.
    async fn remote(&self, descriptor: u64, mut call: Call) -> Result<(u64, Option<Extent>)> {
        if let Some(result) = self.relay().shortcut(&self.program()?.trust, &mut call)? {
            return Ok((result, call.output));
        }
        let (result, output, _) = self.submit(Op::Relay, [descriptor, 0, 0, 0], call).await?;
        Ok((result, output))
    }

    /// Sleeps until the socket may be ready for `event`; `EAGAIN` if it must not, or has timed out.
    async fn wait_for(
        &self,
        descriptor: u64,
        socket: &Rc<Remote>,
        event: u32,
        flags: u32,
    ) -> Result<()> {
        require(socket.may_wait(flags), EAGAIN)?;
        let timeout =
            if event == POLLIN { &socket.receive_timeout } else { &socket.send_timeout }.get();
        let args = [
            self.lane.keep(&[uint(descriptor), event])?.address,
            1,
            timeout.map_or(u64::MAX, u64::from),
        ];
        match self.lane.call(__NR_poll, &args, 1).await {
            Ok(0) => return Err(EAGAIN),
            // `poll` never restarts, but the call that it stands in for does.
            Err(EINTR) if timeout.is_none() && self.should_restart() => return Err(RESTART),
            Err(errno) => return Err(if matches!(errno, EINTR | RESTART) { errno } else { EIO }),
            Ok(_) => {}
        }
        // Another thread may have closed the descriptor, and the number may be in use again.
        let is_open = matches!(self.description(descriptor), Description::Remote(it) if Rc::ptr_eq(&it, socket));
        require(is_open, EBADF)
    }
}
