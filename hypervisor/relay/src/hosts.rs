//! The addresses that host names have resolved to, which is what host rules allow.
//!
//! An address outlasts its lifetime in DNS, since programs keep addresses for longer than that.

use crate::prelude::*;
use alloc::collections::VecDeque;
use alloc::sync::Arc;
use core::net::Ipv6Addr;
use postern_abi::ring::Address;

/// Beyond this many, the address that was given longest ago is forgotten.
const MAX_ENTRIES: usize = 1024;

/// Each address with its name, the latest first.
#[derive(Default)]
pub(crate) struct Hosts(VecDeque<(IpAddr, Arc<str>)>);

/// Whether an address stands for one other machine. An answer must not open the comm VM's own
/// services, such as its DNS forwarder, nor a whole link.
fn is_distant(address: IpAddr) -> bool {
    let is_near = match address {
        IpAddr::V4(it) => matches!(it.octets(), [0, ..]) || it.is_link_local() || it.is_broadcast(),
        IpAddr::V6(it) => it.is_unspecified() || it.is_unicast_link_local(),
    };
    !(is_near || address.is_loopback() || address.is_multicast())
}

impl Hosts {
    pub fn add(&mut self, name: &str, addresses: &[Address]) {
        let name = Arc::<str>::from(name);
        let addresses = addresses.iter().map(|it| Ipv6Addr::from(it.octets).to_canonical());
        for entry in addresses.filter(|it| is_distant(*it)).map(|it| (it, name.clone())) {
            self.0.retain(|other| *other != entry);
            self.0.truncate(MAX_ENTRIES - 1);
            self.0.push_front(entry);
        }
    }

    /// The names that have resolved to an address.
    pub fn names(&self, address: IpAddr) -> impl Iterator<Item = &str> {
        self.0.iter().filter(move |(other, _)| *other == address).map(|(_, name)| &**name)
    }

    /// Whether any rule allows a peer, by its address or by a name.
    pub fn allow(&self, policy: &Policy, address: IpAddr, port: Option<u16>) -> bool {
        policy.allows_peer(address, port)
            || self.names(address).any(|name| policy.allows_host(name, port))
    }
}
