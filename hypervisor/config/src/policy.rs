//! What the rules of one program allow together (G5). All but `send:` only ever allow.

use crate::Expected;
use crate::rule::{Host, Ports, Rule};
use alloc::{string::String, vec::Vec};
use core::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use core::{fmt, str::FromStr};

const DNS_PORT: u16 = 53;
const FORWARDER: [IpAddr; 2] = [IpAddr::V4(Ipv4Addr::LOCALHOST), IpAddr::V6(Ipv6Addr::LOCALHOST)];

/// Whether this is the comm VM's DNS forwarder.
pub fn is_forwarder(peer: SocketAddr) -> bool {
    FORWARDER.contains(&peer.ip().to_canonical()) && peer.port() == DNS_PORT
}

/// What one program may do. The default allows nothing.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Policy {
    unrestricted: bool,
    rules: Vec<Rule>,
    /// Each rule as it was typed, which is how the log and `postern status` show it.
    words: Vec<String>,
}

impl Policy {
    /// The policy of a `trust=` without rules.
    pub fn unrestricted() -> Self {
        Self { unrestricted: true, ..Self::default() }
    }

    /// Whether some `trust=` gave no rules.
    pub fn is_unrestricted(&self) -> bool {
        self.unrestricted
    }

    /// The rules, in the order in which they were given.
    pub fn rules(&self) -> &[Rule] {
        &self.rules
    }

    /// Adds the rules of `other`.
    pub fn merge(&mut self, other: &Policy) {
        self.unrestricted |= other.unrestricted;
        for (rule, word) in other.rules.iter().zip(&other.words) {
            if !self.rules.contains(rule) {
                self.rules.push(rule.clone());
                self.words.push(word.clone());
            }
        }
    }

    /// Whether the program may talk to this peer, whatever its name. ICMP echo has no port.
    pub fn allows_peer(&self, address: IpAddr, port: Option<u16>) -> bool {
        let address = address.to_canonical();
        let allows = |rule: &Rule| match rule {
            Rule::Peer(network, ports) => {
                network.is_none_or(|network| network.contains(address)) && ports.contains(port)
            }
            Rule::Dns => port.is_some_and(|port| is_forwarder((address, port).into())),
            Rule::Host(..) | Rule::Listen(_) | Rule::Send(_) => false,
        };
        self.unrestricted || self.rules.iter().any(allows)
    }

    /// Whether some rule allows this address, at any of its ports.
    pub fn allows_address(&self, address: IpAddr) -> bool {
        let allows = |rule: &Rule| matches!(rule, Rule::Peer(it, _) if it.is_none_or(|it| it.contains(address)));
        self.unrestricted || self.rules.iter().any(allows)
    }

    /// Whether some rule names a host.
    pub fn has_hosts(&self) -> bool {
        self.rules.iter().any(|rule| matches!(rule, Rule::Host(..)))
    }

    /// Whether some host rule matches `name`, which is in lower case and has no final dot.
    pub fn may_look_up(&self, name: &str) -> bool {
        self.rules.iter().any(|rule| matches!(rule, Rule::Host(host, _) if host.matches(name)))
    }

    /// Whether a host rule allows this port at the addresses of `name`.
    pub fn allows_host(&self, name: &str, port: Option<u16>) -> bool {
        let allows = |host: &Host, ports: &Ports| host.matches(name) && ports.contains(port);
        self.rules.iter().any(|rule| matches!(rule, Rule::Host(host, ports) if allows(host, ports)))
    }

    /// Whether the program may listen on `port`. Port 0, the kernel's choice, needs `listen:any`.
    pub fn allows_listen(&self, port: u16) -> bool {
        let allows = |rule: &Rule| matches!(rule, Rule::Listen(ports) if ports.0.contains(&port));
        self.unrestricted || self.rules.iter().any(allows)
    }

    /// The most bytes that the program may send in one boot, and the rule that says so: the
    /// smallest `send:`.
    pub fn send_limit(&self) -> Option<(u64, &str)> {
        let limit = |rule: &Rule| if let Rule::Send(bytes) = rule { Some(*bytes) } else { None };
        let rules = self.rules.iter().zip(&self.words);
        rules.filter_map(|(rule, word)| Some((limit(rule)?, word.as_str()))).min()
    }
}

impl FromStr for Policy {
    type Err = Expected;

    /// Parses `RULE,RULE…`.
    fn from_str(text: &str) -> Result<Self, Expected> {
        let words: Vec<String> = text.split(',').map(|word| word.trim().into()).collect();
        let rules = words.iter().map(|word| word.parse()).collect::<Result<_, _>>()?;
        Ok(Self { unrestricted: false, rules, words })
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match (self.unrestricted, self.send_limit()) {
            (true, Some((_, rule))) => write!(f, "anywhere,{rule}"),
            (true, None) => f.write_str("anywhere"),
            (false, _) => f.write_str(&self.words.join(",")),
        }
    }
}
