//! One rule, as a person types it. `docs/rules.md` is the reference.

use crate::{Expected, require, values::number, values::size};
use alloc::string::String;
use core::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use core::{ops::RangeInclusive, str::FromStr};

/// Port 0 cannot be typed, so no numeric range equals this one.
const ANY_PORT: Ports = Ports(0..=u16::MAX);
/// The limits of DNS on a name, written with dots, and on each of its labels.
const MAX_NAME: usize = 253;
const MAX_LABEL: usize = 63;

/// One word of a program's policy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Rule {
    /// These ports in a network. No network means any address.
    Peer(Option<Network>, Ports),
    /// Looking a name up, and these ports at its addresses.
    Host(Host, Ports),
    /// Listening on these ports.
    Listen(Ports),
    /// Any query to the comm VM's DNS forwarder.
    Dns,
    /// Allows nothing, and limits what the program sends in one boot to this many bytes.
    Send(u64),
}

/// The addresses that share the first `bits` of `address`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Network {
    pub address: IpAddr,
    pub bits: u32,
}

/// One host name, or all names below a domain.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Host {
    /// In lower case, with no `*.` and no final dot.
    pub name: String,
    pub is_wildcard: bool,
}

/// A range of ports. Only `any` includes port 0.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ports(pub RangeInclusive<u16>);

impl FromStr for Rule {
    type Err = Expected;

    fn from_str(text: &str) -> Result<Self, Expected> {
        let (subject, value) = text.rsplit_once(':').unwrap_or((text, ""));
        let is_url = text.contains("://");
        let is_keyword = ["dns", "send", "listen", "any"].contains(&&*subject.to_ascii_lowercase());
        match subject {
            _ if is_url => Err("a host and a port, such as example.org:443, not a URL"),
            "dns" if text == subject => Ok(Self::Dns),
            "dns" => Err("dns alone, with no port"),
            "send" => size(value).map(Self::Send).ok_or("a size such as send:500K, 10M or 2G"),
            "listen" => Ok(Self::Listen(Ports::parse(value)?)),
            "any" => Ok(Self::Peer(None, Ports::parse(value)?)),
            "*" => Err("any:PORT for every address, or *.DOMAIN:PORT"),
            "localhost" => Err("127.0.0.1:PORT, which is the comm VM's loopback"),
            _ if is_keyword => Err("dns, send, listen and any in lower case"),
            _ if text == subject => {
                Err("each rule but dns to end with a port, such as example.org:443 or listen:80")
            }
            _ => {
                let ports = Ports::parse(value)?;
                if is_address(subject) {
                    return Ok(Self::Peer(Some(Network::parse(subject)?), ports));
                }
                Ok(Self::Host(Host::parse(subject)?, ports))
            }
        }
    }
}

/// Whether an address was meant. No top-level domain starts with a digit.
fn is_address(text: &str) -> bool {
    let last_label = text.trim_end_matches('.').rsplit('.').next().unwrap_or(text);
    text.contains([':', '/', '[']) || last_label.starts_with(|it: char| it.is_ascii_digit())
}

/// Whether `name` is a host name in lower case, with no final dot.
fn is_host_name(name: &str) -> bool {
    let is_plain = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_');
    let is_label = |it: &str| (1..=MAX_LABEL).contains(&it.len()) && it.bytes().all(is_plain);
    name.len() <= MAX_NAME && name.split('.').all(is_label)
}

impl Host {
    fn parse(text: &str) -> Result<Self, Expected> {
        // Otherwise a misspelt keyword would pass for a host.
        if !text.contains('.') {
            return Err("a host name with a dot, such as example.org or nas., an address, or any");
        }
        let name = text.strip_prefix("*.").unwrap_or(text);
        let name = name.strip_suffix('.').unwrap_or(name).to_ascii_lowercase();
        if !is_host_name(&name) {
            return Err("a host name of at most 253 ASCII letters, digits, hyphens and dots, \
                with 1 to 63 between dots, and * only as its whole first label");
        }
        Ok(Self { name, is_wildcard: text.starts_with("*.") })
    }

    /// Whether this stands for `name`, which is in lower case and has no final dot.
    pub fn matches(&self, name: &str) -> bool {
        match name.strip_suffix(&self.name) {
            Some(front) if self.is_wildcard => front.ends_with('.') && is_host_name(name),
            front => front == Some(""),
        }
    }
}

impl Network {
    fn parse(text: &str) -> Result<Self, Expected> {
        let (address, bits) = text.split_once('/').map_or((text, None), |(a, b)| (a, Some(b)));
        let address = match address.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
            Some(inside) => inside.parse().map(IpAddr::V6),
            None => address.parse().map(IpAddr::V4),
        };
        let address =
            address.or(Err("a host name, an IPv4 address, an IPv6 address in brackets, or any"))?;
        require(address == address.to_canonical(), "an IPv4-mapped address to be written as IPv4")?;
        let width = if address.is_ipv4() { Ipv4Addr::BITS } else { Ipv6Addr::BITS };
        let bits = bits.map_or(Some(width), |bits| number(bits, 10)).filter(|bits| *bits <= width);
        let bits = bits.ok_or("a prefix of 0 to 32 bits, or to 128 for IPv6")?;
        // 10.0.0.1/8 may be a slip for one host, and would allow millions.
        let is_network = left_aligned(address).trailing_zeros() >= u128::BITS - bits;
        require(is_network, "an address with no bits set after its prefix")?;
        Ok(Self { address, bits })
    }

    pub(crate) fn contains(self, address: IpAddr) -> bool {
        let common_bits = (left_aligned(address) ^ left_aligned(self.address)).leading_zeros();
        address.is_ipv4() == self.address.is_ipv4() && common_bits >= self.bits
    }
}

fn left_aligned(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => u128::from(address.to_bits()) << (u128::BITS - Ipv4Addr::BITS),
        IpAddr::V6(address) => address.to_bits(),
    }
}

impl Ports {
    /// Whether this is `any`, which also allows ICMP echo.
    pub fn is_any(&self) -> bool {
        *self == ANY_PORT
    }

    pub(crate) fn contains(&self, port: Option<u16>) -> bool {
        port.map_or(self.is_any(), |port| self.0.contains(&port))
    }

    fn parse(text: &str) -> Result<Self, Expected> {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        match (number(first, 10), number(last, 10)) {
            (Some(first @ 1..), Some(last)) if first <= last => Ok(Self(first..=last)),
            _ if text == "any" => Ok(ANY_PORT),
            _ => Err("a rule to end with a port from 1 to 65535, a range LOW-HIGH, or any"),
        }
    }
}
