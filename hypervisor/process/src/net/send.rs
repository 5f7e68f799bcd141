//! Sending on a remote socket.

use super::{Message, Remote};
use crate::calls::transfer::partial;
use crate::prelude::*;
use linux_raw_sys::net::*;
use postern_abi::lane;
use postern_abi::ring::{Envelope, MAX_ADDRESS, MAX_PAYLOAD, Op};
use postern_relay::{Call, Extent, Kind, MSG_FASTOPEN};

const PAYLOAD: usize = MAX_PAYLOAD as usize;

impl Thread {
    pub async fn send_remote(&self, socket: &Rc<Remote>, mut message: Message) -> Result<u64> {
        let Message { descriptor, flags, .. } = message;
        let result = loop {
            if flags & (MSG_OOB | MSG_FASTOPEN) == 0 && self.relay().is_stream(socket.id) {
                let total = message.buffers.remaining;
                let source = async |length, _| {
                    self.with_pages(&mut message.buffers, |it| self.keep(it, 0, length)).await
                };
                break self.send_stream(descriptor, socket, flags, total, source).await;
            }
            let input = Some(self.keep_message(socket, message)?);
            let call = Call { args: [flags as i32, 0, 0], input, ..Call::new(Op::Send, socket.id) };
            match self.remote(descriptor, call).await.map(|(count, _)| count) {
                Err(EAGAIN) => {}
                // It has only just connected, and the relay had left the bytes out.
                Ok(0) if socket.kind == Kind::Tcp && message.buffers.remaining != 0 => {}
                result => break result,
            }
            self.wait_for(descriptor, socket, POLLOUT, flags).await?;
        };
        self.signal_broken_pipe(socket, result, flags).await
    }

    async fn signal_broken_pipe(
        &self,
        socket: &Remote,
        result: Result<u64>,
        flags: u32,
    ) -> Result<u64> {
        if result == Err(EPIPE) && socket.kind == Kind::Tcp && flags & MSG_NOSIGNAL == 0 {
            self.lane.ask(lane::Op::Raise, &[SIGPIPE.into()], 0).await.ok();
        }
        result
    }

    fn keep_message(&self, socket: &Remote, mut message: Message) -> Result<Extent> {
        require(socket.kind == Kind::Tcp || message.buffers.remaining <= PAYLOAD, EMSGSIZE)?;
        let mut envelope = Envelope::new_zeroed();
        let (name_length, control_length) = (message.name.1.min(MAX_ADDRESS), message.control.1);
        self.memory()
            .read(message.name.0, envelope.address.get_mut(..name_length).ok_or(EINVAL)?)?;
        self.memory()
            .read(message.control.0, envelope.control.get_mut(..control_length).ok_or(ENOBUFS)?)?;
        (envelope.address_length, envelope.control_length) =
            (bounded(name_length), bounded(control_length));
        let length = message.buffers.remaining.min(PAYLOAD);
        let mut extent = self.keep(&mut message.buffers, size_of::<Envelope>(), length)?;
        extent.write(0, envelope.as_bytes());
        Ok(extent)
    }

    /// Sends up to `total` bytes. `source` gets how many are wanted and how many are done.
    async fn send_stream(
        &self,
        descriptor: u64,
        socket: &Rc<Remote>,
        flags: u32,
        total: usize,
        mut source: impl AsyncFnMut(usize, u64) -> Result<Extent>,
    ) -> Result<u64> {
        let (caller, mut done) = (&self.program()?.trust, 0);
        loop {
            let permission = self.relay().may_write(socket.id, done == 0);
            let step = match permission {
                Ok(()) | Err(EAGAIN) if total == 0 => return Ok(0),
                Ok(()) => {
                    // As on a full disk, what fits under the cap goes, and the next byte fails.
                    let piece = self.relay().piece_size(socket.id);
                    let most = to_usize(self.relay().allowance(caller).clamp(1, piece as u64));
                    source((total - done).min(most), done as u64).await.map(Some)
                }
                Err(EAGAIN) => {
                    self.wait_for(descriptor, socket, POLLOUT, flags).await.map(|()| None)
                }
                Err(errno) => Err(errno),
            };
            match step {
                Ok(Some(extent)) if extent.length() == 0 => return Ok(done as u64),
                Ok(Some(extent)) => {
                    let length = extent.length();
                    if let Err(errno) = self.relay().write(caller, socket.id, extent) {
                        return partial(done as u64, errno);
                    }
                    done += length;
                    socket.spin_budget.note_send();
                }
                Ok(None) => {}
                Err(errno) => return partial(done as u64, errno),
            }
            if done == total {
                return Ok(done as u64);
            }
        }
    }

    /// Acts as a read followed by a write. Between local descriptors, Linux does it all.
    pub async fn sendfile(
        &self,
        to: u64,
        from: u64,
        offset_address: u64,
        count: u64,
    ) -> Result<u64> {
        let file = self.description(from);
        let socket = match (self.description(to), &file) {
            (Description::Local, Description::Local) => {
                return self.sendfile_locally([to, from, offset_address, count]).await;
            }
            (Description::Remote(socket), Description::Local | Description::Sealed(_)) => socket,
            _ => return Err(EINVAL),
        };
        require(socket.kind == Kind::Tcp, EINVAL)?;
        let given = self.memory().get_optional::<u64>(offset_address)?;
        let start = match given {
            Some(start) => start,
            None => self.seek(from, 0, SEEK_CUR.into()).await?,
        };
        require(start <= ANY, EINVAL)?;
        let source = async |length: usize, done: u64| {
            if let Description::Sealed(open) = &file {
                return self
                    .process
                    .store
                    .keep(first(self.sealed_bytes(open, start + done)?, length));
            }
            let length = length.min(lane::DATA_SIZE);
            let area = self.lane.reserve(length)?;
            let args = [from, area.address, length as u64, start + done];
            let count = to_usize(self.lane.step(__NR_pread64, &args, length as u64).await?);
            let mut extent = self.process.store.allocate(count)?;
            extent.parts_mut(0, count).for_each(|(at, part)| self.lane.read(area, at, part));
            Ok(extent)
        };
        let result =
            self.send_stream(to, &socket, 0, to_usize(count.min(i32::MAX as u64)), source).await;
        let sent = self.signal_broken_pipe(&socket, result, 0).await?;
        match given {
            Some(_) => self.memory().put(offset_address, &(start + sent))?,
            None => drop(self.seek(from, start + sent, SEEK_SET.into()).await?),
        }
        Ok(sent)
    }

    async fn sendfile_locally(&self, [to, from, offset, count]: [u64; 4]) -> Result<u64> {
        use crate::calls::local::{Arg::*, Returns, Size};
        let args = [to, from, offset, count.min(i32::MAX as u64), 0, 0];
        self.local(__NR_sendfile, args, &[Int, Int, InOut(Size::Fixed(8)), Int], Returns::AtMost(3))
            .await
    }
}
