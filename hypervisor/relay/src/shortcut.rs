//! Calls that end in the hypervisor, unseen by the comm VM.
//!
//! Some belong to lookups, and some to `datagram`. The others would find a socket that is not ready: the compute kernel
//! can wake a program at will, and could otherwise spell a secret in the count of its retries.

use crate::address;
use crate::prelude::*;
use crate::stream::Stream;
use linux_raw_sys::general::{POLLERR, POLLHUP, POLLIN, POLLOUT};
use linux_raw_sys::ioctl::FIONREAD;
use linux_raw_sys::net::{SO_ERROR, SOL_SOCKET};
use postern_config::is_forwarder;

/// Makes `bytes` the output of a call, and returns how many fit.
fn give(call: &mut Call, bytes: &[u8]) -> Result<Option<u64>> {
    let output = call.output.as_mut().ok_or(EINVAL)?;
    let bytes = first(bytes, output.length());
    output.back(bytes.len())?;
    output.write(0, bytes);
    Ok(Some(bytes.len() as u64))
}

impl Socket {
    /// Whether its peer is the forwarder, as the hypervisor plays it for this policy.
    pub fn is_for_lookups(&self, policy: &Policy) -> bool {
        self.peer.is_some_and(is_forwarder) && policy.has_hosts()
    }

    /// Whether the comm VM's last word is that a call that needs `event` would block.
    fn would_block(&self, event: u32) -> bool {
        let can_wait = self.kind != Kind::Tcp || self.phase == Phase::Connecting;
        let is_ready =
            self.datagram_readiness(self.windows.send) & (event | POLLERR | POLLHUP) != 0;
        can_wait && !is_ready && self.stream.is_none()
    }

    /// Connects to the hypervisor's forwarder, unless the call is for another peer, or a rule
    /// lets it reach the real one. The comm VM's socket stays as it is.
    fn connect_for_lookups(&mut self, policy: &Policy, call: &Call) -> Option<u64> {
        let peer = call.named().ok().filter(|it| is_forwarder(*it))?;
        if !policy.has_hosts() || policy.allows_peer(peer.ip(), Some(peer.port())) {
            return None;
        }
        match self.kind {
            Kind::Udp => {}
            Kind::Tcp
                if self.phase == Phase::Open && self.connects == 0 && self.stream.is_none() =>
            {
                self.stream = Some(Stream::local());
            }
            _ => return None,
        }
        (self.peer, self.peer_name) = (Some(peer), call.input.as_ref()?.get(0));
        Some(0)
    }
}

impl Relay {
    /// Returns the result of a call that needs no request. Any other must go to [`Self::save`].
    pub fn shortcut(&mut self, caller: &Trust, call: &mut Call) -> Result<Option<u64>> {
        let result = match self.foresee(caller, call) {
            Ok(None) if call.op == Op::Send => self.send_behind(caller, call),
            result => result,
        };
        self.update(call.socket, None, false);
        self.flush();
        result
    }

    /// As [`Self::shortcut`], for a `Receive` of a datagram that is at hand. The rules have admitted it.
    pub fn receive_at_hand(&mut self, caller: &Trust, call: &mut Call) -> Result<Option<u64>> {
        let error = self.socket(call.socket)?.datagrams.error.take();
        let result = error.map_or_else(|| self.take_datagram(caller, call), Err);
        self.update(call.socket, None, false);
        self.flush();
        result
    }

    fn foresee(&mut self, caller: &Trust, call: &mut Call) -> Result<Option<u64>> {
        let socket = self.socket(call.socket)?;
        let is_connecting = socket.kind == Kind::Tcp && socket.would_block(POLLOUT);
        match (call.op, call.args.map(|arg| arg as u32)) {
            (Op::Connect, _) if is_connecting && call.named().is_ok() => Err(EALREADY),
            (Op::Connect, _) => Ok(socket.connect_for_lookups(&caller.policy, call)),
            (Op::Name, [1, ..]) if is_connecting => Err(ENOTCONN),
            (Op::Name, [1, ..]) if socket.is_for_lookups(&caller.policy) => {
                give(call, address::trim(&socket.peer_name))
            }
            (Op::GetOption, [SOL_SOCKET, SO_ERROR, _]) if is_connecting => {
                give(call, &0i32.to_le_bytes())
            }
            (Op::GetOption, [SOL_SOCKET, SO_ERROR, _]) => {
                socket.datagrams.error.take().map_or(Ok(None), |it| give(call, &it.0.to_le_bytes()))
            }
            (Op::Send, _) if socket.datagrams.error.is_some() => {
                socket.datagrams.error.take().map_or(Ok(None), Err)
            }
            (Op::Query, [FIONREAD, ..]) => Ok(match socket.datagrams.inbox.front() {
                Some((reply, _)) => Some((reply.length() - ENVELOPE) as u64),
                None => (socket.kind == Kind::Udp && socket.would_block(POLLIN)).then_some(0),
            }),
            (Op::Receive, _) if socket.would_block(POLLIN) => Err(EAGAIN),
            (Op::Send, _) if socket.would_block(POLLOUT) => Err(EAGAIN),
            (Op::Send, _) if socket.kind == Kind::Udp && caller.policy.has_hosts() => {
                let input = call.input.as_mut().ok_or(EINVAL)?;
                let is_taken = is_forwarder(socket.pin_destination(input)?)
                    && self.ask_by_datagram(caller, call.socket, input)?;
                Ok(is_taken.then_some(input.length().saturating_sub(ENVELOPE) as u64))
            }
            _ => Ok(None),
        }
    }
}
