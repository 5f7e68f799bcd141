//! The socket options and control messages that a trusted process may use.
//!
//! None of them names a route or a peer, or adds bytes to a packet. Left out on purpose: IP
//! options, IPv6 extension headers, joining multicast groups, transparent and marked sockets,
//! filters, TCP repair, Fast Open on connect, and upper-layer protocols such as kernel TLS.

use linux_raw_sys::net::*;

pub const UDP_CORK: u32 = 1;
const UDP_SEGMENT: u32 = 103;
const UDP_GRO: u32 = 104;
const UDPLITE_SEND_CSCOV: u32 = 10;
const UDPLITE_RECV_CSCOV: u32 = 11;
const SOL_TCP: u32 = 6;
pub const SOL_UDP: u32 = 17;

/// Whether `setsockopt` may set this.
pub fn may_set(level: u32, name: u32) -> bool {
    let allowed: &[u32] = match level {
        SOL_SOCKET => &[
            SO_BROADCAST,
            SO_DEBUG,
            SO_KEEPALIVE,
            SO_LINGER,
            SO_MAX_PACING_RATE,
            SO_NO_CHECK,
            SO_OOBINLINE,
            SO_PASSCRED,
            SO_PRIORITY,
            SO_RCVBUF,
            SO_RCVLOWAT,
            SO_RCVTIMEO_OLD,
            SO_REUSEADDR,
            SO_REUSEPORT,
            SO_RXQ_OVFL,
            SO_SNDBUF,
            SO_SNDTIMEO_OLD,
            SO_TIMESTAMP_OLD,
        ],
        SOL_IP => &[
            IP_BIND_ADDRESS_NO_PORT,
            IP_LOCAL_PORT_RANGE,
            IP_MINTTL,
            IP_MTU_DISCOVER,
            IP_MULTICAST_LOOP,
            IP_MULTICAST_TTL,
            IP_PKTINFO,
            IP_RECVERR,
            IP_RECVOPTS,
            IP_RECVORIGDSTADDR,
            IP_RECVTOS,
            IP_RECVTTL,
            IP_RETOPTS,
            IP_TOS,
            IP_TTL,
        ],
        SOL_IPV6 => &[
            IPV6_DONTFRAG,
            IPV6_MINHOPCOUNT,
            IPV6_MTU,
            IPV6_MTU_DISCOVER,
            IPV6_MULTICAST_HOPS,
            IPV6_MULTICAST_LOOP,
            IPV6_RECVERR,
            IPV6_RECVHOPLIMIT,
            IPV6_RECVORIGDSTADDR,
            IPV6_RECVPKTINFO,
            IPV6_RECVTCLASS,
            IPV6_TCLASS,
            IPV6_UNICAST_HOPS,
            IPV6_V6ONLY,
        ],
        SOL_TCP => &[
            TCP_CONGESTION,
            TCP_CORK,
            TCP_DEFER_ACCEPT,
            TCP_FASTOPEN,
            TCP_KEEPCNT,
            TCP_KEEPIDLE,
            TCP_KEEPINTVL,
            TCP_LINGER2,
            TCP_MAXSEG,
            TCP_NODELAY,
            TCP_NOTSENT_LOWAT,
            TCP_QUICKACK,
            TCP_SYNCNT,
            TCP_USER_TIMEOUT,
            TCP_WINDOW_CLAMP,
        ],
        SOL_UDP => &[UDP_CORK, UDP_GRO, UDP_SEGMENT],
        SOL_UDPLITE => &[UDPLITE_RECV_CSCOV, UDPLITE_SEND_CSCOV],
        _ => &[],
    };
    allowed.contains(&name)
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
    level != SOL_SOCKET || kind == SO_RXQ_OVFL || kind == SO_TIMESTAMP_OLD
}
