//! Remote calls that create, connect and configure a socket.

use super::Remote;
use crate::calls::local::MAX_SOCKADDR;
use crate::prelude::*;
use linux_raw_sys::ioctl::{FIONREAD, SIOCATMARK};
use linux_raw_sys::net::*;
use postern_abi::lane;
use postern_abi::ring::{MAX_ADDRESS, Op};
use postern_relay::{Call, Extent, Kind};

const SOCKET_FLAGS: u32 = O_CLOEXEC | O_NONBLOCK;
/// The most bytes of an option's value that are relayed.
const MAX_OPTION: usize = 512;

impl Thread {
    pub async fn socket(&self, family: u64, kind: u64, protocol: u64) -> Result<u64> {
        if family as u32 == AF_UNIX {
            return self.unix_call(__NR_socket, [family, kind, protocol, 0, 0, 0]).await;
        }
        let (flags, args) = (
            kind as u32 & SOCKET_FLAGS,
            [family as u32, kind as u32 & !SOCKET_FLAGS, protocol as u32],
        );
        require(args[1] < 16, EINVAL)?;
        let socket =
            self.new_remote(Kind::of(&self.program()?.trust, args[0], args[1], args[2])?, flags)?;
        let call = Call { args: args.map(|arg| arg as i32), ..Call::new(Op::Socket, socket.id) };
        Ok(self.open_remote(u64::MAX, socket, flags, call).await?.0)
    }

    fn new_remote(&self, kind: Kind, flags: u32) -> Result<Remote> {
        frame::require_room()?;
        let program = self.program()?.number;
        let id = self.relay().open(kind, &self.process.store)?;
        self.relay().attribute(id, program);
        let (receive_timeout, send_timeout, patience) = Default::default();
        let is_nonblocking = (flags & O_NONBLOCK != 0).into();
        Ok(Remote {
            relay: self.system.relay,
            id,
            kind,
            is_nonblocking,
            receive_timeout,
            send_timeout,
            patience,
        })
    }

    /// Makes the call that creates `socket`. Returns its descriptor, and the call's result and output.
    async fn open_remote(
        &self,
        via: u64,
        socket: Remote,
        flags: u32,
        call: Call,
    ) -> Result<(u64, u64, Option<Extent>)> {
        let args = [via, 0, socket.id.0.into(), flags.into()];
        let (result, output, descriptor) = self.submit(lane::Op::RelayOpen, args, call).await?;
        let description = Description::Remote(Rc::new(socket));
        Ok((
            self.descriptors().add(descriptor?, description, flags & O_CLOEXEC != 0)?,
            result,
            output,
        ))
    }

    /// The calls on an open socket that move no data.
    pub async fn socket_call(&self, number: u32, args: [u64; 6]) -> Result<u64> {
        let [descriptor, b, c, d, e, _] = args;
        let socket = match self.description(descriptor) {
            Description::Remote(socket) => socket,
            Description::Local => return self.unix_call(number, args).await,
            _ => return Err(ENOTSOCK),
        };
        let plain = |op, arg: u64| Call { args: [arg as i32, 0, 0], ..Call::new(op, socket.id) };
        let call = match number {
            __NR_accept4 => return self.accept(descriptor, &socket, (b, c), d as u32).await,
            __NR_connect => return self.connect(descriptor, &socket, b, c).await,
            __NR_getsockopt => return self.get_option(descriptor, &socket, [b, c, d, e]).await,
            __NR_setsockopt => return self.set_option(descriptor, &socket, [b, c, d, e]).await,
            __NR_bind => Call { input: Some(self.keep_address(b, c)?), ..plain(Op::Bind, 0) },
            __NR_listen => plain(Op::Listen, b),
            __NR_shutdown => plain(Op::Shutdown, b),
            _ => {
                let output = Some(self.process.store.reserve(MAX_ADDRESS)?);
                let call = Call { output, ..plain(Op::Name, (number == __NR_getpeername).into()) };
                let (length, output) = self.remote(descriptor, call).await?;
                return self.give_address(output, length, (b, c)).map(|()| 0);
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

    fn keep_address(&self, address: u64, length: u64) -> Result<Extent> {
        require(length as u32 as usize <= MAX_SOCKADDR, EINVAL)?;
        let length = (length as u32 as usize).min(MAX_ADDRESS);
        self.keep(&mut Buffers::one(address, length as u64), 0, length)
    }

    fn give_address(&self, output: Option<Extent>, length: u64, to: (u64, u64)) -> Result<()> {
        let name: [u8; MAX_ADDRESS] = output.ok_or(EIO)?.get(0);
        self.give_name(first(&name, length as usize), to)
    }

    /// Writes as much of a name as the `socklen_t` at `length` allows, and its whole length there.
    pub(super) fn give_name(&self, name: &[u8], (address, length): (u64, u64)) -> Result<()> {
        let memory = &mut *self.memory();
        let room = usize::try_from(memory.get::<i32>(length)?).or(Err(EINVAL))?;
        memory.write(address, first(name, room))?;
        memory.put(length, &(name.len() as u32))
    }

    async fn connect(
        &self,
        descriptor: u64,
        socket: &Rc<Remote>,
        address: u64,
        length: u64,
    ) -> Result<u64> {
        loop {
            if let Some(result) = self.relay().reconnect(socket.id) {
                return result;
            }
            let input = Some(self.keep_address(address, length)?);
            match self.remote(descriptor, Call { input, ..Call::new(Op::Connect, socket.id) }).await
            {
                Err(pending @ (EINPROGRESS | EALREADY)) => {
                    match self.wait_for(descriptor, socket, POLLOUT, 0).await {
                        Err(EAGAIN) => return Err(pending),
                        waited => waited?,
                    }
                }
                // The connection came up between the look above and this call.
                Err(EISCONN) => return self.relay().reconnect(socket.id).unwrap_or(Err(EISCONN)),
                result => return Ok(result?.0),
            }
        }
    }

    async fn accept(
        &self,
        descriptor: u64,
        listener: &Rc<Remote>,
        peer: (u64, u64),
        flags: u32,
    ) -> Result<u64> {
        require(flags & !SOCKET_FLAGS == 0, EINVAL)?;
        loop {
            if !self.relay().has_no_caller(listener.id) {
                let socket = self.new_remote(Kind::Tcp, flags)?;
                socket.receive_timeout.set(listener.receive_timeout.get());
                socket.send_timeout.set(listener.send_timeout.get());
                let output = Some(self.process.store.reserve(MAX_ADDRESS)?);
                let call = Call {
                    args: [socket.id.0 as i32, 0, 0],
                    output,
                    ..Call::new(Op::Accept, listener.id)
                };
                match self.open_remote(descriptor, socket, flags, call).await {
                    Ok((new, _, _)) if peer.0 == 0 => return Ok(new),
                    Ok((new, length, output)) => {
                        return self.give_address(output, length, peer).map(|()| new);
                    }
                    Err(errno) => require(errno == EAGAIN, errno)?,
                }
            }
            self.wait_for(descriptor, listener, POLLIN, 0).await?;
        }
    }

    async fn set_option(
        &self,
        descriptor: u64,
        socket: &Remote,
        [level, name, value, length]: [u64; 4],
    ) -> Result<u64> {
        let length = usize::try_from(length as i32).or(Err(EINVAL))?.min(MAX_OPTION);
        let input = self.keep(&mut Buffers::one(value, length as u64), 0, length)?;
        let [seconds, microseconds] = input.get::<[i64; 2]>(0);
        let args = [level as i32, name as i32, 0];
        self.remote(
            descriptor,
            Call { args, input: Some(input), ..Call::new(Op::SetOption, socket.id) },
        )
        .await?;
        // The waiting happens on this side.
        let milliseconds =
            seconds.saturating_mul(1000).saturating_add(microseconds.saturating_add(999) / 1000);
        let timeout = (milliseconds != 0).then_some(milliseconds.clamp(0, i32::MAX.into()) as u32);
        match (level as u32, name as u32) {
            (SOL_SOCKET, SO_RCVTIMEO_OLD) => socket.receive_timeout.set(timeout),
            (SOL_SOCKET, SO_SNDTIMEO_OLD) => socket.send_timeout.set(timeout),
            _ => {}
        }
        Ok(0)
    }

    async fn get_option(
        &self,
        descriptor: u64,
        socket: &Remote,
        [level, name, value, length]: [u64; 4],
    ) -> Result<u64> {
        let room =
            usize::try_from(self.memory().get::<i32>(length)?).or(Err(EINVAL))?.min(MAX_OPTION);
        if (level as u32, name as u32) == (SOL_SOCKET, SO_ERROR)
            && self.relay().is_stream(socket.id)
        {
            let error = self.relay().take_error(socket.id)?.map_or(0, |errno| errno.0);
            return self.give_name(first(error.as_bytes(), room), (value, length)).map(|()| 0);
        }
        let (args, output) =
            ([level as i32, name as i32, 0], Some(self.process.store.reserve(room)?));
        let (count, output) = self
            .remote(descriptor, Call { args, output, ..Call::new(Op::GetOption, socket.id) })
            .await?;
        let bytes: [u8; MAX_OPTION] = output.ok_or(EIO)?.get(0);
        self.give_name(first(&bytes, count as usize), (value, length)).map(|()| 0)
    }

    /// The `ioctl`s that return a number.
    pub async fn query(&self, descriptor: u64, socket: &Remote, request: u32) -> Result<u64> {
        let unread = self.relay().unread(socket.id);
        match (request, unread) {
            (FIONREAD, Ok(unread)) => return Ok(unread as u64),
            // The comm VM has read further than the program.
            (SIOCATMARK, Ok(1..)) => return Ok(0),
            _ => {}
        }
        let call = Call { args: [request as i32, 0, 0], ..Call::new(Op::Query, socket.id) };
        Ok(self.remote(descriptor, call).await?.0)
    }
}
