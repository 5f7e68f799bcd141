//! `AF_UNIX` sockets, which stay in the compute kernel.

use super::message::{Header, Message, Received};
use super::passing::descriptors_in;
use crate::calls::local::{MAX_BUFFER, MAX_SOCKADDR};
use crate::prelude::*;
use linux_raw_sys::net::*;
use postern_relay::control::{self, Control};

/// Room for Linux's limit of 253 descriptors, and more.
const MAX_CONTROL: usize = 4096;
/// More than Linux puts in one datagram.
const MAX_MESSAGE: usize = 8 << 20;
const SCM_PIDFD: u32 = 4;
/// What Linux can say of a message.
const RECEIVED_FLAGS: u32 =
    MSG_OOB | MSG_TRUNC | MSG_CTRUNC | MSG_EOR | MSG_ERRQUEUE | MSG_CMSG_CLOEXEC;

impl Thread {
    pub(super) async fn unix_call(&self, number: u32, args: [u64; 6]) -> Result<u64> {
        let [socket, second, third, ..] = args;
        if number == __NR_connect || number == __NR_bind {
            self.may_name((second, uint(third) as usize), number == __NR_bind)?;
        }
        // Its value is a new descriptor, which the hypervisor's table would lack.
        let is_pidfd = (uint(second), uint(third)) == (SOL_SOCKET, SO_PEERPIDFD);
        require(number != __NR_getsockopt || !is_pidfd, ENOPROTOOPT)?;
        let result = self.call_by_shape(number, args).await?;
        match number {
            __NR_connect => self.descriptors().set_named(socket),
            __NR_accept4 => self.descriptors().set_named(result),
            _ => {}
        }
        Ok(result)
    }

    /// A socket feeds a program as a file does, so the manifest's list covers its name too.
    fn may_name(&self, (address, length): Span, binds: bool) -> Result<()> {
        let mut name = [0; MAX_SOCKADDR];
        self.memory().read(address, name.get_mut(..length).ok_or(EINVAL)?)?;
        let path = after(&name, size_of::<u16>()).split(|byte| *byte == 0).next();
        self.may_use_socket(Path::new(path.unwrap_or_default()), binds)
    }

    /// Lays out a `msghdr` for the twin.
    fn lend_header(&self, name: Area, data: [u64; 2], control: Area) -> Result<Area> {
        let address = |area: Area| if area.length == 0 { 0 } else { area.address };
        self.lane.keep(&Header {
            name: address(name),
            name_length: bounded(name.length),
            vector: self.lane.keep(&data)?.address,
            vector_length: 1,
            control: address(control),
            control_length: control.length as u64,
            ..Header::default()
        })
    }

    pub async fn send_unix(&self, message: Message) -> Result<u64> {
        let Message { descriptor, flags, .. } = message;
        require(message.control.1 <= MAX_CONTROL, ENOBUFS)?;
        if message.name.1 != 0 {
            self.may_name(message.name, false)?;
        }
        let send = async |address, length, done| {
            let control = self.lend_span(if done == 0 { message.control } else { (0, 0) })?;
            let name = self.lend_span(message.name)?;
            let header = self.lend_header(name, [address, length], control)?;
            self.lane.call(__NR_sendmsg, &[descriptor, header.address, flags.into()], length).await
        };
        let send_whole = async |room: u64| {
            let (mut buffers, total) = (message.buffers, message.buffers.remaining);
            for done in (0..total).step_by(MAX_BUFFER) {
                let length = buffers.remaining.min(MAX_BUFFER);
                let lend = |it: &mut Buffers| it.lend(&self.memory(), &self.lane, length);
                let from = self.with_pages(&mut buffers, lend).await?.address;
                self.copy_in_twin(room + done as u64, from, length).await?;
            }
            send(room, total as u64, 0).await
        };
        let send_all = async {
            if message.buffers.remaining <= MAX_BUFFER || self.is_stream(descriptor).await? {
                return self.write_in_pieces(descriptor, message.buffers, &send).await;
            }
            require(message.buffers.remaining <= MAX_MESSAGE, EMSGSIZE)?;
            self.with_room(send_whole).await
        };
        self.pass(&message, send_all).await
    }

    async fn is_stream(&self, descriptor: u64) -> Result<bool> {
        let (value, length) = (self.lane.keep(&0u32)?, self.lane.keep(&(u32::BITS / 8))?);
        let args = [descriptor, SOL_SOCKET.into(), SO_TYPE.into(), value.address, length.address];
        self.lane.step(__NR_getsockopt, &args, 0).await?;
        Ok(self.lane.get::<u32>(value, 0) == SOCK_STREAM)
    }

    /// Copies between the lane and the twin's room. A short copy would leave other bytes in a message.
    async fn copy_in_twin(&self, to: u64, from: u64, length: usize) -> Result<()> {
        let vector = |address| self.lane.keep(&[address, length as u64]).map(|it| it.address);
        let args = [self.id.get().into(), vector(to)?, 1, vector(from)?, 1];
        let count = self.lane.step(__NR_process_vm_readv, &args, length as u64).await?;
        require(count == length as u64, EIO)
    }

    /// Gives `action` the address of room in the twin, for a message that the lane cannot hold.
    async fn with_room<T>(&self, action: impl AsyncFnOnce(u64) -> Result<T>) -> Result<T> {
        let (rights, flags) = (PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE);
        let args = [0, MAX_MESSAGE as u64, rights.into(), flags.into(), u64::MAX];
        let room = self.lane.step(__NR_mmap, &args, ANY).await?;
        let result = action(room).await;
        self.lane.step(__NR_munmap, &[room, MAX_MESSAGE as u64], 0).await.ok();
        result
    }

    pub async fn receive_unix(&self, message: Message) -> Result<Received> {
        if message.buffers.remaining <= MAX_BUFFER {
            return self.receive_through(None, message).await;
        }
        self.with_room(async |room| self.receive_through(Some(room), message).await).await
    }

    /// Receives into the twin's `room`, or else into the lane.
    async fn receive_through(&self, room: Option<u64>, mut message: Message) -> Result<Received> {
        let Message { descriptor, flags, .. } = message;
        let length = message.buffers.remaining.min(MAX_MESSAGE);
        let data = self.lane.reserve(length.min(MAX_BUFFER))?;
        let name = self.lane.reserve(if message.name.0 == 0 { 0 } else { MAX_SOCKADDR })?;
        let control = self.lane.reserve(message.control.1.min(MAX_CONTROL))?;
        let header =
            self.lend_header(name, [room.unwrap_or(data.address), length as u64], control)?;
        let most = if flags & MSG_TRUNC == 0 { length as u64 } else { i32::MAX as u64 };
        let count =
            self.lane.call(__NR_recvmsg, &[descriptor, header.address, flags.into()], most).await?;
        let (closes, is_peek) = (flags & MSG_CMSG_CLOEXEC != 0, flags & MSG_PEEK != 0);
        let Header { name_length, control_length, flags, .. } = self.lane.get(header, 0);
        let fits = name_length as usize <= MAX_SOCKADDR && control_length <= control.length as u64;
        require_possible(fits, "a message's lengths")?;
        let controls = self.lane.copy(control, to_usize(control_length))?;
        let passed = self.add_passed_descriptors(&controls, closes)?;
        self.memory().write(message.control.0, &controls)?;
        drop(controls);
        let whole_name: [u8; MAX_SOCKADDR] = self.lane.get(name, 0);
        self.memory()
            .write(message.name.0, first(&whole_name, message.name.1.min(name_length as usize)))?;
        let length = length.min(to_usize(count));
        for done in (0..length).step_by(MAX_BUFFER) {
            let length = (length - done).min(MAX_BUFFER);
            if let Some(room) = room {
                let to = self.lane.reserve(length)?.address;
                self.copy_in_twin(to, room + done as u64, length).await?;
            }
            self.copy_in(&mut message.buffers, data, length).await?;
        }
        for descriptor in passed {
            self.claim(descriptor.into(), is_peek).await?;
        }
        Ok(Received { count, name_length, control_length, flags: flags & RECEIVED_FLAGS })
    }

    /// Records the new descriptors in control messages, and returns them.
    fn add_passed_descriptors(&self, controls: &[u8], closes: bool) -> Result<Vec<u32>> {
        let mut passed = Vec::new();
        for message in control::walk(controls) {
            let Control { level, kind, data, .. } =
                message.map_err(|_| forged("a control message"))?;
            if level == SOL_SOCKET && matches!(kind, SCM_RIGHTS | SCM_PIDFD) {
                let is_list = !data.is_empty() && data.len() % size_of::<u32>() == 0;
                require_possible(is_list, "a list of descriptors")?;
                for descriptor in descriptors_in(data) {
                    self.add_received(descriptor, closes || kind == SCM_PIDFD)?;
                    passed.push(descriptor);
                }
            }
        }
        Ok(passed)
    }
}
