//! Descriptors that pass through a Unix socket (`SCM_RIGHTS`).
//!
//! The kernel carries the twin's descriptor, and the hypervisor keeps what it stands for until a
//! trusted process receives the same file. The kernel says which file that is, so it chooses among
//! what was sent, and among the receivers that may have it.

use super::{Message, Remote};
use crate::calls::transfer::Status;
use crate::prelude::*;
use crate::process::Program;
use linux_raw_sys::net::{SCM_RIGHTS, SOL_SOCKET};
use postern_relay::control;

/// An unlisted receiver never claims a descriptor, so beyond this many the oldest is closed.
const MAX_PASSED: usize = 1024;

/// A remote socket or a memory file on its way.
pub struct Passed {
    /// The device and inode of the twin's file.
    file: [u64; 2],
    /// Tells one `sendmsg` from another.
    message: u64,
    sender: &'static Program,
    family: u64,
    description: Description,
}

impl Passed {
    /// Whether a process of this family could receive it. Memory stays in its own.
    pub fn can_reach(&self, family: u64) -> bool {
        self.family == family || matches!(self.description, Description::Remote(_))
    }
}

/// The descriptors in a control message.
pub fn descriptors_in(data: &[u8]) -> impl Iterator<Item = u32> {
    data.chunks_exact(size_of::<u32>()).filter_map(|it| it.try_into().ok()).map(u32::from_le_bytes)
}

impl Thread {
    /// Whether the program `to` may have a socket that `from` holds.
    pub fn may_inherit(&self, socket: &Remote, from: &Program, to: &Program) -> bool {
        core::ptr::eq(from, to) || self.relay().suits(socket.id, &to.trust.policy)
    }

    /// The device and inode of the twin's file.
    async fn identify(&self, descriptor: u64) -> Result<[u64; 2]> {
        Ok(field(&self.lane.query::<Status>(__NR_fstat, descriptor).await?, 0))
    }

    /// The descriptors that a message carries.
    fn carried(&self, (address, length): Span) -> Result<Vec<u32>> {
        let mut bytes = zeros(length)?;
        self.memory().read(address, &mut bytes)?;
        let messages = control::walk(&bytes).flatten();
        let rights = messages.filter(|it| (it.level, it.kind) == (SOL_SOCKET, SCM_RIGHTS));
        frame::require_room().map(|()| rights.flat_map(|it| descriptors_in(it.data)).collect())
    }

    /// Notes what `send` is going to carry in a message, and forgets it again if that fails.
    pub(super) async fn pass(
        &self,
        message: &Message,
        send: impl Future<Output = Result<u64>>,
    ) -> Result<u64> {
        if message.control.1 == 0 {
            return send.await;
        }
        let is_named = message.name.1 != 0 || self.descriptors().is_named(message.descriptor);
        let number = self.system.processor.random();
        let attempt = async {
            for descriptor in self.carried(message.control)? {
                self.hand_over(descriptor.into(), is_named, number).await?;
            }
            send.await
        };
        let forget = |_: &Errno| self.system.passed.borrow_mut().retain(|it| it.message != number);
        attempt.await.inspect_err(forget)
    }

    async fn hand_over(&self, descriptor: u64, is_named: bool, message: u64) -> Result<()> {
        let description = match self.description(descriptor) {
            Description::Local => return Ok(()),
            // The program has chosen a peer outside its family, such as a display server.
            Description::Memory(file) if is_named => return self.publish(descriptor, &file).await,
            Description::Sealed(_) | Description::Random => return Err(EOPNOTSUPP),
            other => other,
        };
        let (file, sender) = (self.identify(descriptor).await?, self.program()?);
        let mut passed = self.system.passed.borrow_mut();
        passed.truncate(MAX_PASSED - 1);
        let family = self.process.family.get();
        passed.push_front(Passed { file, message, sender, family, description });
        Ok(())
    }

    /// Gives a descriptor that has just arrived the meaning that it had for its sender.
    pub(super) async fn claim(&self, descriptor: u64, is_peek: bool) -> Result<()> {
        if self.system.passed.borrow().is_empty() {
            return Ok(());
        }
        let (file, family) = (self.identify(descriptor).await?, self.process.family.get());
        let mut passed = self.system.passed.borrow_mut();
        let is_it = |(_, it): &(_, &Passed)| it.file == file && it.can_reach(family);
        let Some((index, found)) = passed.iter().enumerate().rfind(is_it) else { return Ok(()) };
        match &found.description {
            Description::Remote(it) if !self.may_inherit(it, found.sender, self.program()?) => {
                refuse!("{} a socket that was passed to it: no rule allows it", self.name());
            }
            description => self.descriptors().describe(descriptor, description.clone()),
        }
        if !is_peek {
            passed.remove(index);
        }
        Ok(())
    }
}
