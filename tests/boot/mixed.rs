//! A trusted Python program with an event loop, datagrams, threads, forks and signals.

use postern_tests::network::HOST;
use postern_tests::{Boot, Result, Server, products};
use std::io;
use std::net::{Ipv4Addr, UdpSocket};
use std::thread;

/// Each work of `mixed.py`, and what it prints when all went well.
pub const WORKS: [(&str, &str); 5] = [
    ("epoll", "epoll 170\n"),
    ("udp", "udp 200\n"),
    ("threads", "threads 80\n"),
    ("forks", "forks 3\n"),
    ("signals", "signals 1\n"),
];
const PYTHON: &str = "/usr/bin/python3";
const SCRIPT: &str = "/opt/mixed.py";

/// The echo servers that the program talks to.
pub struct Mixed {
    tcp: Server,
    udp_port: u16,
}

impl Mixed {
    pub fn start() -> Result<Self> {
        let tcp = Server::start(|stream| {
            stream.set_nodelay(true)?;
            io::copy(&mut &stream, &mut &stream).map(drop)
        })?;
        let udp = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
        let udp_port = udp.local_addr()?.port();
        thread::spawn(move || -> io::Result<()> {
            let mut datagram = [0; 2048];
            loop {
                let (length, sender) = udp.recv_from(&mut datagram)?;
                udp.send_to(&datagram[..length], sender)?;
            }
        });
        Ok(Self { tcp, udp_port })
    }

    /// Installs the program and trusts it.
    pub fn furnish(boot: Boot) -> Boot {
        let boot = crate::programs::PACKAGES.into_iter().fold(boot, Boot::package);
        let boot = boot.copy(products::checkout().join("tests/guest/mixed.py"), SCRIPT);
        boot.trust(PYTHON).seal("/usr/lib/python3.13").seal(SCRIPT)
    }

    /// The shell command for one work.
    pub fn command(&self, work: &str) -> String {
        format!("{PYTHON} -I {SCRIPT} {work} {HOST} {} {}", self.tcp.port(), self.udp_port)
    }
}
