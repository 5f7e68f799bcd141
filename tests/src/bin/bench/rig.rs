//! The systems that are compared.

use crate::servers::{PACKAGES, SMALL_FILE};
use anyhow::{Result, ensure};
use postern_tests::products::{self, checkout};
use postern_tests::{Boot, Counters, Machine};
use rustix::process::Signal;
use std::fmt;
use std::time::Duration;

pub const TRUSTED_WORK: &str = "/opt/bench/work";
pub const UNTRUSTED_WORK: &str = "/opt/bench/untrusted-work";
pub const NGINX_CONFIG: &str = "/opt/bench/nginx.conf";
const SEALED_PAGE: &str = "/opt/bench/www/sealed/page";
const DISK_PAGE: &str = "/opt/bench/www/disk/page";
const TRUSTED: [&str; 6] = [
    TRUSTED_WORK,
    "/usr/bin/curl",
    "/usr/bin/iperf3",
    "/usr/bin/redis-benchmark",
    "/usr/bin/sockperf",
    "/usr/sbin/nginx",
];
/// For one script, and the status of `timeout` after that.
const SCRIPT_SECONDS: &str = "60";
const TIMED_OUT: u8 = 124;
/// For one turn, in case the whole machine hangs.
const TURN: Duration = Duration::from_secs(90);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum System {
    Native,
    Postern,
    Kvm,
    /// Postern on a processor without x2APIC.
    Xapic,
}

impl System {
    /// The port on the host's loopback interface that leads to this system's port 80.
    pub fn web_port(self) -> u16 {
        8080 + self as u16
    }

    fn boot(self) -> Result<Boot> {
        let work = products::c_program("tests/guest/bench/work.c", &[])?;
        let address = if self == Self::Kvm { "10.0.2.16" } else { "10.0.2.15" };
        let forward = format!("hostfwd=tcp:127.0.0.1:{}-{address}:80", self.web_port());
        let boot = PACKAGES
            .into_iter()
            .fold(Boot::new(), Boot::package)
            .copy(checkout().join("tests/guest/bench"), "/opt/bench")
            .copy(&work, TRUSTED_WORK)
            .copy(&work, UNTRUSTED_WORK)
            .file(SEALED_PAGE, SMALL_FILE)
            .file(DISK_PAGE, SMALL_FILE)
            .hardware(|it| it.network_options.push(forward));
        let postern = |boot| {
            let boot = TRUSTED.into_iter().fold(boot, Boot::trust);
            boot.seal(NGINX_CONFIG).seal(SEALED_PAGE).option("log=debug")
        };
        Ok(match self {
            Self::Native => boot.native().without_relay(),
            Self::Postern => postern(boot),
            Self::Xapic => postern(boot).hardware(|it| it.cpu_flags.push("x2apic=off".into())),
            Self::Kvm => {
                let boot = boot.copy(products::kernel()?, "/opt/bench/vmlinuz");
                boot.native().without_relay().hardware(|it| it.cores = 2)
            }
        })
    }
}

impl fmt::Display for System {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Native => "plain Linux",
            Self::Postern => "Postern",
            Self::Kvm => "the KVM guest",
            Self::Xapic => "Postern with xAPIC",
        })
    }
}

/// A booted system. It is stopped between turns, so that it takes no time from another. A signal
/// does that, because the KVM guest does not always survive QEMU's own `stop`.
pub struct Rig {
    pub system: System,
    pub machine: Machine,
}

impl Rig {
    pub fn start(system: System) -> Result<Self> {
        eprintln!("booting {system}");
        let mut machine = system.boot()?.start()?;
        machine.widen_backlogs()?;
        if system == System::Kvm {
            let output = machine.run(["/opt/bench/kvm-host"])?;
            ensure!(output.status == 0, "{}", output.stderr);
        }
        let has_xapic = machine.log().contains("is in xAPIC mode");
        ensure!(has_xapic == (system == System::Xapic), "{system} has the wrong APIC mode");
        machine.signal(Signal::STOP)?;
        Ok(Self { system, machine })
    }

    pub fn take_turn<T>(&mut self, action: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.machine.renew_timeout(TURN);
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
        let output = self.machine.run(["sh", "-c", run, script, SCRIPT_SECONDS])?;
        let (status, text) = (output.status, output.text());
        ensure!(status != TIMED_OUT, "{script} hung:\n{}", output.stderr);
        ensure!(status == 0, "{script} ended with status {status}:\n{text}{}", output.stderr);
        Ok(text.into_owned())
    }

    /// Returns the result of `action` and, under Postern, how much each counter grew meanwhile.
    pub fn count<T>(
        &mut self,
        action: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<(T, Option<Counters>)> {
        if matches!(self.system, System::Native | System::Kvm) {
            return Ok((action(self)?, None));
        }
        let before = self.machine.counters()?;
        let result = action(self)?;
        Ok((result, Some(self.machine.counters()?.since(&before))))
    }

    /// [`Self::count`] for a script.
    pub fn counted(&mut self, script: &str) -> Result<(String, Option<Counters>)> {
        self.count(|rig| rig.sh(script))
    }
}
