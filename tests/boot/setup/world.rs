//! What the guest finds outside: the hosts at example.org that the documentation names, a thief's
//! server, and a name server that logs every query.

use crate::common::set_up;
use crate::programs::PACKAGES;
use postern_tests::{Boot, Peer, Result, network};
use std::fs;
use std::net::Ipv4Addr;

const SITE: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
const THIEF: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 66);
/// In the guest, it holds the site's certificate alone.
pub const CERTIFICATES: &str = "/etc/ssl/certs/ca-certificates.crt";

pub struct World {
    pub peer: Peer,
}

impl World {
    pub fn start() -> Result<Self> {
        let mut peer = Peer::new(&PACKAGES)?;
        network::add_address(SITE.into())?;
        network::add_address(THIEF.into())?;
        set_up(&peer, "tests/boot/setup/peer")?;

        let loopback = Ipv4Addr::LOCALHOST;
        peer.serve((loopback, 53), "dnsmasq --conf-file=/srv/dnsmasq.conf 2>queries")?;
        peer.serve((loopback, 9000), "fcgiwrap -s tcp:127.0.0.1:9000")?;
        peer.serve((THIEF, 443), "nginx -c /srv/nginx.conf")?;
        peer.serve((SITE, 22), "mkdir /run/sshd; /usr/sbin/sshd -De -f /srv/sshd_config")?;
        Ok(Self { peer })
    }

    /// A guest with the programs, which believes the site's certificate.
    pub fn boot(&self) -> Boot {
        let boot = PACKAGES.into_iter().fold(Boot::new(), Boot::package);
        boot.copy(self.peer.path("site.crt"), CERTIFICATES)
    }

    /// Whose certificate the site's address shows from now on: "site", or "thief" as if the comm VM
    /// had sent the connection elsewhere.
    pub fn show_certificate(&self, owner: &str) -> Result<()> {
        fs::copy(self.peer.path(format!("{owner}.pem")), self.peer.path("shown-443.pem"))?;
        Ok(())
    }

    /// All that was uploaded since the last call, to "site" or to "thief".
    pub fn take_uploads(&self, owner: &str) -> Result<String> {
        let mut all = String::new();
        for file in fs::read_dir(self.peer.path(format!("uploads/{owner}")))? {
            let path = file?.path();
            all += &String::from_utf8_lossy(&fs::read(&path)?);
            fs::remove_file(path)?;
        }
        Ok(all)
    }

    /// Each name that the name server was asked for.
    pub fn queries(&self) -> Result<Vec<String>> {
        let log = fs::read_to_string(self.peer.path("queries"))?;
        let queries = log.lines().filter_map(|line| line.split_once("query[")?.1.split(' ').nth(1));
        Ok(queries.map(String::from).collect())
    }
}
