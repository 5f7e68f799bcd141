//! A running machine: commands in the compute VM, and what the host can observe.

use crate::boot::Boot;
use crate::cache::Scratch;
use crate::capture::Capture;
use crate::counters::Counters;
use crate::network;
use crate::outcome::{Failure, Output};
use crate::protocol::Message;
use crate::qemu::Disks;
use crate::qmp::Qmp;
use crate::serial::{NETWORK_UP, Port, Watch};
use anyhow::{Context, Result, bail, ensure};
use rustix::io::{Errno, FdFlags, fcntl_setfd};
use rustix::net::listen;
use rustix::net::sockopt::{set_socket_send_buffer_size_force, socket_acceptconn};
use rustix::process::{
    Pid, PidfdFlags, PidfdGetfdFlags, Signal, kill_process, pidfd_getfd, pidfd_open,
};
use serde_json::Value;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

/// How long the serial ports get to explain a broken connection to the agent.
const LAST_WORDS: Duration = Duration::from_secs(2);
/// A limit, not an allocation.
const SEND_BUFFER: usize = 64 << 20;
const BACKLOG: i32 = 1024;

/// QEMU ends when this is dropped. If a test is failing then, the logs' last lines are printed.
pub struct Machine {
    qemu: Child,
    agent: UnixStream,
    qmp: Qmp,
    watch: Arc<Watch>,
    readers: Vec<JoinHandle<()>>,
    deadline: Instant,
    timeout: Duration,
    scratch: Scratch,
}

impl Machine {
    pub(crate) fn start(
        boot: Boot,
        disks: &Disks,
        scratch: Scratch,
        timeout: Duration,
    ) -> Result<Self> {
        let capture = boot.capture_file.or_else(|| boot.capture.then(|| scratch.join("pcap")));
        let mut command = boot.hardware.command(disks, capture.as_deref(), &scratch)?;
        let log = connect(&mut command, "log", Some(&scratch))?;
        let console = connect(&mut command, "console", Some(&scratch))?;
        let agent = connect(&mut command, "agent", None)?;
        let qmp = Qmp::new(connect(&mut command, "qmp", None)?)?;
        let watch = Watch::new(agent.try_clone()?);

        if !boot.in_callers_network {
            network::resolve_on_loopback(&mut command, &scratch)?;
        }
        // Snapshots of the disks go to TMPDIR.
        command.env("TMPDIR", &*scratch).stdin(Stdio::null()).stdout(Stdio::null());
        command.stderr(File::options().create(true).append(true).open(scratch.join("qemu"))?);
        let qemu = command.spawn().context("cannot start QEMU")?;
        // It holds QEMU's ends of the sockets, which would hide QEMU's exit.
        drop(command);

        let readers = vec![
            watch.follow(Port::Log, log, boot.log_file),
            watch.follow(Port::Console, console, boot.console_file),
        ];
        let deadline = Instant::now() + timeout;
        let mut machine = Self { qemu, agent, qmp, watch, readers, deadline, timeout, scratch };
        if !boot.without_agent {
            machine.wait_for_boot()?;
        }
        if !boot.native && !boot.without_waiting {
            machine.wait_for_log(NETWORK_UP)?;
        }
        Ok(machine)
    }

    /// Waits until commands can run, as after a reboot.
    pub fn wait_for_boot(&mut self) -> Result<()> {
        ensure!(self.receive()? == Message::Ready, "the agent did not greet the host");
        Ok(())
    }

    /// Runs a program as root in the compute VM. No shell reads the words.
    pub fn run(&mut self, words: impl IntoIterator<Item: AsRef<OsStr>>) -> Result<Output> {
        self.spawn(words)?;
        self.wait()
    }

    /// Runs a script with `sh -e`. A process that it leaves behind must have its output redirected.
    pub fn sh(&mut self, script: &str) -> Result<Output> {
        self.run(["sh", "-ec", script])
    }

    /// Starts a program. [`Self::wait`] or [`Self::stream`] must come before the next one.
    pub fn spawn(&mut self, words: impl IntoIterator<Item: AsRef<OsStr>>) -> Result<()> {
        let words = words.into_iter().map(|word| word.as_ref().to_owned()).collect();
        self.agent.set_write_timeout(Some(self.time_left()?))?;
        Message::Run(words).write(&mut self.agent).map_err(|error| self.failure(&error.to_string()))
    }

    /// Waits for the program that was started.
    pub fn wait(&mut self) -> Result<Output> {
        let (mut stdout, mut stderr) = (Vec::new(), Vec::new());
        let status = self.stream(&mut stdout, &mut stderr)?;
        Ok(Output { status, stdout, stderr: String::from_utf8_lossy(&stderr).into_owned() })
    }

    /// Passes on the output of the program that was started as it comes, and returns its status.
    pub fn stream(&mut self, stdout: &mut dyn Write, stderr: &mut dyn Write) -> Result<u8> {
        loop {
            match self.receive()? {
                Message::Stdout(bytes) => stdout.write_all(&bytes).and_then(|()| stdout.flush())?,
                Message::Stderr(bytes) => stderr.write_all(&bytes)?,
                Message::Exit(status) => return Ok(status),
                other => bail!("the agent sent {other:?} out of turn"),
            }
        }
    }

    /// Has the guest of [`Boot::start_disk`] restart the machine, and waits for its next agent.
    pub fn reboot(&mut self) -> Result<()> {
        self.reboot_with(|_| Ok(()))
    }

    /// As [`Self::reboot`], for a boot that needs `help` on its way, such as a passphrase.
    pub fn reboot_with(&mut self, help: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        self.qmp("set-action", serde_json::json!({ "reboot": "reset" }))?;
        self.spawn(["reboot"])?;
        help(self)?;
        while self.receive()? != Message::Ready {}
        Ok(())
    }

    /// The hypervisor's counters now.
    pub fn counters(&mut self) -> Result<Counters> {
        let output = self.run(["/usr/local/bin/postern-counters"])?;
        ensure!(output.status == 0, "cannot read the counters: {}", output.stderr);
        Counters::from_json(&output.stdout)
    }

    /// All that the hypervisor has logged so far, the comm VM's console included.
    pub fn log(&self) -> String {
        self.watch.transcript(Port::Log, &self.recorded("log"))
    }

    /// All that GRUB and the compute VM have written to the console so far.
    pub fn console(&self) -> String {
        self.watch.transcript(Port::Console, &self.recorded("console"))
    }

    /// Waits until the hypervisor's log contains `text`.
    pub fn wait_for_log(&self, text: &str) -> Result<()> {
        self.wait_for_log_times(text, 1)
    }

    /// Waits until the hypervisor's log has said `text` at least `times` times.
    pub fn wait_for_log_times(&self, text: &str, times: usize) -> Result<()> {
        match self.watch.wait(self.deadline, |seen| seen.log.matches(text).count() >= times) {
            true => Ok(()),
            false if times == 1 => Err(self.failure(&format!("the log does not say {text:?}"))),
            false => Err(self.failure(&format!("the log does not say {text:?} {times} times"))),
        }
    }

    /// Waits until the console has said `text` at least `times` times.
    pub fn wait_for_console_times(&self, text: &str, times: usize) -> Result<()> {
        match self.watch.wait(self.deadline, |seen| seen.console.matches(text).count() >= times) {
            true => Ok(()),
            false => Err(self.failure(&format!("the console does not say {text:?} {times} times"))),
        }
    }

    /// The NIC's traffic so far. Needs [`Boot::capture`].
    pub fn capture(&self) -> Result<Capture> {
        Capture::parse(&fs::read(self.scratch.join("pcap")).context("this boot has no capture")?)
    }

    /// Executes a QMP command and returns its result. The NIC's id is `nic`.
    pub fn qmp(&mut self, command: &str, arguments: Value) -> Result<Value> {
        self.qmp.execute(command, arguments)
    }

    /// Sends QEMU a signal.
    pub fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill_process(Pid::from_child(&self.qemu), signal)?)
    }

    /// Gives the machine this long from now, in place of what is left of [`Boot::timeout`].
    pub fn renew_timeout(&mut self, timeout: Duration) {
        (self.deadline, self.timeout) = (Instant::now() + timeout, timeout);
    }

    /// Lets many clients connect to a `hostfwd` port at once. QEMU listens with a backlog of one,
    /// so they would wait for their SYN to be resent, and it has no option for that.
    pub fn widen_backlogs(&self) -> Result<()> {
        let qemu = pidfd_open(Pid::from_child(&self.qemu), PidfdFlags::empty())?;
        for entry in fs::read_dir(format!("/proc/{}/fd", self.qemu.id()))? {
            let number = entry?.file_name().to_string_lossy().parse()?;
            match pidfd_getfd(&qemu, number, PidfdGetfdFlags::empty()) {
                Ok(copy) if socket_acceptconn(&copy) == Ok(true) => listen(&copy, BACKLOG)?,
                // QEMU may have closed it since.
                Ok(_) | Err(Errno::BADF) => {}
                Err(error) => return Err(error).context("cannot reach QEMU's sockets"),
            }
        }
        Ok(())
    }

    /// A folder that lasts as long as the machine, for dumps and screenshots.
    pub fn scratch(&self) -> &Path {
        &self.scratch
    }

    fn recorded(&self, name: &str) -> Vec<u8> {
        fs::read(self.scratch.join(name)).unwrap_or_default()
    }

    fn time_left(&self) -> Result<Duration> {
        let left = self.deadline.saturating_duration_since(Instant::now());
        if left.is_zero() { Err(self.failure("no time is left")) } else { Ok(left) }
    }

    fn receive(&mut self) -> Result<Message> {
        self.agent.set_read_timeout(Some(self.time_left()?))?;
        Message::read(&mut self.agent)
            .map_err(|error| self.failure(&format!("lost the agent: {error}")))
    }

    /// Explains a wait that was in vain, by `symptom` if nothing better is known.
    fn failure(&self, symptom: &str) -> anyhow::Error {
        self.watch.wait(self.deadline.min(Instant::now() + LAST_WORDS), |_| false);
        let end = self.watch.seen().end;
        let timed_out = end.is_none() && Instant::now() >= self.deadline;
        let cause = match timed_out {
            true => format!("timed out after {} s", self.timeout.as_secs_f64()),
            false => end.unwrap_or(symptom).to_owned(),
        };
        let qemu = String::from_utf8_lossy(&self.recorded("qemu")).into_owned();
        Failure { cause, timed_out, log: self.log(), console: self.console(), qemu }.into()
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        let _ = self.qemu.kill();
        let _ = self.qemu.wait();
        for reader in self.readers.drain(..) {
            let _ = reader.join();
        }
        if thread::panicking() {
            let (log, console) = (self.log(), self.console());
            eprintln!(
                "{}",
                Failure {
                    cause: "the machine's last lines".into(),
                    log,
                    console,
                    ..Failure::default()
                }
            );
        }
    }
}

/// Gives QEMU a character device, recorded in the folder `record`, and returns its other end.
fn connect(qemu: &mut Command, id: &str, record: Option<&Path>) -> Result<UnixStream> {
    let (ours, theirs) = UnixStream::pair()?;
    // QEMU records a byte again each time that it finds the socket full, and each byte takes a
    // buffer of its own.
    set_socket_send_buffer_size_force(&theirs, SEND_BUFFER)?;
    let record = record.map(|folder| format!(",logfile={}", folder.join(id).display()));
    let device = format!("socket,id={id},fd={}{}", theirs.as_raw_fd(), record.unwrap_or_default());
    qemu.args(["-chardev", &device]);
    // SAFETY: the closure makes one system call and allocates nothing, which is safe after fork.
    unsafe { qemu.pre_exec(move || Ok(fcntl_setfd(&theirs, FdFlags::empty())?)) };
    Ok(ours)
}
