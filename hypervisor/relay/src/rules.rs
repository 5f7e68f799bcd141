//! Holds each call to the rule of the program that makes it (G5).

use crate::hosts::Hosts;
use crate::prelude::*;
use crate::{address, control, options};
use linux_raw_sys::net::*;
use linux_raw_sys::netlink::{RTM_GETADDR, RTM_GETLINK, RTM_GETROUTE};

/// Would connect on the side, so it is refused.
pub const MSG_FASTOPEN: u32 = 0x2000_0000;
const SEND_FLAGS: u32 = MSG_OOB | MSG_MORE | MSG_EOR | MSG_CONFIRM;
const RECEIVE_FLAGS: u32 = MSG_OOB | MSG_PEEK | MSG_TRUNC | MSG_ERRQUEUE;
/// How many senders a datagram server may answer at a time.
const MAX_HEARD: usize = 64;
const MAX_NETLINK_REQUEST: usize = 256;

/// The address that an extent holds.
pub fn address_in(extent: &Option<Extent>, length: usize) -> Result<SocketAddr> {
    let bytes: [u8; MAX_ADDRESS] = extent.as_ref().ok_or(EINVAL)?.get(0);
    address::parse(first(&bytes, length))
}

impl Socket {
    pub fn reaches(&self, policy: &Policy, hosts: &Hosts, peer: SocketAddr) -> bool {
        hosts.allow(policy, peer.ip(), (self.kind != Kind::Echo).then_some(peer.port()))
    }

    pub fn serves(&self, policy: &Policy) -> bool {
        self.kind != Kind::Echo && policy.allows_listen(self.port)
    }

    fn check_peer(&self, caller: &Trust, hosts: &Hosts, peer: SocketAddr) -> Result<()> {
        let answers = self.serves(&caller.policy) && self.heard.contains(&peer);
        let is_allowed = answers || self.reaches(&caller.policy, hosts, peer);
        permit!(is_allowed, "{} the peer {peer}: no rule allows it", caller.path)
    }

    /// Whether the call may go to the comm VM. Flags without a meaning there are cleared.
    pub fn check(&self, caller: &Trust, hosts: &Hosts, call: &mut Call) -> Result<()> {
        let [first_arg, second_arg, _] = call.args.map(|arg| arg as u32);
        match call.op {
            Op::Connect => self.check_connect(caller, hosts, call),
            // Another holder may make it listen, now or while the call is held up.
            Op::Accept | Op::Listen if self.kind == Kind::Tcp && !self.serves(&caller.policy) => {
                require(call.op == Op::Listen || self.phase == Phase::Listening, EINVAL)?;
                let doing = if call.op == Op::Listen { "listening" } else { "accepting" };
                refuse!("{} {doing} on port {}: no rule allows it", caller.path, self.port);
                Err(EACCES)
            }
            Op::SetOption => check_option(caller, first_arg, second_arg, call),
            Op::Send => {
                require(first_arg & MSG_FASTOPEN == 0, EOPNOTSUPP)?;
                call.args = [(first_arg & SEND_FLAGS) as i32, 0, 0];
                self.check_message(caller, hosts, call.input.as_mut().ok_or(EINVAL)?)
            }
            Op::Receive => {
                call.args = [(first_arg & RECEIVE_FLAGS) as i32, second_arg as i32, 0];
                Ok(())
            }
            _ => Ok(()),
        }
    }

    fn check_connect(&self, caller: &Trust, hosts: &Hosts, call: &Call) -> Result<()> {
        require(self.kind != Kind::Netlink, EACCES)?;
        let input = call.input.as_ref().ok_or(EINVAL)?;
        if address::family(first(&input.get::<[u8; 2]>(0), input.length()))? == AF_UNSPEC {
            return Ok(()); // It only dissolves an association.
        }
        let peer = call.named()?;
        // Resolvers sort a host's addresses by connecting to each at some port, which sends nothing.
        let mut names = hosts.names(peer.ip());
        if self.kind == Kind::Udp && names.any(|name| caller.policy.may_look_up(name)) {
            return Ok(());
        }
        self.check_peer(caller, hosts, peer)
    }

    fn check_message(&self, caller: &Trust, hosts: &Hosts, input: &mut Extent) -> Result<()> {
        let (envelope, path) = (input.get::<Envelope>(0), &caller.path);
        for message in control::walk(first(&envelope.control, envelope.control_length as usize)) {
            let control::Control { level, kind, .. } = message?;
            let is_allowed = options::may_send(level, kind);
            permit!(is_allowed, "{path} control message {kind} of level {level}")?;
        }
        let name = first(&envelope.address, envelope.address_length as usize);
        match self.kind {
            Kind::Netlink => {
                permit!(is_query(name, input), "{path} a netlink message that is not a query")
            }
            Kind::Udp | Kind::Echo => self.check_peer(caller, hosts, self.pin_destination(input)?),
            // It could have any peer by the time that the call is forwarded, so only ask for the error.
            Kind::Tcp if self.stream.is_none() => {
                self.store.allocate(ENVELOPE).map(|empty| *input = empty)
            }
            // TCP ignores the name.
            _ => Ok(()),
        }
    }

    /// Whether a datagram from `name` may reach the process.
    pub fn admits(&mut self, caller: &Trust, hosts: &Hosts, name: &[u8]) -> bool {
        if matches!(self.kind, Kind::Tcp | Kind::Netlink) || caller.policy.is_unrestricted() {
            return true;
        }
        let Ok(peer) = address::parse(name) else { return false };
        // The comm VM does not know of that peer, so it lets others through.
        if self.is_for_lookups(&caller.policy) && self.peer != Some(peer) {
            return false;
        }
        if self.reaches(&caller.policy, hosts, peer) {
            return true;
        }
        if !self.serves(&caller.policy) {
            refuse!("{} a datagram from {peer}: no rule allows it", caller.path);
            return false;
        }
        self.heard.retain(|other| *other != peer);
        self.heard.truncate(MAX_HEARD - 1);
        self.heard.push_front(peer);
        true
    }
}

fn check_option(Trust { path, policy }: &Trust, level: u32, name: u32, call: &Call) -> Result<()> {
    let value = call.input.as_ref().map_or([0; 8 + MAX_ADDRESS], |input| input.get(0));
    if let Some(group) = options::group(level, name, &value)? {
        let is_allowed = policy.allows_address(group);
        return permit!(is_allowed, "{path} the multicast group {group}: no rule allows it");
    }
    // Programs go on without an option that Linux does not know.
    let is_allowed = options::may_set(level, name);
    permit!(is_allowed, "{path} socket option {name} of level {level}").or(Err(ENOPROTOOPT))
}

/// Whether this is one netlink message to the kernel that reads links, addresses or routes.
fn is_query(name: &[u8], input: &Extent) -> bool {
    let payload: [u8; MAX_NETLINK_REQUEST] = input.get(ENVELOPE);
    let [l0, l1, l2, l3, t0, t1, ..] = payload;
    let (length, kind) = (u32::from_le_bytes([l0, l1, l2, l3]), u16::from_le_bytes([t0, t1]));
    let is_zero = |bytes: &[u8]| bytes.iter().all(|byte| *byte == 0);
    input.length() <= ENVELOPE + MAX_NETLINK_REQUEST
        && [RTM_GETLINK, RTM_GETADDR, RTM_GETROUTE].map(|it| it as u16).contains(&kind)
        && is_zero(after(&payload, length as usize))
        && is_zero(after(name, size_of::<u16>()))
}
