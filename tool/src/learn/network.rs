//! What a program did with Internet sockets, and the rules that allow just that.

use super::dns::{self, Answer};
use super::trace::{self, Call};
use postern_config::{Host, Rule};
use std::collections::{BTreeSet, HashMap};
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

const DNS_PORT: u16 = 53;

/// The use of the network by one or more runs.
#[derive(Default)]
pub struct Traffic {
    /// ICMP echo has no port.
    peers: BTreeSet<(IpAddr, Option<u16>)>,
    /// Each name that the system's resolver was asked for, with each address that it gave.
    found: BTreeSet<(String, IpAddr)>,
    has_asked: bool,
    /// Port 0 is one that Linux chose.
    listens: BTreeSet<u16>,
    has_raw_socket: bool,
    pub sent: u64,
}

/// The Internet sockets of all processes, by the name that `/proc` gives them.
pub struct Sockets {
    known: HashMap<PathBuf, Socket>,
    /// Under Postern, the comm VM's forwarder takes their place.
    resolvers: Vec<IpAddr>,
}

#[derive(Clone, Copy)]
struct Socket {
    kind: Kind,
    peer: Option<SocketAddr>,
    port: u16,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Stream,
    Datagram,
    Echo,
}

impl Sockets {
    /// Takes the text of /etc/resolv.conf.
    pub fn new(resolv_conf: &str) -> Self {
        let servers = resolv_conf.lines().filter_map(|line| line.strip_prefix("nameserver"));
        let servers = servers.filter_map(|it| it.split_whitespace().next()?.split('%').next());
        let resolvers = servers.chain(["127.0.0.1", "::1"]).filter_map(|it| it.parse().ok());
        Self { known: HashMap::new(), resolvers: resolvers.collect() }
    }

    /// Adds to `traffic` what `call` does, if it concerns an Internet socket.
    pub fn add(&mut self, call: &Call, traffic: &mut Traffic) -> Option<()> {
        if call.name == "socket" {
            return self.create(call, traffic);
        }
        let name = trace::target(call.argument(0))?;
        let mut socket = *self.known.get(&name)?;
        let named: Vec<_> = call.arguments.iter().flat_map(|it| addresses(it)).collect();
        match &*call.name {
            "bind" => socket.port = named.first()?.port(),
            "listen" => traffic.listens.extend(call.value().map(|_| socket.port)),
            "accept" | "accept4" => {
                self.known.insert(trace::target(&call.result)?, socket);
            }
            "connect" => {
                socket.peer = named.first().copied();
                // Resolvers connect datagram sockets only to learn the route.
                if socket.kind == Kind::Stream {
                    self.reach(socket, socket.peer?, traffic);
                }
            }
            "read" | "recvfrom" | "recvmsg" | "recvmmsg" => {
                if socket.kind == Kind::Datagram && socket.peer.is_none() && socket.port != 0 {
                    traffic.listens.insert(socket.port);
                }
                if self.is_resolver(socket.peer.or(named.first().copied())?) {
                    traffic.add_answers(call.argument(1));
                }
            }
            "write" | "writev" | "sendfile" | "sendto" | "sendmsg" | "sendmmsg" => {
                traffic.sent = traffic.sent.saturating_add(call.value()?);
                // `listen:` lets a datagram server answer whoever wrote to it.
                if !traffic.listens.contains(&socket.port) || socket.peer.is_some() {
                    for peer in socket.peer.into_iter().chain(named) {
                        self.reach(socket, peer, traffic);
                    }
                }
            }
            _ => {}
        }
        self.known.insert(name, socket).map(drop)
    }

    fn create(&mut self, call: &Call, traffic: &mut Traffic) -> Option<()> {
        let (family, kind, protocol) = (call.argument(0), call.argument(1), call.argument(2));
        let name = trace::target(&call.result)?;
        let kind = match kind.split('|').next()? {
            _ if !matches!(family, "AF_INET" | "AF_INET6" | "AF_PACKET") => return None,
            _ if family == "AF_PACKET" || kind.starts_with("SOCK_RAW") => {
                traffic.has_raw_socket = true;
                return None;
            }
            "SOCK_STREAM" => Kind::Stream,
            _ if protocol.starts_with("IPPROTO_ICMP") => Kind::Echo,
            _ => Kind::Datagram,
        };
        self.known.insert(name, Socket { kind, peer: None, port: 0 }).map(drop)
    }

    fn is_resolver(&self, peer: SocketAddr) -> bool {
        peer.port() == DNS_PORT && self.resolvers.contains(&peer.ip())
    }

    fn reach(&self, socket: Socket, peer: SocketAddr, traffic: &mut Traffic) {
        if self.is_resolver(peer) {
            traffic.has_asked = true;
        } else if socket.kind == Kind::Echo {
            traffic.peers.insert((peer.ip(), None));
        } else if peer.port() != 0 {
            traffic.peers.insert((peer.ip(), Some(peer.port())));
        }
    }
}

/// Each `sockaddr_in` and `sockaddr_in6` in one argument.
fn addresses(text: &str) -> impl Iterator<Item = SocketAddr> {
    text.split("{sa_family=AF_INET").skip(1).filter_map(|fields| {
        let port = fields.split_once("_port=htons(")?.1.split_once(')')?.0.parse().ok()?;
        let address = String::from_utf8(trace::strings(fields).next()?).ok()?;
        Some(SocketAddr::new(address.parse::<IpAddr>().ok()?.to_canonical(), port))
    })
}

impl Traffic {
    pub fn is_empty(&self) -> bool {
        !self.has_peers() && !self.has_asked && !self.has_raw_socket
    }

    /// Whether it reached or awaited anyone but the resolver.
    pub fn has_peers(&self) -> bool {
        !self.peers.is_empty() || !self.listens.is_empty()
    }

    pub fn merge(&mut self, other: &Self) {
        self.peers.extend(&other.peers);
        self.found.extend(other.found.iter().cloned());
        self.listens.extend(&other.listens);
        self.has_asked |= other.has_asked;
        self.has_raw_socket |= other.has_raw_socket;
        self.sent = self.sent.saturating_add(other.sent);
    }

    fn add_answers(&mut self, buffers: &str) {
        for Answer { name, addresses } in trace::strings(buffers).flat_map(|it| dns::answers(&it)) {
            self.found.extend(addresses.into_iter().map(|address| (name.clone(), address)));
        }
    }

    /// The rules, by name wherever a lookup gave the address. Adds to `notes` what they leave out.
    pub fn rules(&self, notes: &mut Vec<String>) -> Vec<String> {
        let (mut rules, mut used) = (BTreeSet::new(), BTreeSet::new());
        for (address, port) in &self.peers {
            let port = port.map_or("any".into(), |port| port.to_string());
            let names = self.found.iter().filter(|it| it.1 == *address).map(|it| &it.0);
            let by_name: Vec<_> =
                names.filter_map(|it| Some((it, host_rule(it, &port)?))).collect();
            if by_name.is_empty() {
                rules.insert(match address {
                    IpAddr::V4(address) => format!("{address}:{port}"),
                    IpAddr::V6(address) => format!("[{address}]:{port}"),
                });
            }
            for (name, rule) in by_name {
                used.insert(name);
                rules.insert(rule);
            }
        }
        for port in &self.listens {
            rules.insert(if *port == 0 { "listen:any".into() } else { format!("listen:{port}") });
        }
        let unused: BTreeSet<_> =
            self.found.iter().map(|it| &it.0).filter(|it| !used.contains(it)).collect();
        if rules.is_empty() && self.has_asked {
            notes.push(
                "It only looked names up. The rule for that, dns, lets data go anywhere.".into(),
            );
            rules.insert("dns".into());
        } else if !unused.is_empty() {
            notes.push(format!("It did not connect to {unused:?}, so those lookups will fail."));
        }
        if self.peers.iter().any(|(address, _)| address.is_loopback()) {
            notes.push(
                "Under Postern, a loopback address is the comm VM's, not this machine's.".into(),
            );
        }
        if self.has_raw_socket {
            notes.push("It opened a raw or packet socket, which no rule allows.".into());
        }
        rules.into_iter().collect()
    }
}

/// A name is the program's or a server's word, so it counts only if it makes a rule for one host.
fn host_rule(name: &str, port: &str) -> Option<String> {
    match format!("{name}.:{port}").parse() {
        Ok(Rule::Host(Host { name, is_wildcard: false }, _)) => {
            let dot = if name.contains('.') { "" } else { "." };
            Some(format!("{name}{dot}:{port}"))
        }
        _ => None,
    }
}
