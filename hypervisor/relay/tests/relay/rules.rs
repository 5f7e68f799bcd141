//! Rules (G5), on each way of naming a peer or hearing from one.

use crate::*;
use linux_raw_sys::net::*;
use linux_raw_sys::netlink::{RTM_GETLINK, RTM_NEWROUTE};
use postern_abi::ring::Envelope;
use postern_base::errno::*;
use postern_relay::MSG_FASTOPEN;
use zerocopy::{FromBytes, IntoBytes};

const STRANGER: &str = "192.0.2.1:4000";

fn hears(bench: &Bench, socket: SocketId, name: &[u8], flags: u32) -> bool {
    let envelope = Envelope::read_from_bytes(&envelope(name, &[], &[])).unwrap();
    bench.link.relay().admit(&bench.trust, socket, &envelope, flags)
}

fn bound(bench: &Bench, kind: Kind, port: u16) -> SocketId {
    let socket = bench.socket(kind);
    bench.call(bench.with_input(Op::Bind, socket, &address(&format!("0.0.0.0:{port}")))).unwrap();
    socket
}

#[test]
fn a_peer_is_checked_in_connect_send_and_receive() {
    for (peer, is_allowed) in [
        ("10.1.2.3:80", true),
        ("[::ffff:10.1.2.3]:81", true),
        ("[2001:db8::1]:443", true),
        ("127.0.0.1:53", true),
        ("10.1.2.3:82", false),
        ("11.0.0.1:80", false),
        ("[::ffff:11.0.0.1]:80", false),
        ("[::10.1.2.3]:80", false),
        ("[2001:db8::2]:443", false),
        ("10.1.2.3:53", false),
        ("0.0.0.0:80", false),
    ] {
        let bench = Bench::new("10.0.0.0/8:80-81,[2001:db8::1]:443,dns");
        let (tcp, udp, name) = (bench.socket(Kind::Tcp), bench.socket(Kind::Udp), address(peer));
        let connect = |socket| bench.with_input(Op::Connect, socket, &name);
        for call in [connect(tcp), connect(udp), bench.datagram(udp, peer)] {
            assert_eq!(bench.save(call).err(), (!is_allowed).then_some(EACCES), "{peer}");
        }
        assert_eq!(hears(&bench, udp, &name, 0), is_allowed, "{peer}");
    }
}

#[test]
fn an_address_that_linux_might_read_otherwise_is_refused() {
    let bench = Bench::new(PEER);
    let (socket, whole) = (bench.socket(Kind::Udp), address(PEER));
    let send =
        |name: &[u8]| bench.call(bench.with_input(Op::Send, socket, &envelope(name, &[], &[])));
    let unspecified = [&[0, 0], &whole[2..]].concat();
    assert_eq!(
        [&whole[..], &whole[..8], &unspecified].map(send),
        [Ok(0), Err(EINVAL), Err(EAFNOSUPPORT)]
    );
    assert!(!hears(&bench, socket, &[], 0) && !hears(&bench, socket, &unspecified, 0));
}

#[test]
fn echo_needs_a_rule_for_any_port() {
    for (rules, expected) in [("10.0.0.1:any", Ok(0)), ("10.0.0.1:80,listen:any", Err(EACCES))] {
        let bench = Bench::new(rules);
        let socket = bench.socket(Kind::Echo);
        assert_eq!(hears(&bench, socket, &address(PEER), 0), expected.is_ok());
        assert_eq!(bench.call(bench.datagram(socket, PEER)), expected);
    }
}

#[test]
fn listening_needs_the_rule_for_the_bound_port() {
    let bench = Bench::new("listen:8080");
    let listen = |socket| bench.call(Call::new(Op::Listen, socket));
    assert_eq!(listen(bound(&bench, Kind::Tcp, 8080)), Ok(0));
    assert_eq!(listen(bound(&bench, Kind::Tcp, 8081)), Err(EACCES));
    // After a failed bind, Linux would choose a port.
    let socket = bench.socket(Kind::Tcp);
    let bind = bench.with_input(Op::Bind, socket, &address("0.0.0.0:8080"));
    assert_eq!(bench.exchange(bind, &[], -1).err(), Some(EPERM));
    assert_eq!(listen(socket), Err(EACCES));
}

#[test]
fn a_datagram_server_answers_only_those_it_has_heard() {
    let bench = Bench::new("listen:8080");
    let (server, other) = (bound(&bench, Kind::Udp, 8080), bound(&bench, Kind::Udp, 8081));
    assert_eq!(bench.call(bench.datagram(server, STRANGER)), Err(EACCES));
    assert!(hears(&bench, server, &address(STRANGER), 0));
    assert!(!hears(&bench, other, &address(STRANGER), 0));
    assert_eq!(bench.call(bench.datagram(server, STRANGER)), Ok(0));
    assert_eq!(bench.call(bench.datagram(server, "192.0.2.1:4001")), Err(EACCES));
    assert_eq!(bench.call(bench.datagram(other, STRANGER)), Err(EACCES));
}

#[test]
fn a_refused_datagram_that_was_only_peeked_at_is_thrown_away() {
    let bench = Bench::new(PEER);
    let socket = bench.socket(Kind::Udp);
    assert!(hears(&bench, socket, &address(PEER), MSG_PEEK));
    assert_eq!(bench.link.comm.take(), []);
    assert!(!hears(&bench, socket, &address(STRANGER), MSG_PEEK));
    let request = bench.link.comm.take_one();
    assert_eq!((request.op, request.args[0]), (Op::Receive as u16, 0));
}

#[test]
fn an_heir_is_held_to_its_own_rule() {
    let bench = Bench::new("10.0.0.1:80,listen:8080");
    let (client, listener) = (bound(&bench, Kind::Tcp, 8080), bound(&bench, Kind::Tcp, 8080));
    let (unconnected, udp) = (bench.socket(Kind::Tcp), bench.socket(Kind::Udp));
    bench.call(Call::new(Op::Listen, listener)).unwrap();
    for socket in [udp, client] {
        bench.call(bench.with_input(Op::Connect, socket, &address(PEER))).unwrap();
    }
    let inherits = |rules| {
        let heir = trust(rules);
        let suits = |socket| bench.link.relay().suits(socket, &heir.policy);
        let send = bench.with_input(Op::Send, udp, &envelope(&[], &[], b"no name"));
        let may_send = bench.link.relay().save(&heir, send).is_ok();
        [suits(client), suits(listener), suits(unconnected), may_send]
    };
    assert_eq!(inherits(PEER), [true, false, false, true]);
    assert_eq!(inherits("listen:8080"), [false, true, false, false]);
}

#[test]
fn options_flags_and_control_messages_are_allow_lists() {
    let bench = Bench::new(PEER);
    let socket = bench.socket(Kind::Udp);
    let set = |(level, name): (u32, u32)| {
        bench
            .call(Call { args: [level as i32, name as i32, 0], ..Call::new(Op::SetOption, socket) })
    };
    let send = |flags: u32, control: &[u32]| {
        let message = envelope(&address(PEER), control.as_bytes(), &[]);
        let call =
            Call { args: [flags as i32, 0, 0], ..bench.with_input(Op::Send, socket, &message) };
        bench.forward(call).map(|(_, request)| request.args[0] as u32)
    };
    let tos = [20, 0, SOL_IP, IP_TOS, 0, 0];
    assert_eq!((set((SOL_IP, IP_TOS)), send(0, &tos)), (Ok(0), Ok(0)));
    for (level, name) in [
        (SOL_IP, IP_OPTIONS),
        (SOL_IP, IP_TRANSPARENT),
        (SOL_IPV6, IPV6_RTHDR),
        (SOL_IPV6, IPV6_DSTOPTS),
        (SOL_SOCKET, SO_MARK),
        (SOL_SOCKET, SO_BINDTODEVICE),
        (IPPROTO_TCP as u32, TCP_REPAIR),
        (IPPROTO_TCP as u32, TCP_FASTOPEN_CONNECT),
    ] {
        assert_eq!(set((level, name)), Err(ENOPROTOOPT));
        assert_eq!(send(0, &[tos, [20, 0, level, name, 0, 0]].concat()), Err(EACCES));
    }
    assert_eq!(send(0, &[20, 0, SOL_IP, IP_RETOPTS, 0]), Err(EACCES));
    assert_eq!(send(0, &[8, 0, SOL_IP, IP_TOS]), Err(EINVAL));
    assert_eq!(send(MSG_FASTOPEN, &[]), Err(EOPNOTSUPP));
    assert_eq!(send(MSG_MORE | MSG_DONTROUTE, &[]), Ok(MSG_MORE));
}

#[test]
fn raw_and_packet_sockets_are_refused() {
    let kind = |family, kind| Kind::of(&trust("any:any"), family, kind, 0);
    assert_eq!(kind(AF_INET, SOCK_DGRAM), Ok(Kind::Udp));
    for (family, socket) in [(AF_INET, SOCK_RAW), (AF_INET6, SOCK_RAW), (AF_PACKET, SOCK_DGRAM)] {
        assert_eq!(kind(family, socket), Err(EACCES));
    }
}

#[test]
fn netlink_carries_one_query_to_the_kernel() {
    let bench = Bench::new("dns");
    let socket = bench.socket(Kind::Netlink);
    let send = |port: u32, words: &[u32]| {
        let message = envelope([AF_NETLINK, port, 0].as_bytes(), &[], words.as_bytes());
        bench.call(bench.with_input(Op::Send, socket, &message))
    };
    let (query, change) = ([16, RTM_GETLINK as u32, 0, 0], [16, RTM_NEWROUTE as u32, 0, 0]);
    assert_eq!(send(0, &query), Ok(0));
    assert_eq!(
        [send(0, &change), send(0, &[query, change].concat()), send(1, &query)],
        [Err(EACCES); 3]
    );
}

#[test]
fn a_multicast_group_is_joined_only_if_a_rule_names_it() {
    let (ipv4, ipv6) = (address("239.1.2.3:0"), address("[ff02::fb]:0"));
    let indexed = |name: &[u8]| [&[0; 8], name].concat();
    for (level, name, value) in [
        (SOL_IP, IP_ADD_MEMBERSHIP, ipv4[4..].to_vec()),
        (SOL_IP, MCAST_JOIN_GROUP, indexed(&ipv4)),
        (SOL_IPV6, IPV6_ADD_MEMBERSHIP, ipv6[8..].to_vec()),
        (SOL_IPV6, MCAST_JOIN_GROUP, indexed(&ipv6)),
    ] {
        let join = |rules| {
            let bench = Bench::new(rules);
            let call = bench.with_input(Op::SetOption, bench.socket(Kind::Udp), &value);
            bench.call(Call { args: [level as i32, name as i32, 0], ..call })
        };
        assert_eq!(join("239.1.2.3:5353,[ff02::fb]:5353"), Ok(0));
        assert_eq!(join("239.1.2.4:5353,[ff02::fc]:5353,listen:any,dns"), Err(EACCES));
    }
}
