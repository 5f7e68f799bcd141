//! Answers `Hypercall::Status`, and keeps what the comm VM says of its link.
//!
//! The comm VM may lie, and reads nothing from here. Its report is a way into the compute VM, so
//! it has a fixed size and a low rate.

use alloc::{format, string::String, vec::Vec};
use core::net::Ipv4Addr;
use core::sync::atomic::Ordering::Relaxed;

use postern_abi::hypercall::Error;
use postern_abi::status::{Cap, Link, MAX_TEXT, Summary, Text, Topic};
use postern_base::counters::{self, Counter};
use postern_base::frame::HAS_RUN_OUT;
use postern_config::Trust;
use postern_platform::{limiter::Limiter, memory::MIB};
use spin::Mutex;
use zerocopy::IntoBytes;

use crate::{guest_memory::GuestRange, hardware::clock, hypercall::RELAY, recent_log, vm::Vm};

static REPORT: Mutex<Option<(Link, [[u8; 16]; 2])>> = Mutex::new(None);

pub fn report_link([is_up, ipv4, ipv6_high, ipv6_low]: [u64; 4]) -> Result<u64, Error> {
    static LIMIT: Mutex<Limiter> = Mutex::new(Limiter::new(10, 5000));
    LIMIT.lock().admit(clock::now_ms()).ok_or(Error::Exhausted)?;
    let link = if is_up == 0 { Link::Down } else { Link::Up };
    let ipv4 = Ipv4Addr::from_bits(ipv4 as u32).to_ipv6_mapped().octets();
    let ipv6 = ((u128::from(ipv6_high) << u64::BITS) | u128::from(ipv6_low)).to_be_bytes();
    *REPORT.lock() = Some((link, [ipv4, ipv6]));
    Ok(0)
}

/// Writes the topic's first record that has at least the number `from`, and returns its number.
pub fn read(vm: &Vm, topic: u64, from: u64, into: GuestRange) -> Result<u64, Error> {
    let trust = &vm.machine.config.trust;
    let put = |number, record: &[u8]| into.write(0, record).map(|()| number);
    let written = match Topic::from_raw(topic).ok_or(Error::Invalid)? {
        Topic::Summary => (from == 0).then(summary).and_then(|it| put(0, it.as_bytes())),
        Topic::Trust => trust_piece(trust, from).and_then(|it| put(from, it.as_bytes())),
        Topic::Sockets => RELAY.lock().describe(from).and_then(|(id, it)| put(id, it.as_bytes())),
        Topic::Log => recent_log::line_from(from).and_then(|it| put(it.number, it.as_bytes())),
        Topic::Caps => cap_from(vm, from).and_then(|it| put(it.program, it.as_bytes())),
        Topic::Warnings => warning(vm, from).and_then(|it| put(from, it.as_bytes())),
    };
    written.ok_or(Error::NotFound)
}

fn summary() -> Summary {
    let has_comm = RELAY.lock().has_comm();
    let report = REPORT.lock().filter(|_| has_comm);
    let (link, addresses) = report.unwrap_or((Link::Unknown, Default::default()));
    Summary {
        sent: counters::get(Counter::BytesSent),
        received: counters::get(Counter::BytesReceived),
        refusals: counters::get(Counter::Refusals),
        threads: counters::get(Counter::Threads),
        link: link as u64,
        addresses,
    }
}

fn cap_from(vm: &Vm, from: u64) -> Option<Cap> {
    (0..).zip(&vm.machine.config.trust).skip(from as usize).find_map(|(program, line)| {
        let trust = vm.trusted?.trust(&line.path)?;
        let (limit, _) = trust.policy.send_limit()?;
        Some(Cap { program, limit, used: RELAY.lock().charged(trust) })
    })
}

fn trust_piece(trust: &[Trust], number: u64) -> Option<Text> {
    let lines: Vec<_> = trust.iter().map(|it| format!("{}\t{}\n", it.path, it.policy)).collect();
    lines.concat().as_bytes().chunks(MAX_TEXT).nth(number as usize).map(text)
}

/// What to do about a pool that has run out. Nobody knows how much was missing.
pub fn shortage(vm: &Vm) -> Option<String> {
    let size = 2 * vm.machine.config.trusted_memory / MIB;
    HAS_RUN_OUT.load(Relaxed).then(|| format!("trusted_mem is used up: set trusted_mem={size}M"))
}

fn warning(vm: &Vm, number: u64) -> Option<Text> {
    let mut all = [vm.machine.warning.clone(), shortage(vm)].into_iter().flatten();
    all.nth(number as usize).map(|it| text(it.as_bytes()))
}

fn text(bytes: &[u8]) -> Text {
    let mut text = Text::EMPTY;
    text.push(bytes);
    text
}
