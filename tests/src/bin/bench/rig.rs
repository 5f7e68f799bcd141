//! The systems that are compared, and the servers that they all talk to.

use anyhow::{Result, ensure};
use postern_tests::Peer;
use postern_tests::products::{self, checkout};
use postern_tests::{Boot, Http, Machine};
use rustix::process::Signal;
use std::net::Ipv4Addr;
use std::time::Duration;

const PACKAGES: [&str; 3] = ["qemu-system-x86", "redis-server", "sockperf"];
pub const TRUSTED_WORK: &str = "/opt/bench/work";
pub const UNTRUSTED_WORK: &str = "/opt/bench/untrusted-work";
const TRUSTED: [&str; 5] = [
    TRUSTED_WORK,
    "/usr/bin/curl",
    "/usr/bin/iperf3",
    "/usr/bin/redis-benchmark",
    "/usr/bin/sockperf",
];
/// For one script, and the status of `timeout` after that.
const TURN_SECONDS: &str = "120";
const TIMED_OUT: u8 = 124;
pub const IPERF_PORT: u16 = 5201;
pub const REDIS_PORT: u16 = 6379;
pub const SOCKPERF_PORT: u16 = 11111;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum System {
    Native,
    Postern,
    Kvm,
}

/// A booted system. It is stopped between turns, so that it takes no time from another. A signal
/// does that, because the KVM guest does not always survive QEMU's own `stop`.
pub struct Rig {
    pub system: System,
    pub machine: Machine,
}

impl Rig {
    pub fn start(system: System) -> Result<Self> {
        let work = products::c_program("tests/guest/bench/work.c", &[])?;
        let boot = PACKAGES.into_iter().fold(Boot::new(), Boot::package);
        let boot = boot.copy(checkout().join("tests/guest/bench"), "/opt/bench");
        let boot = boot.copy(&work, TRUSTED_WORK).copy(&work, UNTRUSTED_WORK);
        let boot = boot.timeout(Duration::from_secs(3600));
        let mut machine = match system {
            System::Native => boot.native().without_relay(),
            System::Postern => TRUSTED.into_iter().fold(boot, Boot::trust).option("log=debug"),
            System::Kvm => {
                let boot = boot.copy(products::kernel()?, "/opt/bench/vmlinuz");
                boot.native().without_relay().hardware(|hardware| hardware.cores = 2)
            }
        }
        .start()?;
        if system == System::Kvm {
            machine.run(["/opt/bench/kvm-host"])?.success();
        }
        machine.signal(Signal::STOP)?;
        Ok(Self { system, machine })
    }

    pub fn take_turn<T>(&mut self, action: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.machine.signal(Signal::CONT)?;
        let result = action(self)?;
        self.machine.signal(Signal::STOP).map(|()| result)
    }

    /// Runs a script where the measured programs run, and returns what it printed.
    pub fn sh(&mut self, script: &str) -> Result<String> {
        let run = match self.system {
            System::Kvm => {
                r#"printf '%s\nexit\n' "$0" | timeout "$1" busybox nc 10.0.2.16 7 ||
                { status=$?; tail -n 40 /tmp/kvm.console >&2; exit $status; }"#
            }
            _ => r#"timeout "$1" sh -ec "$0""#,
        };
        let output = self.machine.run(["sh", "-c", run, script, TURN_SECONDS])?;
        ensure!(
            output.status != TIMED_OUT,
            "{script} hung on {:?}:\n{}",
            self.system,
            output.stderr
        );
        ensure!(output.status == 0, "{script} failed on {:?}: {output:?}", self.system);
        Ok(output.text().into_owned())
    }
}

pub struct Servers {
    pub url: String,
    _http: Http,
    _peer: Peer,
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
        let http = Http::start()?;
        Ok(Self { url: http.serve("/small", [b'x'; 1024]), _http: http, _peer: peer })
    }
}
