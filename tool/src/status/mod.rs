//! `postern status`: what the hypervisor is doing, as the compute kernel passes it on.

pub mod log;
mod records;

use anyhow::{Context, Result};
use postern_abi::status::{Cap, Link, Protocol, Socket, State, Summary, Text, Topic};
use records::Records;
use serde::Serialize;
use std::fmt;
use std::net::{IpAddr, SocketAddr};

/// The version of the JSON output. Keys may be added without raising it.
const FORMAT: u32 = 1;

#[derive(Serialize)]
pub struct Status {
    version: u32,
    /// The risks that the boot options have accepted.
    warnings: Vec<String>,
    comm: Comm,
    programs: Vec<Program>,
    connections: Vec<Connection>,
    trusted_threads: u64,
    bytes_sent: u64,
    bytes_received: u64,
    refusals: u64,
    /// Sealed files that differ from the installed ones.
    pub stale: Vec<String>,
}

#[derive(Serialize)]
struct Comm {
    link: String,
    addresses: Vec<IpAddr>,
}

#[derive(Serialize)]
struct Program {
    path: String,
    rules: Vec<String>,
    /// Only with a `send:` rule.
    #[serde(skip_serializing_if = "Option::is_none")]
    send: Option<Allowance>,
}

/// In bytes.
#[derive(Serialize)]
struct Allowance {
    limit: u64,
    used: u64,
}

#[derive(Serialize)]
struct Connection {
    program: String,
    protocol: String,
    state: String,
    port: Option<u16>,
    peer: Option<SocketAddr>,
    bytes_sent: u64,
    bytes_received: u64,
}

impl Status {
    pub fn read() -> Result<Self> {
        let summary: Summary = Records::open(Topic::Summary)?
            .rest()?
            .pop()
            .context("the hypervisor did not answer")?;
        let pieces: Vec<Text> = Records::open(Topic::Trust)?.rest()?;
        let trust = Vec::from_iter(pieces.iter().map(bytes_of)).concat();
        let mut programs: Vec<_> =
            String::from_utf8_lossy(&trust).lines().filter_map(program).collect();
        // A system that was booted before an upgrade lacks the topic, and has no such rule.
        if programs.iter().flat_map(|it| &it.rules).any(|rule| rule.starts_with("send:")) {
            for Cap { program, limit, used } in Records::open(Topic::Caps)?.rest()? {
                if let Some(program) = programs.get_mut(program as usize) {
                    program.send = Some(Allowance { limit, used });
                }
            }
        }
        let sockets: Vec<Socket> = Records::open(Topic::Sockets)?.rest()?;
        // An older hypervisor or module refuses this topic, and only its log has the warnings.
        let warnings: Vec<Text> =
            Records::open(Topic::Warnings).and_then(|mut it| it.rest()).unwrap_or_default();
        Ok(Self {
            version: FORMAT,
            warnings: warnings
                .iter()
                .map(|it| String::from_utf8_lossy(bytes_of(it)).into())
                .collect(),
            comm: Comm {
                link: name(Link::from_raw(summary.link)),
                addresses: summary.addresses.into_iter().filter_map(address).collect(),
            },
            connections: sockets.iter().map(|socket| connection(socket, &programs)).collect(),
            programs,
            trusted_threads: summary.threads,
            bytes_sent: summary.sent,
            bytes_received: summary.received,
            refusals: summary.refusals,
            stale: Vec::new(),
        })
    }
}

fn program(line: &str) -> Option<Program> {
    let (path, rules) = line.split_once('\t')?;
    Some(Program {
        path: path.into(),
        rules: rules.split(',').map(Into::into).collect(),
        send: None,
    })
}

fn connection(socket: &Socket, programs: &[Program]) -> Connection {
    Connection {
        program: programs.get(usize::from(socket.program)).map_or("unknown", |it| &it.path).into(),
        protocol: name(Protocol::from_raw(socket.protocol)),
        state: name(State::from_raw(socket.state)),
        port: Some(socket.port).filter(|port| *port != 0),
        peer: address(socket.peer).map(|peer| SocketAddr::new(peer, socket.peer_port)),
        bytes_sent: socket.sent,
        bytes_received: socket.received,
    }
}

fn name(variant: Option<impl fmt::Debug>) -> String {
    variant.map_or("unknown".into(), |variant| format!("{variant:?}").to_lowercase())
}

fn address(bytes: [u8; 16]) -> Option<IpAddr> {
    Some(IpAddr::from(bytes).to_canonical()).filter(|address| !address.is_unspecified())
}

fn bytes_of(text: &Text) -> &[u8] {
    text.bytes.get(..text.length as usize).unwrap_or(&text.bytes)
}

/// Text that can neither forge a line nor steer a terminal.
fn printable(text: &str) -> String {
    let escape =
        |it: char| if it.is_control() { it.escape_default().collect() } else { it.to_string() };
    text.chars().map(escape).collect()
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.warnings.iter().try_for_each(|it| writeln!(f, "WARNING:   {}", printable(it)))?;
        write!(f, "Comm VM:   link {}", self.comm.link)?;
        self.comm.addresses.iter().try_for_each(|address| write!(f, ", {address}"))?;
        writeln!(
            f,
            "\nTraffic:   {} bytes sent, {} received",
            self.bytes_sent, self.bytes_received
        )?;
        writeln!(f, "Refusals:  {}", self.refusals)?;
        writeln!(
            f,
            "\nTrusted programs: {}, with {} threads",
            self.programs.len(),
            self.trusted_threads
        )?;
        for Program { path, rules, send } in &self.programs {
            writeln!(f, "  {}  {}", printable(path), printable(&rules.join(", ")))?;
            if let Some(Allowance { limit, used }) = send {
                writeln!(f, "    has used {used} of the {limit} bytes that it may send")?;
            }
        }
        writeln!(f, "\nConnections: {}", self.connections.len())?;
        for it in &self.connections {
            write!(f, "  {}  {} {}", printable(&it.program), it.protocol, it.state)?;
            it.port.iter().try_for_each(|port| write!(f, "  port {port}"))?;
            it.peer.iter().try_for_each(|peer| write!(f, "  peer {peer}"))?;
            writeln!(f, "  {} bytes sent, {} received", it.bytes_sent, it.bytes_received)?;
        }
        if !self.stale.is_empty() {
            writeln!(f, "\nChanged since sealing; `postern install` seals them again:")?;
            self.stale.iter().try_for_each(|file| writeln!(f, "  {file}"))?;
        }
        Ok(())
    }
}
