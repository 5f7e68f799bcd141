//! What is measured, and the targets.

use crate::rig::{TRUSTED_WORK, UNTRUSTED_WORK};
use crate::servers::GREETING;
use crate::tasks::Task::{self, *};
use Target::*;

#[derive(Clone, Copy)]
pub enum Target {
    /// At least this fraction of native speed.
    Speed(f64),
    /// At most this multiple of the native time.
    Time(f64),
    AheadOfKvm,
    /// At most this many exits for each operation.
    Exits(f64),
}

pub struct Work {
    pub name: &'static str,
    pub title: &'static str,
    pub task: Task,
    pub targets: &'static [Target],
}

const fn work(
    name: &'static str,
    title: &'static str,
    task: Task,
    targets: &'static [Target],
) -> Work {
    Work { name, title, task, targets }
}

const EVENT_LOOP: &[Target] = &[Speed(0.7), AheadOfKvm];

#[rustfmt::skip]
pub const WORKS: &[Work] = &[
    work("compute", "Untrusted, CPU-bound", Loop(UNTRUSTED_WORK, "compute", 100_000), &[Speed(0.95)]),
    work("calls", "Untrusted system call", Loop(UNTRUSTED_WORK, "local", 2_000_000), &[Speed(0.95), Exits(0.0)]),
    work("trusted", "Trusted, CPU-bound", Loop(TRUSTED_WORK, "compute", 300_000), &[Speed(0.9)]),
    work("send", "TCP stream, sending", Stream(""), &[Speed(1.0)]),
    work("receive", "TCP stream, receiving", Stream("-R"), &[Speed(1.0)]),
    work("trip", "64-byte round trip", RoundTrip, &[Time(1.5)]),
    work("curl", "curl: start, fetch, exit", Fetch, &[Time(1.2)]),
    work("redis100", "Request, 100 connections", Redis(100), EVENT_LOOP),
    work("redis1000", "Request, 1,000 connections", Redis(1000), EVENT_LOOP),
    work("nginx", "nginx, a file on disk", Nginx("disk"), EVENT_LOOP),
    work("nginx-sealed", "nginx, a sealed file", Nginx("sealed"), EVENT_LOOP),
    work("nginx-cached", "nginx, a sealed file that it keeps open", Nginx("cached"), EVENT_LOOP),
    work("udp-send", "UDP datagram, sending", SendDatagrams, EVENT_LOOP),
    work("udp-receive", "UDP datagram, receiving", ReceiveDatagrams, EVENT_LOOP),
    work("local", "Local call", Loop(TRUSTED_WORK, "local", 20_000), &[Exits(1.0)]),
    work("answered", "Call that the hypervisor answers", Loop(TRUSTED_WORK, "answered", 200_000), &[Time(4.0), Exits(0.0)]),
    work("store-send", "Send that the store serves", Store("send-byte", GREETING), &[Exits(0.0)]),
    work("store-receive", "Receive that the store serves", Store("receive-byte", GREETING), &[Exits(0.0)]),
    work("clock", "clock_gettime", Loop(TRUSTED_WORK, "clock", 2_000_000), &[Exits(0.0)]),
    work("read", "Reading 64 KiB of a file", Loop(TRUSTED_WORK, "read", 2000), &[]),
    work("write", "Writing 64 KiB of a file", Loop(TRUSTED_WORK, "write", 2000), &[]),
    work("mutex", "Mutex contended by two threads", Loop(TRUSTED_WORK, "mutex", 5000), &[]),
];

/// The work that shows what a timer interrupt costs.
pub const CPU_BOUND: &str = "trusted";
/// The works that the machine with xAPIC runs.
pub const ON_XAPIC: [&str; 4] = [CPU_BOUND, "send", "trip", "redis100"];
