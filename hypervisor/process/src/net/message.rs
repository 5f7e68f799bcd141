//! The `send` and `recv` families, each reduced to a [`Message`].

use crate::calls::{local::MAX_SOCKADDR, transfer::partial};
use crate::prelude::*;
use core::time::Duration;
use linux_raw_sys::net::MSG_DONTWAIT;

const MSG_WAITFORONE: u32 = 0x10000;
/// The size of `mmsghdr`: a header, then the count of bytes moved.
const VECTOR_ENTRY: u64 = 64;

/// `msghdr`.
#[derive(Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Header {
    pub name: u64,
    pub name_length: u32,
    pub padding: u32,
    pub vector: u64,
    pub vector_length: u64,
    pub control: u64,
    pub control_length: u64,
    pub flags: u32,
    pub end_padding: u32,
}

/// One send or receive: its socket, its flags, and where its parts are in the process's memory.
#[derive(Clone, Copy)]
pub struct Message {
    pub descriptor: u64,
    /// `MSG_*` bits.
    pub flags: u32,
    pub name: Span,
    pub buffers: Buffers,
    pub control: Span,
}

impl Message {
    /// That of a `read` or a `write`.
    pub fn of(descriptor: u64, buffers: Buffers) -> Self {
        Self { descriptor, flags: 0, name: (0, 0), buffers, control: (0, 0) }
    }
}

/// What a receive reports beside the bytes that it has written.
#[derive(Default)]
pub struct Received {
    pub count: u64,
    pub name_length: u32,
    pub control_length: u64,
    pub flags: u32,
}

/// A name of `length` bytes, or none at a null address.
fn name(address: u64, length: u32) -> Result<Span> {
    require(length as i32 >= 0, EINVAL)?;
    Ok((address, if address == 0 { 0 } else { (length as usize).min(MAX_SOCKADDR) }))
}

fn duration([seconds, nanoseconds]: [u64; 2]) -> Result<Duration> {
    require(seconds as i64 >= 0 && nanoseconds < 1_000_000_000, EINVAL)?;
    Ok(Duration::new(seconds, uint(nanoseconds)))
}

impl Thread {
    /// The time on one of the compute kernel's clocks.
    pub(super) async fn now(&self, clock: u32) -> Result<Duration> {
        duration(self.lane.query(__NR_clock_gettime, clock.into()).await?)
    }

    /// Sends on a socket of either kind.
    pub async fn send(&self, message: Message) -> Result<u64> {
        match self.description(message.descriptor) {
            Description::Remote(socket) => self.send_remote(&socket, message).await,
            Description::Local => self.send_unix(message).await,
            _ => Err(ENOTSOCK),
        }
    }

    /// Receives on a socket of either kind.
    pub async fn receive(&self, message: Message) -> Result<Received> {
        match self.description(message.descriptor) {
            Description::Remote(socket) => self.receive_remote(&socket, message).await,
            Description::Local => self.receive_unix(message).await,
            _ => Err(ENOTSOCK),
        }
    }

    fn message(&self, descriptor: u64, header: u64, flags: u32) -> Result<Message> {
        let header: Header = self.memory().get(header)?;
        require(header.vector_length <= UIO_MAXIOV.into(), EMSGSIZE)?;
        let name = name(header.name, header.name_length)?;
        let buffers = Buffers::vector(&self.memory(), header.vector, header.vector_length)?;
        let control_length = if header.control == 0 { 0 } else { to_usize(header.control_length) };
        Ok(Message { descriptor, flags, name, buffers, control: (header.control, control_length) })
    }

    pub async fn sendto(&self, [descriptor, buffer, size, flags, to, length]: Args) -> Result<u64> {
        let name = name(to, if to == 0 { 0 } else { uint(length) })?;
        let plain = Message::of(descriptor, Buffers::one(buffer, size));
        self.send(Message { name, flags: uint(flags), ..plain }).await
    }

    pub async fn recvfrom(&self, args: Args) -> Result<u64> {
        let [descriptor, buffer, size, flags, from, length] = args;
        let name = name(from, if from == 0 { 0 } else { self.memory().get(length)? })?;
        let plain = Message::of(descriptor, Buffers::one(buffer, size));
        let received = self.receive(Message { name, flags: uint(flags), ..plain }).await?;
        self.memory().put_optional(if from == 0 { 0 } else { length }, &received.name_length)?;
        Ok(received.count)
    }

    pub async fn sendmsg(&self, descriptor: u64, header: u64, flags: u32) -> Result<u64> {
        self.send(self.message(descriptor, header, flags)?).await
    }

    pub async fn recvmsg(&self, descriptor: u64, header: u64, flags: u32) -> Result<u64> {
        let message = self.message(descriptor, header, flags)?;
        let received = self.receive(message).await?;
        let memory = &mut *self.memory();
        if message.name.0 != 0 {
            memory.put(header + offset_of!(Header, name_length) as u64, &received.name_length)?;
        }
        memory.put(header + offset_of!(Header, control_length) as u64, &received.control_length)?;
        memory.put(header + offset_of!(Header, flags) as u64, &received.flags)?;
        Ok(received.count)
    }

    /// `sendmmsg` and `recvmmsg`.
    pub async fn each_message(&self, number: u32, args: [u64; 6]) -> Result<u64> {
        let ([descriptor, vector, count, _, timeout, _], flags) = (args, uint(args[3]));
        let timeout = if number == __NR_sendmmsg { 0 } else { timeout };
        let span = self.memory().get_optional(timeout)?.map(duration).transpose()?;
        let deadline = match span {
            Some(span) => Some(self.now(CLOCK_MONOTONIC).await?.saturating_add(span)),
            None => None,
        };
        let count = u64::from(uint(count).min(UIO_MAXIOV));
        for done in 0..count {
            let header = vector.wrapping_add(done * VECTOR_ENTRY);
            let is_satisfied = done > 0 && flags & MSG_WAITFORONE != 0;
            let flags = flags & !MSG_WAITFORONE | if is_satisfied { MSG_DONTWAIT } else { 0 };
            let moved = if number == __NR_sendmmsg {
                self.sendmsg(descriptor, header, flags).await
            } else {
                self.recvmsg(descriptor, header, flags).await
            };
            let record =
                |moved| self.memory().put(header + size_of::<Header>() as u64, &uint(moved));
            if let Err(errno) = moved.and_then(record) {
                return partial(done, errno);
            }
            // As on Linux, the time is looked at only after each message.
            if let Some(deadline) = deadline {
                let now = self.now(CLOCK_MONOTONIC).await.unwrap_or(deadline);
                let left = deadline.saturating_sub(now);
                self.memory().put(timeout, &[left.as_secs(), left.subsec_nanos().into()])?;
                if left.is_zero() {
                    return Ok(done + 1);
                }
            }
        }
        Ok(count)
    }
}
