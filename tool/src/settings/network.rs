//! The `[network]` table: the comm VM's addresses, gateways and name servers.
//!
//! The comm VM leaves out a setting that cannot work and boots on, so those get a warning here.

use crate::text::{Text, Word};
use anyhow::Result;
use serde::Deserialize;
use std::collections::BTreeSet;
use std::net::IpAddr;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [network] table")]
pub struct Network {
    ip: Vec<Word>,
    gateway: Vec<Word>,
    dns: Vec<Word>,
}

/// One entry of `ip`.
struct Interface {
    address: IpAddr,
    bits: u32,
}

impl Network {
    /// The words for the comm VM's kernel.
    pub fn words(&self, text: &Text) -> Result<Vec<String>> {
        let (mut words, mut seen, mut own) = (Vec::new(), BTreeSet::new(), Vec::new());
        let mut add = |word: &Word, key: &str, value: String, fault: Option<String>| {
            let option = format!("postern.{key}={value}");
            if !seen.insert(option.clone()) {
                text.warn(word, format!("{value} is in `{key}` twice; remove one"));
            } else if let Some(fault) = fault {
                text.warn(word, fault);
            }
            words.push(option);
        };
        for word in &self.ip {
            let found = text.plain(word)?;
            let bad = || format!("{found:?} is not ADDRESS/BITS, such as 192.0.2.5/24");
            let ip = Interface::parse(found).ok_or_else(|| text.error(word, bad()))?;
            add(word, "ip", format!("{}/{}", ip.address, ip.bits), ip.fault());
            own.push(ip);
        }
        for word in &self.gateway {
            let gateway = address(text, word)?;
            add(word, "gateway", gateway.to_string(), gateway_fault(gateway, &own));
        }
        for word in &self.dns {
            let server = address(text, word)?;
            add(word, "dns", server.to_string(), server_fault(server));
        }
        Ok(words)
    }
}

impl Interface {
    fn parse(text: &str) -> Option<Self> {
        let (address, bits) = text.split_once('/')?;
        let (address, bits) = (address.parse().ok()?, bits.parse().ok()?);
        (1..=width(address)).contains(&bits).then_some(Self { address, bits })
    }

    fn host_mask(&self) -> u128 {
        (1 << (width(self.address) - self.bits)) - 1
    }

    fn is_neighbour(&self, other: IpAddr) -> bool {
        other.is_ipv4() == self.address.is_ipv4()
            && number(other) ^ number(self.address) <= self.host_mask()
    }

    /// Whether a neighbour's address is the network's own or its broadcast address. A network of one
    /// or two addresses has neither.
    fn is_reserved(&self, address: IpAddr) -> bool {
        let mask = self.host_mask();
        address.is_ipv4() && mask > 1 && [0, mask].contains(&(number(address) & mask))
    }

    fn fault(&self) -> Option<String> {
        let address = self.address;
        (self.is_reserved(address) || !is_remote_host(address)).then(|| {
            format!(
                "{address} is no address for a machine; give the comm VM's own, as in 192.0.2.5/24"
            )
        })
    }
}

fn gateway_fault(gateway: IpAddr, own: &[Interface]) -> Option<String> {
    let is_link_local = matches!(gateway, IpAddr::V6(it) if it.is_unicast_link_local());
    let fault = match own.iter().find(|ip| ip.is_neighbour(gateway)) {
        None if is_link_local => return None,
        None => {
            "is outside every network in `ip`, so the comm VM will ignore it; correct one of them"
        }
        Some(ip) if ip.address == gateway => "is the comm VM's own address; give the router's",
        Some(ip) if ip.is_reserved(gateway) => {
            "stands for a whole network; give the router's address"
        }
        Some(_) => return None,
    };
    Some(format!("the gateway {gateway} {fault}"))
}

/// A user may copy 127.0.0.53 from /etc/resolv.conf.
fn server_fault(server: IpAddr) -> Option<String> {
    (!is_remote_host(server)).then(|| {
        format!("the comm VM will find no name server at {server}; give the one on your network")
    })
}

fn is_remote_host(address: IpAddr) -> bool {
    !(address.is_loopback() || address.is_unspecified() || address.is_multicast())
}

fn address(text: &Text, word: &Word) -> Result<IpAddr> {
    let found = text.plain(word)?;
    let hint = "write one address alone, such as 192.0.2.1";
    let bad = |_| text.error(word, format!("{found:?} is not an IPv4 or IPv6 address; {hint}"));
    found.parse().map_err(bad)
}

fn width(address: IpAddr) -> u32 {
    if address.is_ipv4() { 32 } else { 128 }
}

fn number(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    }
}
