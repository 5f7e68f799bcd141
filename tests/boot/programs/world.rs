//! What the guest finds outside: one host, `peer.test`, with DNS, HTTPS, git, SSH and iperf3.

use crate::common::{MIB, noise, set_up};
use anyhow::Result;
use postern_tests::tools::sha256;
use postern_tests::{Boot, Peer, network, products};
use std::fs;
use std::net::{Ipv4Addr, Ipv6Addr};

/// One set for every guest and for the peer, so that one root is built.
pub const PACKAGES: [&str; 15] = [
    "apt",
    "bind9-dnsutils",
    "dnsmasq-base",
    "fcgiwrap",
    "git",
    "hey",
    "iputils-ping",
    "nginx",
    "openssh-client",
    "openssh-server",
    "python3",
    "python3-pycares",
    "redis-server",
    "strace",
    "wget",
];

/// `peer.test` and `peer6.test`, from the ranges for documentation.
const ADDRESS: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
const ADDRESS6: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1);

/// Holds the peer's certificate alone.
pub const CERTIFICATES: &str = "/etc/ssl/certs/ca-certificates.crt";
/// The guest's nginx and redis-server, on the peer's loopback interface.
const FORWARDS: [&str; 2] = ["hostfwd=tcp:127.0.0.1:8080-:80", "hostfwd=tcp:127.0.0.1:6379-:6379"];

pub struct World {
    pub peer: Peer,
    /// The SHA-256 of the file `large`, which is in the peer's /srv/www and in the guest's.
    pub large: String,
}

impl World {
    pub fn start() -> Result<Self> {
        let mut peer = Peer::new(&PACKAGES)?;
        network::add_address(ADDRESS.into())?;
        network::add_address(ADDRESS6.into())?;

        let large = noise(1, 4 * MIB);
        fs::create_dir(peer.path("www"))?;
        fs::write(peer.path("www/large"), &large)?;
        fs::write(peer.path("www/small"), "hello\n")?;
        set_up(&peer, "tests/boot/programs/peer")?;

        let loopback = Ipv4Addr::LOCALHOST;
        peer.serve((loopback, 53), "dnsmasq --conf-file=/srv/dnsmasq.conf")?;
        peer.serve((loopback, 9000), "fcgiwrap -s tcp:127.0.0.1:9000")?;
        peer.serve((ADDRESS, 443), "nginx -c /srv/nginx.conf")?;
        peer.serve((ADDRESS, 22), "mkdir /run/sshd; /usr/sbin/sshd -De -f /srv/sshd_config")?;
        peer.serve((ADDRESS, 5201), &format!("iperf3 --server --bind {ADDRESS}"))?;
        Ok(Self { peer, large: sha256(&large)? })
    }

    /// Gives the guest its packages, keys and configuration. Nothing here concerns names or routes.
    pub fn furnish(&self, boot: Boot) -> Boot {
        PACKAGES
            .into_iter()
            .fold(boot, Boot::package)
            .copy(products::checkout().join("tests/boot/programs/guest"), "/srv")
            .copy(self.peer.path("www"), "/srv/www")
            .copy(self.peer.path("certificate"), CERTIFICATES)
            .copy(self.peer.path("user-key"), "/root/.ssh/id_ed25519")
            .copy(self.peer.path("known_hosts"), "/etc/ssh/ssh_known_hosts")
            .hardware(|it| it.network_options.extend(FORWARDS.map(String::from)))
    }
}
