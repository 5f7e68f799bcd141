//! `AF_UNIX` sockets, which stay in the compute kernel.

use super::message::{Header, Message, Received};
use crate::buffers::Buffers;
use crate::calls::local::{MAX_BUFFER, MAX_SOCKADDR};
use crate::calls::path::Path;
use crate::calls::shapes;
use crate::lane::{Area, forged};
use crate::thread::Thread;
use linux_raw_sys::general::{
    __NR_bind, __NR_connect, __NR_getsockopt, __NR_recvmsg, __NR_sendmsg,
};
use linux_raw_sys::net::*;
use postern_base::errno::*;
use postern_base::frame::{after, first};
use postern_relay::control;
use zerocopy::FromBytes;

/// Room for Linux's limit of 253 descriptors, and more.
const MAX_CONTROL: usize = 4096;
const SCM_PIDFD: u32 = 4;
/// What Linux can say of a message.
const RECEIVED_FLAGS: u32 =
    MSG_OOB | MSG_TRUNC | MSG_CTRUNC | MSG_EOR | MSG_ERRQUEUE | MSG_CMSG_CLOEXEC;

impl Thread {
    pub(super) async fn unix_call(&self, number: u32, args: [u64; 6]) -> Result<u64> {
        let [_, second, third, ..] = args;
        if number == __NR_connect || number == __NR_bind {
            self.may_name((second, third as u32 as usize), number == __NR_bind)?;
        }
        // Its value is a new descriptor, which the hypervisor's table would lack.
        if number == __NR_getsockopt
            && [second, third].map(|it| it as u32) == [SOL_SOCKET, SO_PEERPIDFD]
        {
            return Err(Errno(linux_raw_sys::errno::ENOPROTOOPT));
        }
        let (shape, returns) = shapes::of(number, 0).ok_or(ENOSYS)?;
        self.local(number, args, shape, returns).await
    }

    /// A socket feeds a program as a file does, so the manifest's list covers its name too.
    fn may_name(&self, (address, length): (u64, usize), binds: bool) -> Result<()> {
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
            name_length: name.length as u32,
            vector: self.lane.keep(&data)?.address,
            vector_length: 1,
            control: address(control),
            control_length: control.length as u64,
            ..Header::default()
        })
    }

    pub(super) async fn send_unix(
        &self,
        descriptor: u64,
        message: Message,
        flags: u32,
    ) -> Result<u64> {
        require(message.control.1 <= MAX_CONTROL, ENOBUFS)?;
        if message.name.1 != 0 {
            self.may_name(message.name, false)?;
        }
        let lend = |(address, length): (u64, usize)| {
            Buffers::one(address, length as u64).lend(&self.memory(), &self.lane, length)
        };
        let send = async |address, length, done| {
            let control = lend(if done == 0 { message.control } else { (0, 0) })?;
            let header = self.lend_header(lend(message.name)?, [address, length], control)?;
            self.lane.call(__NR_sendmsg, &[descriptor, header.address, flags.into()], length).await
        };
        self.write_in_pieces(descriptor, message.buffers, send).await
    }

    pub(super) async fn receive_unix(
        &self,
        descriptor: u64,
        mut message: Message,
        flags: u32,
    ) -> Result<Received> {
        let data = self.lane.reserve(message.buffers.remaining.min(MAX_BUFFER))?;
        let name = self.lane.reserve(if message.name.0 == 0 { 0 } else { MAX_SOCKADDR })?;
        let control = self.lane.reserve(message.control.1.min(MAX_CONTROL))?;
        let header = self.lend_header(name, [data.address, data.length as u64], control)?;
        let most = if flags & MSG_TRUNC == 0 { data.length as u64 } else { i32::MAX as u64 };
        let count =
            self.lane.call(__NR_recvmsg, &[descriptor, header.address, flags.into()], most).await?;
        let closes = flags & MSG_CMSG_CLOEXEC != 0;
        let Header { name_length, control_length, flags, .. } = self.lane.get(header, 0);
        if name_length as usize > MAX_SOCKADDR || control_length > control.length as u64 {
            return Err(forged("a message's lengths"));
        }
        let controls = self.lane.copy(control, control_length as usize)?;
        self.add_passed_descriptors(&controls, closes)?;
        self.memory().write(message.control.0, &controls)?;
        let whole_name: [u8; MAX_SOCKADDR] = self.lane.get(name, 0);
        self.memory()
            .write(message.name.0, first(&whole_name, message.name.1.min(name_length as usize)))?;
        let fill = |it: &mut Buffers| it.fill(&mut self.memory(), &self.lane, data, count as usize);
        self.with_pages(&mut message.buffers, fill).await?;
        Ok(Received { count, name_length, control_length, flags: flags & RECEIVED_FLAGS })
    }

    fn add_passed_descriptors(&self, controls: &[u8], closes: bool) -> Result<()> {
        for message in control::walk(controls) {
            let message = message.map_err(|_| forged("a control message"))?;
            if message.level == SOL_SOCKET && matches!(message.kind, SCM_RIGHTS | SCM_PIDFD) {
                let list =
                    <[[u8; 4]]>::ref_from_bytes(message.data).ok().filter(|it| !it.is_empty());
                for descriptor in list.ok_or_else(|| forged("a list of descriptors"))? {
                    self.add_received(
                        u32::from_le_bytes(*descriptor),
                        closes || message.kind == SCM_PIDFD,
                    )?;
                }
            }
        }
        Ok(())
    }
}
