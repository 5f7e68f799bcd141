//! To whom a program can send: what each rule means when the kernel steers the program.

use super::Finding;
use crate::{hints::RULE, origin::Lines};
use postern_config::{Host, Network, Policy, Ports, Rule};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

/// A network up to one usual subnet counts as named: its machines are likely to have one owner.
const SUBNET_BITS_V4: u32 = 24;
const SUBNET_BITS_V6: u32 = 64;
const DNS_PORT: u16 = 53;
/// Plain DNS, and DNS over TLS.
const NAME_SERVER_PORTS: [u16; 2] = [DNS_PORT, 853];
const LOOKUPS: &str = "Whoever runs a name server: data fits in the names that it looks up";

pub fn findings(lines: &Lines) -> Vec<Finding> {
    let each = lines.rules.iter().filter_map(|(line, rule)| match rule.parse() {
        Ok(parsed) => finding(&parsed, rule, *line),
        // Of all that a configuration accepts, only "anywhere" is no rule to the hypervisor.
        Err(_) => {
            let text = "Anyone, on any port, and anyone may connect to it.";
            let how = format!("replace {rule:?} by a rule for each peer, such as {RULE:?}");
            Some(Finding::new("unrestricted", *line, text).anywhere().narrow(how))
        }
    });
    let mut findings: Vec<_> = each.collect();
    if findings.is_empty() {
        findings.push(Finding::new("nobody", lines.path, "Nobody: no rule names a peer."));
    }
    findings
}

/// `rule` is the text that `parsed` was made from.
fn finding(parsed: &Rule, rule: &str, line: usize) -> Option<Finding> {
    let (peer, port) = rule.rsplit_once(':').unwrap_or_default();
    let anywhere = |kind, text: String, by: &str| {
        Finding::new(kind, line, text).anywhere().narrow(format!("replace \"{rule}\" by {by}"))
    };
    let by_hosts = format!("a rule for each host, such as {RULE:?}");
    let by_names = format!("{by_hosts}, which allows the lookup of that name alone");
    Some(match parsed {
        Rule::Send(_) => return None,
        Rule::Dns => anywhere("dns", format!("{LOOKUPS}."), &by_names),
        Rule::Listen(ports) => {
            let text = format!("Anyone who can reach the comm VM on {}.", describe(ports));
            Finding::new("listen", line, text).anywhere().narrow(format!(
                "remove \"{rule}\", and have the program connect to a peer that a rule names"
            ))
        }
        Rule::Peer(None, ports) => {
            anywhere("any-address", format!("Anyone, on {}.", describe(ports)), &by_hosts)
        }
        Rule::Peer(Some(network), ports) if is_wide(network) => {
            let text = format!("Anyone with an address in {peer}, on {}.", describe(ports));
            anywhere("wide-network", text, &by_hosts)
        }
        Rule::Peer(Some(network), ports) if is_group(network.address) => {
            let text = format!("Anyone who listens to {peer}, on {}.", describe(ports));
            anywhere("group", text, &by_hosts)
        }
        Rule::Host(Host { name, is_wildcard: true }, ports) => {
            let text = format!(
                "Anyone who can get a name below {name}, on {}, and every name server on the way: \
                 data fits in the names that it looks up.",
                describe(ports)
            );
            let by = format!("a rule for each host, such as \"files.{name}:{port}\"");
            anywhere("wildcard", text, &by)
        }
        Rule::Peer(_, ports) | Rule::Host(_, ports) if reaches_name_server(rule, ports) => {
            anywhere("dns", format!("{LOOKUPS}, and {rule} reaches a resolver."), &by_names)
        }
        Rule::Host(_, ports) => {
            let text = format!(
                "{peer} on {}, at the addresses that the comm VM gives for it, and any other site \
                 that shares them. Name servers see that name alone.",
                describe(ports)
            );
            with_fewer_ports(Finding::new("host", line, text), ports)
        }
        Rule::Peer(Some(network), ports) if host_bits(network) == 0 => {
            let text = format!("{peer}, on {}.", describe(ports));
            with_fewer_ports(Finding::new("address", line, text), ports)
        }
        Rule::Peer(Some(_), ports) => {
            let text = format!("Every machine in {peer}, on {}.", describe(ports));
            Finding::new("subnet", line, text).narrow(format!("replace \"{rule}\" by {by_hosts}"))
        }
    })
}

fn with_fewer_ports(finding: Finding, ports: &Ports) -> Finding {
    if is_single(ports) {
        return finding;
    }
    finding.narrow("name single ports: a proxy or a resolver on another one would pass data on")
}

fn is_single(ports: &Ports) -> bool {
    ports.0.start() == ports.0.end()
}

fn describe(ports: &Ports) -> String {
    match ports {
        _ if ports.is_any() => "any port".into(),
        _ if is_single(ports) => format!("port {}", ports.0.start()),
        _ => format!("ports {}-{}", ports.0.start(), ports.0.end()),
    }
}

fn host_bits(network: &Network) -> u32 {
    (if network.address.is_ipv4() { Ipv4Addr::BITS } else { Ipv6Addr::BITS }) - network.bits
}

fn is_wide(network: &Network) -> bool {
    network.bits < if network.address.is_ipv4() { SUBNET_BITS_V4 } else { SUBNET_BITS_V6 }
}

fn is_group(address: IpAddr) -> bool {
    address.is_multicast() || address == Ipv4Addr::BROADCAST
}

/// Whether the rule is plainly for a resolver, or covers the comm VM's forwarder. Linux takes the
/// unspecified address for loopback.
fn reaches_name_server(rule: &str, ports: &Ports) -> bool {
    let own: [IpAddr; 4] = [
        Ipv4Addr::LOCALHOST.into(),
        Ipv4Addr::UNSPECIFIED.into(),
        Ipv6Addr::LOCALHOST.into(),
        Ipv6Addr::UNSPECIFIED.into(),
    ];
    let policy: Policy = rule.parse().unwrap_or_default();
    is_single(ports) && NAME_SERVER_PORTS.contains(ports.0.start())
        || own.into_iter().any(|address| policy.allows_peer(address, Some(DNS_PORT)))
}
