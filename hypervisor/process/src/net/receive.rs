//! Receiving on a remote socket.

use super::message::Received;
use super::{Message, Remote};
use crate::calls::transfer::partial;
use crate::prelude::*;
use linux_raw_sys::net::*;
use postern_abi::ring::{Envelope, MAX_CONTROL, MAX_PAYLOAD, Op};
use postern_relay::{Call, Extent, control};

const ENVELOPE: usize = size_of::<Envelope>();
/// What these ask for is not in the stream, and is never waited for.
const ASIDE: u32 = MSG_OOB | MSG_ERRQUEUE;

/// The kind, offset and length of the timestamp among an envelope's control messages.
fn find_timestamp(envelope: &Envelope) -> Option<(u32, usize, usize)> {
    let mut messages =
        control::walk(first(&envelope.control, envelope.control_length as usize)).flatten();
    let stamp = messages.find(|it| it.level == SOL_SOCKET && it.kind != SO_RXQ_OVFL)?;
    Some((stamp.kind, stamp.offset, stamp.data.len()))
}

impl Thread {
    pub async fn receive_remote(&self, socket: &Rc<Remote>, message: Message) -> Result<Received> {
        let Message { descriptor, flags, .. } = message;
        loop {
            if flags & ASIDE == 0 && self.relay().is_stream(socket.id) {
                let count = self.receive_stream(descriptor, socket, message.buffers, flags).await?;
                return Ok(Received { count, ..Received::default() });
            }
            let room = message.buffers.remaining.min(MAX_PAYLOAD as usize);
            let output = Some(self.process.store.reserve(ENVELOPE + room)?);
            let args = [flags as i32, bounded(message.control.1.min(MAX_CONTROL)), 0];
            let mut call = Call { args, output, ..Call::new(Op::Receive, socket.id) };
            if flags & MSG_ERRQUEUE == 0 {
                let count = self.relay().receive_at_hand(&self.program()?.trust, &mut call)?;
                if let Some((count, output)) = count.zip(call.output.as_mut()) {
                    return self.unpack(output, count, message).await;
                }
            }
            let (count, output) = match self.remote(descriptor, call).await {
                Err(EAGAIN) if flags & ASIDE == 0 => {
                    self.wait_for(descriptor, socket, POLLIN, flags).await?;
                    continue;
                }
                answer => answer?,
            };
            let mut output = output.ok_or(EIO)?;
            if self.relay().admit(&self.program()?.trust, socket.id, &output.get(0), flags) {
                return self.unpack(&mut output, count, message).await;
            }
        }
    }

    /// The comm VM's clock is not the process's, so a timestamp becomes the time of this call.
    async fn restamp(&self, output: &mut Extent) -> Result<()> {
        let Some((kind, offset, length)) = find_timestamp(&output.get(0)) else { return Ok(()) };
        let now = self.now(CLOCK_REALTIME).await?;
        let fraction =
            if kind == SO_TIMESTAMP_OLD { now.subsec_micros() } else { now.subsec_nanos() };
        let now = [now.as_secs(), fraction.into()];
        output.write(offset_of!(Envelope, control) + offset, first(now.as_bytes(), length));
        Ok(())
    }

    /// Copies a message to the process.
    async fn unpack(
        &self,
        output: &mut Extent,
        count: u64,
        mut message: Message,
    ) -> Result<Received> {
        self.restamp(output).await?;
        for (_, part) in output.parts(ENVELOPE, to_usize(count).min(output.length() - ENVELOPE)) {
            self.with_pages(&mut message.buffers, |it| it.scatter(&mut self.memory(), part))
                .await?;
        }
        let memory = &mut *self.memory();
        let Envelope { address_length: name_length, control_length, flags, address, control } =
            output.get(0);
        memory.write(message.name.0, first(&address, message.name.1.min(name_length as usize)))?;
        memory.write(message.control.0, first(&control, control_length as usize))?;
        Ok(Received { count, name_length, control_length: control_length.into(), flags })
    }

    /// Returns whether the stream has something to say.
    fn spin_for(&self, socket: &Remote) -> bool {
        let Some(has_news) = self.relay().watch(socket.id) else { return true };
        self.system.processor.spin(&|| has_news() && self.relay().has_arrived(socket.id));
        self.relay().unwatch(socket.id)
    }

    async fn receive_stream(
        &self,
        descriptor: u64,
        socket: &Rc<Remote>,
        mut buffers: Buffers,
        flags: u32,
    ) -> Result<u64> {
        self.relay().check_stream(&self.program()?.trust, socket.id)?;
        let (total, mut done) = (buffers.remaining, 0);
        let (is_peek, discards) = (flags & MSG_PEEK != 0, flags & MSG_TRUNC != 0);
        let waits_for_all = flags & MSG_WAITALL != 0 && !is_peek;
        loop {
            let try_read = |rest: &mut Buffers| {
                let mut sink = |part: &[u8]| {
                    if discards { Ok(()) } else { rest.scatter(&mut self.memory(), part) }
                };
                self.relay().read(socket.id, total - done, is_peek, &mut sink)
            };
            let mut read = self.with_pages(&mut buffers, try_read).await;
            if read == Err(EAGAIN) && socket.may_wait(flags) && socket.spin_budget.should_spin() {
                socket.spin_budget.note_spin(self.spin_for(socket));
                read = self.with_pages(&mut buffers, try_read).await;
            }
            let step = match read {
                Ok(count) if count == 0 || done + count == total || !waits_for_all => {
                    return Ok((done + count) as u64);
                }
                Err(EAGAIN) => self.wait_for(descriptor, socket, POLLIN, flags).await.map(|()| 0),
                other => other,
            };
            match step {
                Ok(count) => done += count,
                Err(errno) => return partial(done as u64, errno),
            }
        }
    }
}
