//! The socket options and control messages that a trusted process may use.
//!
//! None of them names a route or a peer, or adds bytes to a packet. Left out on purpose: IP
//! options, IPv6 extension headers, transparent and marked sockets, filters,
//! TCP repair, Fast Open on connect, and upper-layer protocols such as kernel TLS.

use crate::address::{field, parse};
use crate::prelude::*;
use linux_raw_sys::net::*;

pub const UDP_CORK: u32 = 1;
const UDP_SEGMENT: u32 = 103;
const UDP_GRO: u32 = 104;
const UDPLITE_SEND_CSCOV: u32 = 10;
const UDPLITE_RECV_CSCOV: u32 = 11;
const SOL_TCP: u32 = 6;
pub const SOL_UDP: u32 = 17;

/// The options that may be set, each row under its level.
const SETTABLE: &[(u32, &[u32])] = &[
    // Buffers, time-outs and pace.
    (SOL_SOCKET, &[SO_RCVBUF, SO_SNDBUF, SO_RCVLOWAT, SO_RCVTIMEO_OLD, SO_SNDTIMEO_OLD]),
    (SOL_SOCKET, &[SO_MAX_PACING_RATE, SO_PRIORITY, SO_OOBINLINE]),
    (SOL_TCP, &[TCP_CONGESTION, TCP_CORK, TCP_NODELAY, TCP_NOTSENT_LOWAT, TCP_QUICKACK]),
    (SOL_TCP, &[TCP_MAXSEG, TCP_WINDOW_CLAMP]),
    (SOL_UDP, &[UDP_CORK, UDP_GRO, UDP_SEGMENT]),
    // How a connection starts, lasts and ends.
    (SOL_SOCKET, &[SO_KEEPALIVE, SO_LINGER, SO_REUSEADDR, SO_REUSEPORT]),
    (SOL_IP, &[IP_BIND_ADDRESS_NO_PORT, IP_LOCAL_PORT_RANGE]),
    (SOL_IPV6, &[IPV6_V6ONLY]),
    (SOL_TCP, &[TCP_DEFER_ACCEPT, TCP_FASTOPEN, TCP_SYNCNT, TCP_LINGER2, TCP_USER_TIMEOUT]),
    (SOL_TCP, &[TCP_KEEPCNT, TCP_KEEPIDLE, TCP_KEEPINTVL]),
    // Fields of a packet's header, and its size.
    (SOL_SOCKET, &[SO_NO_CHECK]),
    (SOL_IP, &[IP_TOS, IP_TTL, IP_MINTTL, IP_MTU_DISCOVER]),
    (SOL_IPV6, &[IPV6_TCLASS, IPV6_UNICAST_HOPS, IPV6_MINHOPCOUNT]),
    (SOL_IPV6, &[IPV6_DONTFRAG, IPV6_MTU, IPV6_MTU_DISCOVER]),
    (SOL_UDPLITE, &[UDPLITE_RECV_CSCOV, UDPLITE_SEND_CSCOV]),
    // Broadcast and multicast. Each destination is still held to the rules.
    (SOL_SOCKET, &[SO_BROADCAST]),
    (SOL_IP, &[IP_MULTICAST_ALL, IP_MULTICAST_IF, IP_MULTICAST_LOOP, IP_MULTICAST_TTL]),
    (SOL_IPV6, &[IPV6_MULTICAST_ALL, IPV6_MULTICAST_IF, IPV6_MULTICAST_LOOP, IPV6_MULTICAST_HOPS]),
    // What a receive reports.
    (SOL_SOCKET, &[SO_DEBUG, SO_PASSCRED, SO_RXQ_OVFL, SO_TIMESTAMP_OLD, SO_TIMESTAMPNS_OLD]),
    (SOL_IP, &[IP_PKTINFO, IP_RECVERR, IP_RECVORIGDSTADDR, IP_RECVTOS, IP_RECVTTL]),
    (SOL_IP, &[IP_RECVOPTS, IP_RETOPTS]),
    (SOL_IPV6, &[IPV6_RECVPKTINFO, IPV6_RECVERR, IPV6_RECVORIGDSTADDR]),
    (SOL_IPV6, &[IPV6_RECVTCLASS, IPV6_RECVHOPLIMIT]),
];

/// Whether `setsockopt` may set this.
pub fn may_set(level: u32, name: u32) -> bool {
    SETTABLE.iter().any(|(row_level, names)| *row_level == level && names.contains(&name))
}

/// The multicast group that an option joins or leaves, from the start of its value. Linux reads
/// it in the same place, and refuses a value that is too short.
pub fn group(level: u32, name: u32, value: &[u8; 8 + MAX_ADDRESS]) -> Result<Option<IpAddr>> {
    let after_index = after(value, size_of::<u64>());
    Ok(Some(match (level, name) {
        (SOL_IP, IP_ADD_MEMBERSHIP | IP_DROP_MEMBERSHIP) => field::<4>(value, 0)?.into(),
        (SOL_IPV6, IPV6_ADD_MEMBERSHIP | IPV6_DROP_MEMBERSHIP) => field::<16>(value, 0)?.into(),
        (SOL_IP | SOL_IPV6, MCAST_JOIN_GROUP | MCAST_LEAVE_GROUP) => parse(after_index)?.ip(),
        _ => return Ok(None),
    }))
}

/// Whether `sendmsg` may carry this control message.
pub fn may_send(level: u32, kind: u32) -> bool {
    matches!(
        (level, kind),
        (SOL_IP, IP_TOS | IP_TTL | IP_PKTINFO)
            | (SOL_IPV6, IPV6_TCLASS | IPV6_HOPLIMIT | IPV6_DONTFRAG | IPV6_PKTINFO)
            | (SOL_UDP, UDP_SEGMENT)
    )
}

/// Whether `recvmsg` may return this control message: the comm VM has no descriptors or
/// credentials to pass on.
pub fn may_receive(level: u32, kind: u32) -> bool {
    level != SOL_SOCKET || matches!(kind, SO_RXQ_OVFL | SO_TIMESTAMP_OLD | SO_TIMESTAMPNS_OLD)
}
