//! A fuzzed comm VM. It holds what it is asked to the rules, and answers anything.

use super::input::Input;
use super::program::{HOST, HOST_PORT, LISTEN_PORT, PEERS, RULES};
use crate::rig::{Link, address, envelope, failure};
use linux_raw_sys::net::{AF_INET, AF_INET6, AF_NETLINK, SOCK_DGRAM};
use postern_abi::ring::{Address, Entry, Envelope, Op, POCKET_SIZE, POCKETED};
use postern_base::errno::{EAGAIN, ECONNRESET, EINPROGRESS};
use postern_config::Policy;
use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};
use zerocopy::{FromBytes, IntoBytes};

const ENVELOPE: usize = size_of::<Envelope>();

#[derive(Default)]
pub struct Comm {
    /// Requests without an answer.
    pub open: Vec<Entry>,
    /// A socket was bound to the `listen` port, and may answer anyone.
    may_serve: bool,
    /// It was asked for the addresses of `HOST`, and may have given any.
    has_resolved: bool,
    datagram_sockets: BTreeSet<u32>,
    /// It has damaged its own ring, and may have missed requests.
    pub is_confused: bool,
}

fn peer(name: &[u8]) -> Option<(IpAddr, u16)> {
    let ([family, port], rest) = <[u16; 2]>::read_from_prefix(name).ok()?;
    let ip = match family.into() {
        AF_INET => IpAddr::from(*rest.first_chunk::<4>()?),
        AF_INET6 => IpAddr::from(*rest.get(4..)?.first_chunk::<16>()?),
        _ => return None,
    };
    Some((ip, u16::from_be(port)))
}

impl Comm {
    /// Takes and checks new requests.
    pub fn listen(&mut self, link: &Link) {
        for request in link.comm.take() {
            if !self.is_confused {
                self.check(link, &request);
            }
            self.open.push(request);
        }
    }

    fn check(&mut self, link: &Link, request: &Entry) {
        let op = Op::from_raw(request.op).filter(|op| !matches!(op, Op::Done | Op::Event));
        assert_eq!(
            (request.ready, request.result, &request.args[3..POCKETED]),
            (0, 0, &[0; 2][..])
        );
        assert!(self.open.iter().all(|other| other.tag != request.tag), "a request came twice");
        let input = link.input(request).unwrap_or_default();
        if let Some(copy) = link.empty_pocket(request).filter(|_| !input.is_empty()) {
            assert_eq!(copy, input, "the pocket and the store differ");
        }
        let [family, kind, ..] = request.args.map(|arg| arg as u32);
        let name = match op.expect("a request") {
            Op::Socket if kind == SOCK_DGRAM && family != AF_NETLINK => {
                self.datagram_sockets.insert(request.socket);
                None
            }
            Op::Close => {
                self.datagram_sockets.remove(&request.socket);
                None
            }
            Op::Bind => {
                // With no input, the request was answered by a guess before it could be read.
                self.may_serve |=
                    input.is_empty() || peer(&input).is_some_and(|it| it.1 == LISTEN_PORT);
                None
            }
            Op::Resolve => {
                assert!(input == HOST || input.is_empty(), "a lookup got past the rules");
                self.has_resolved = true;
                None
            }
            // Resolvers sort addresses so. Each datagram is still checked.
            Op::Connect if self.has_resolved && self.datagram_sockets.contains(&request.socket) => {
                None
            }
            Op::Connect => peer(&input),
            Op::Send if self.datagram_sockets.contains(&request.socket) => {
                let envelope = Envelope::read_from_prefix(&input).ok();
                envelope.and_then(|(it, _)| peer(&it.address[..it.address_length as usize]))
            }
            _ => None,
        };
        let may_be_host = |port| self.has_resolved && port == HOST_PORT;
        if let Some((ip, port)) = name.filter(|it| !self.may_serve && !may_be_host(it.1)) {
            let policy: Policy = RULES.parse().unwrap();
            assert!(policy.allows_peer(ip, Some(port)), "{ip} port {port} got past the rules");
        }
    }

    pub fn answer(&mut self, link: &Link, input: &mut Input) {
        if let Some(answer) = self.prepare_answer(link, input) {
            link.comm.submit(&answer).ok();
        }
    }

    /// Answers the latest request or another one, mostly as Linux might, but for the ring entry.
    pub fn prepare_answer(&mut self, link: &Link, input: &mut Input) -> Option<Entry> {
        let last = self.open.len().checked_sub(1)?;
        let request = self.open.remove(last - input.below(4).saturating_sub(1).min(last));
        let (name, room) = (address(input.pick(&PEERS)), request.output.length as usize);
        let payload = vec![b'c'; input.pick(&[9, 0, 5000, room]).min(room)];
        let (mut output, result) = match Op::from_raw(request.op) {
            Some(Op::Accept | Op::Name) => (name.clone(), name.len()),
            Some(Op::Read | Op::GetOption) => (payload.clone(), payload.len()),
            Some(Op::Receive) => {
                let control = [20u64, 0, 0];
                let control = &control.as_bytes()[..input.pick(&[0, 24])];
                (envelope(&name, control, &[]), payload.len().min(room.saturating_sub(ENVELOPE)))
            }
            Some(Op::Resolve) => {
                let octets = Ipv4Addr::new(10, 0, 0, 2).to_ipv6_mapped().octets();
                let records =
                    Address { octets, lifetime: 9 }.as_bytes().repeat(input.pick(&[1, 0, 40]));
                (records.clone(), records.len())
            }
            Some(Op::Send) => (vec![], (request.input.length as usize).saturating_sub(ENVELOPE)),
            Some(Op::Write) => (vec![], request.input.length as usize),
            _ => (vec![], 0),
        };
        if !output.is_empty() && input.one_in(4) {
            let index = input.below(output.len().min(64));
            output[index] = input.byte();
        }
        let error = failure(input.pick(&[EAGAIN, EINPROGRESS, ECONNRESET]));
        let result = if input.one_in(5) { error } else { input.instead_of(result as u64) as i64 };
        if output.len() <= POCKET_SIZE && input.one_in(2) {
            return Some(link.fill_pocket(&request, &output, result));
        }
        Some(link.fill_store(&request, &output, result))
    }
}
