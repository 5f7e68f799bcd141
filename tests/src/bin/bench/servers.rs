//! What the measured programs talk to, outside QEMU.

use anyhow::{Result, ensure};
use postern_tests::{Http, Peer, Server};
use rustix::net::sockopt::set_socket_recv_buffer_size_force;
use std::io::{self, Write};
use std::net::{Ipv4Addr, UdpSocket};
use std::sync::mpsc::{self, TryRecvError};
use std::thread;
use std::time::{Duration, Instant};

/// One set for the guests and the peer, so that one root is built.
pub const PACKAGES: [&str; 5] = ["nginx", "qemu-system-x86", "redis-server", "sockperf", "wrk"];
pub const IPERF_PORT: u16 = 5201;
pub const REDIS_PORT: u16 = 6379;
pub const SOCKPERF_PORT: u16 = 11111;
/// What curl fetches and nginx serves.
pub const SMALL_FILE: [u8; 1024] = [b'x'; 1024];
/// How many bytes [`Servers::greeter`] sends.
pub const GREETING: u32 = 30_000;
/// As in `work.c`.
const DATAGRAM: usize = 1200;

pub struct Servers {
    pub url: String,
    /// Sends a greeting, and discards what it is sent.
    pub greeter: Server,
    /// The port of [`serve_datagrams`].
    pub source_port: u16,
    pub peer: Peer,
    _http: Http,
}

impl Servers {
    pub fn start() -> Result<Self> {
        let mut peer = Peer::new(&PACKAGES)?;
        let redis = format!("ulimit -n 8192; redis-server --port {REDIS_PORT} --save ''");
        for (port, script) in [
            (IPERF_PORT, format!("iperf3 -s -p {IPERF_PORT}")),
            (SOCKPERF_PORT, format!("sockperf server --tcp -p {SOCKPERF_PORT}")),
            (REDIS_PORT, redis),
        ] {
            peer.serve((Ipv4Addr::LOCALHOST, port), &script)?;
        }
        let greeter = Server::start(|mut stream| {
            stream.write_all(&[0; GREETING as usize])?;
            io::copy(&mut stream, &mut io::sink()).map(drop)
        })?;
        let source = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
        let source_port = source.local_addr()?.port();
        thread::spawn(move || serve_datagrams(&source));
        let http = Http::start()?;
        Ok(Self { url: http.serve("/small", SMALL_FILE), greeter, source_port, peer, _http: http })
    }
}

/// Answers a range of numbers with a datagram for each. A flood would take one of the host's cores,
/// and keep the emulator busy with datagrams that the guest then drops.
fn serve_datagrams(socket: &UdpSocket) -> io::Result<()> {
    let (mut range, mut datagram) = ([[0; 4]; 2], [0; DATAGRAM]);
    loop {
        let (_, guest) = socket.recv_from(range.as_flattened_mut())?;
        let [start, end] = range.map(u32::from_le_bytes);
        for number in start..end {
            datagram[..4].copy_from_slice(&number.to_le_bytes());
            socket.send_to(&datagram, guest)?;
        }
    }
}

/// The datagrams that reached [`count_datagrams`].
pub struct Arrivals {
    pub count: u32,
    /// From the first to the last.
    pub time: Duration,
}

/// Calls `send` with a port, and counts what arrives there.
pub fn count_datagrams<T>(send: impl FnOnce(u16) -> Result<T>) -> Result<(T, Arrivals)> {
    const BUFFER: usize = 64 << 20;
    /// Waking for each datagram would take much of a host core from the emulator.
    const NAP: Duration = Duration::from_millis(5);
    /// After this much silence, the guest's queues are taken to be empty.
    const QUIET: Duration = Duration::from_millis(100);

    let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
    set_socket_recv_buffer_size_force(&socket, BUFFER)?;
    socket.set_nonblocking(true)?;
    let port = socket.local_addr()?.port();
    let (sending, ended) = mpsc::channel::<()>();
    let receiver = thread::spawn(move || {
        let (mut count, mut first, mut last) = (0, None, Instant::now());
        let mut buffer = [0; DATAGRAM + 1];
        let is_sending = || ended.try_recv() == Err(TryRecvError::Empty);
        while is_sending() || last.elapsed() < QUIET {
            thread::sleep(NAP);
            while let Ok(length) = socket.recv(&mut buffer) {
                count += u32::from(length == DATAGRAM);
                last = Instant::now();
                first.get_or_insert(last);
            }
        }
        Arrivals { count, time: last - first.unwrap_or(last) }
    });
    let result = send(port);
    drop(sending);
    let arrivals = receiver.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
    let result = result?;
    ensure!(arrivals.count > 1, "{} datagrams arrived", arrivals.count);
    Ok((result, arrivals))
}
