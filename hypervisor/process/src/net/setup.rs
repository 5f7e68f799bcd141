//! Remote calls that create, connect and configure a socket.

use super::Remote;
use crate::calls::local::MAX_SOCKADDR;
use crate::prelude::*;
use linux_raw_sys::ioctl::{FIONREAD, SIOCATMARK};
use linux_raw_sys::net::*;
use postern_abi::lane;
use postern_abi::ring::{MAX_ADDRESS, Op};
use postern_relay::{Call, Extent, Kind};

const SOCK_TYPE_MASK: u32 = 0xf;
const SOCKET_FLAGS: u32 = O_CLOEXEC | O_NONBLOCK;
/// The most bytes of an option's value that are relayed.
const MAX_OPTION: usize = 512;

/// The result of a remote call, and its output.
type Answer = (u64, Option<Extent>);

impl Remote {
    /// A call on this socket, with two `int`s as its arguments.
    pub(super) fn call(&self, op: Op, first: u64, second: u64) -> Call {
        Call { args: [int(first), int(second), 0], ..Call::new(op, self.id) }
    }
}

impl Thread {
    pub async fn socket(&self, family: u64, kind: u64, protocol: u64) -> Result<u64> {
        if uint(family) == AF_UNIX {
            return self.unix_call(__NR_socket, [family, kind, protocol, 0, 0, 0]).await;
        }
        let (flags, kind) = (uint(kind) & SOCKET_FLAGS, uint(kind) & !SOCKET_FLAGS);
        require(kind <= SOCK_TYPE_MASK, EINVAL)?;
        let relayed = Kind::of(&self.program()?.trust, uint(family), kind, uint(protocol))?;
        let socket = self.new_remote(relayed, flags)?;
        let args = [int(family), kind as i32, int(protocol)];
        let call = Call { args, ..Call::new(Op::Socket, socket.id) };
        Ok(self.open_remote(u64::MAX, socket, flags, call).await?.0)
    }

    fn new_remote(&self, kind: Kind, flags: u32) -> Result<Remote> {
        frame::require_room()?;
        let program = self.program()?.number;
        let id = self.relay().open(kind, &self.process.store)?;
        self.relay().attribute(id, program);
        let (receive_timeout, send_timeout, spin_budget) = Default::default();
        let (relay, is_nonblocking) = (self.system.relay, (flags & O_NONBLOCK != 0).into());
        Ok(Remote { relay, id, kind, is_nonblocking, receive_timeout, send_timeout, spin_budget })
    }

    /// Makes the call that creates `socket`. Returns its descriptor, and the call's answer.
    async fn open_remote(
        &self,
        via: u64,
        socket: Remote,
        flags: u32,
        call: Call,
    ) -> Result<(u64, Answer)> {
        let args = [via, 0, socket.id.0.into(), flags.into()];
        let (result, output, descriptor) = self.submit(lane::Op::RelayOpen, args, call).await?;
        let description = Description::Remote(Rc::new(socket));
        let descriptor =
            self.descriptors().add(descriptor?, description, flags & O_CLOEXEC != 0)?;
        Ok((descriptor, (result, output)))
    }

    /// The calls on an open socket that move no data.
    pub async fn socket_call(&self, number: u32, args: Args) -> Result<u64> {
        let [descriptor, second, third, ..] = args;
        let socket = match self.description(descriptor) {
            Description::Remote(socket) => socket,
            Description::Local => return self.unix_call(number, args).await,
            _ => return Err(ENOTSOCK),
        };
        let call = match number {
            __NR_accept4 => return self.accept(&socket, args).await,
            __NR_connect => return self.connect(&socket, args).await,
            __NR_getsockopt => return self.get_option(&socket, args).await,
            __NR_setsockopt => return self.set_option(&socket, args).await,
            __NR_bind => self.with_address(Op::Bind, &socket, args)?,
            __NR_listen => socket.call(Op::Listen, second, 0),
            __NR_shutdown => socket.call(Op::Shutdown, second, 0),
            _ => {
                let output = Some(self.process.store.reserve(MAX_ADDRESS)?);
                let call = socket.call(Op::Name, (number == __NR_getpeername).into(), 0);
                let answer = self.remote(descriptor, Call { output, ..call }).await?;
                return self.give_output(answer, second, third);
            }
        };
        Ok(self.remote(descriptor, call).await?.0)
    }

    /// Copies `length` bytes of the process to its store.
    pub(super) fn keep(&self, buffers: &mut Buffers, skip: usize, length: usize) -> Result<Extent> {
        let mut extent = self.process.store.allocate(skip + length)?;
        for (_, part) in extent.parts_mut(skip, length) {
            buffers.gather(&self.memory(), part)?;
        }
        Ok(extent)
    }

    /// The call for a `bind` or a `connect`.
    fn with_address(&self, op: Op, socket: &Remote, [_, name, length, ..]: Args) -> Result<Call> {
        require(uint(length) as usize <= MAX_SOCKADDR, EINVAL)?;
        let length = (uint(length) as usize).min(MAX_ADDRESS);
        let input = Some(self.keep(&mut Buffers::one(name, length as u64), 0, length)?);
        Ok(Call { input, ..Call::new(op, socket.id) })
    }

    /// As [`Self::give`], for the address or the option in an answer.
    fn give_output(&self, (count, output): Answer, address: u64, length: u64) -> Result<u64> {
        let bytes: [u8; MAX_OPTION] = output.ok_or(EIO)?.get(0);
        self.give(first(&bytes, to_usize(count)), address, length)
    }

    /// Writes as many bytes as the `socklen_t` at `length` allows, and their whole length there.
    fn give(&self, bytes: &[u8], address: u64, length: u64) -> Result<u64> {
        let room = self.room(length)? as usize;
        self.memory().write(address, first(bytes, room))?;
        self.memory().put::<u32>(length, &bounded(bytes.len())).map(|()| 0)
    }

    async fn connect(&self, socket: &Rc<Remote>, args @ [descriptor, ..]: Args) -> Result<u64> {
        loop {
            if let Some(result) = self.relay().reconnect(socket.id) {
                return result;
            }
            let call = self.with_address(Op::Connect, socket, args)?;
            let pending = match self.remote(descriptor, call).await {
                Err(pending @ (EINPROGRESS | EALREADY)) => pending,
                // The connection came up between the look above and this call.
                Err(EISCONN) => return self.relay().reconnect(socket.id).unwrap_or(Err(EISCONN)),
                result => return Ok(result?.0),
            };
            let waited = self.wait_for(descriptor, socket, POLLOUT, 0).await;
            require(waited != Err(EAGAIN), pending).and(waited)?;
        }
    }

    async fn accept(&self, listener: &Rc<Remote>, args: Args) -> Result<u64> {
        let ([descriptor, peer, length, ..], flags) = (args, uint(args[3]));
        require(flags & !SOCKET_FLAGS == 0, EINVAL)?;
        loop {
            if !self.relay().has_no_caller(listener.id) {
                let socket = self.new_remote(Kind::Tcp, flags)?;
                socket.receive_timeout.set(listener.receive_timeout.get());
                socket.send_timeout.set(listener.send_timeout.get());
                let output = Some(self.process.store.reserve(MAX_ADDRESS)?);
                let call = Call { output, ..listener.call(Op::Accept, socket.id.0.into(), 0) };
                match self.open_remote(descriptor, socket, flags, call).await {
                    Ok((new, _)) if peer == 0 => return Ok(new),
                    Ok((new, answer)) => {
                        return self.give_output(answer, peer, length).and(Ok(new));
                    }
                    Err(errno) => require(errno == EAGAIN, errno)?,
                }
            }
            self.wait_for(descriptor, listener, POLLIN, 0).await?;
        }
    }

    async fn set_option(&self, socket: &Remote, args: Args) -> Result<u64> {
        let [descriptor, level, name, value, length, _] = args;
        let length = usize::try_from(int(length)).or(Err(EINVAL))?.min(MAX_OPTION);
        let input = self.keep(&mut Buffers::one(value, length as u64), 0, length)?;
        let [seconds, microseconds] = input.get::<[i64; 2]>(0);
        let call = Call { input: Some(input), ..socket.call(Op::SetOption, level, name) };
        self.remote(descriptor, call).await?;
        // The waiting happens on this side.
        let ms =
            seconds.saturating_mul(1000).saturating_add(microseconds.saturating_add(999) / 1000);
        let timeout = (ms != 0).then_some(bounded(ms.clamp(0, i32::MAX.into())));
        match (uint(level), uint(name)) {
            (SOL_SOCKET, SO_RCVTIMEO_OLD) => socket.receive_timeout.set(timeout),
            (SOL_SOCKET, SO_SNDTIMEO_OLD) => socket.send_timeout.set(timeout),
            _ => {}
        }
        Ok(0)
    }

    async fn get_option(&self, socket: &Remote, args: Args) -> Result<u64> {
        let [descriptor, level, name, value, length, _] = args;
        let room = (self.room(length)? as usize).min(MAX_OPTION);
        let is_error = (uint(level), uint(name)) == (SOL_SOCKET, SO_ERROR);
        if is_error && self.relay().is_stream(socket.id) {
            let error = self.relay().take_error(socket.id)?.map_or(0, |errno| errno.0);
            return self.give(first(error.as_bytes(), room), value, length);
        }
        let output = Some(self.process.store.reserve(room)?);
        let call = Call { output, ..socket.call(Op::GetOption, level, name) };
        self.give_output(self.remote(descriptor, call).await?, value, length)
    }

    /// The `ioctl`s that return a number.
    pub async fn query(&self, descriptor: u64, socket: &Remote, request: u32) -> Result<u64> {
        let unread = self.relay().unread(socket.id);
        match (request, unread) {
            (FIONREAD, Ok(unread)) => Ok(unread as u64),
            // The comm VM has read further than the program.
            (SIOCATMARK, Ok(1..)) => Ok(0),
            _ => Ok(self.remote(descriptor, socket.call(Op::Query, request.into(), 0)).await?.0),
        }
    }
}
