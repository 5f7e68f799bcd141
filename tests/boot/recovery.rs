//! The comm VM's network comes up as configured, and comes back after a crash or a lost link.

use crate::common::{CANNOT_CONNECT, CURL, MIB, assert_has, assert_lacks, guest_sha256, noise};
use crate::screen;
use postern_tests::network::HOST;
use postern_tests::tools::sha256;
use postern_tests::{Boot, Counter, Http, Machine, Result, Server};
use serde_json::json;
use std::io::{self, BufRead, BufReader, Write};
use std::net::TcpStream;
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::{Duration, Instant};

const PATIENCE: Duration = Duration::from_secs(120);
pub const NETWORK_UP: &str = "network is up";
/// curl's statuses.
const TIMED_OUT: u8 = 28;
const CANNOT_RECEIVE: u8 = 56;

/// A command for the comm VM's shell, and the cause that the log then gives.
pub type Crash = (&'static str, &'static str);
pub const PANIC: Crash =
    ("echo 1 >/proc/sys/vm/panic_on_oom; tail /dev/zero", "its kernel has panicked or halted");
pub const FAULT: Crash = ("devmem 0x20000000 32 0", "forbidden write to 0x20000000");
/// RAM of the comm VM that Linux never uses or clears.
const UNUSED_RAM: &str = "0xd0000";

/// A root shell in the comm VM, which each of its lives connects anew.
pub struct Comm {
    _server: Server,
    arrivals: Receiver<TcpStream>,
    shell: BufReader<TcpStream>,
}

impl Comm {
    pub fn start(boot: Boot) -> Result<(Machine, Self)> {
        let (sender, arrivals) = mpsc::channel();
        let server = Server::start(move |stream| sender.send(stream).map_err(io::Error::other))?;
        let script =
            format!("until nc {HOST} {} -e sh 2>/dev/null; do usleep 200000; done", server.port());
        let machine = boot.comm_script(&script).start()?;
        let shell = BufReader::new(arrivals.recv_timeout(PATIENCE)?);
        Ok((machine, Self { _server: server, arrivals, shell }))
    }

    pub fn send(&mut self, command: &str) -> Result<()> {
        Ok(self.shell.get_mut().write_all(format!("{command}\n").as_bytes())?)
    }

    /// What a command prints, as one line.
    pub fn ask(&mut self, command: &str) -> Result<String> {
        self.send(&format!("echo $({command})"))?;
        let mut line = String::new();
        self.shell.read_line(&mut line)?;
        Ok(line.trim().to_owned())
    }

    /// Waits until the network has come up for the `life`th time, and takes that life's shell.
    pub fn await_life(&mut self, machine: &Machine, life: usize) -> Result<()> {
        machine.wait_for_log_times(NETWORK_UP, life)?;
        self.shell = BufReader::new(self.arrivals.recv_timeout(PATIENCE)?);
        Ok(())
    }

    /// Crashes the VM while a trusted curl is receiving, and waits for its next life.
    pub fn crash(&mut self, machine: &mut Machine, (command, cause): Crash) -> Result<()> {
        let (sender, flowing) = mpsc::channel();
        let endless = Server::start(move |mut stream| {
            // With the request sent, all that is left for curl is to receive.
            BufReader::new(&stream).read_line(&mut String::new())?;
            stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 9999999999\r\n\r\n")?;
            for count in 0.. {
                stream.write_all(&[0; 4096])?;
                thread::sleep(Duration::from_millis(20));
                if count == 20 {
                    sender.send(()).map_err(io::Error::other)?;
                }
            }
            Ok(())
        })?;
        let lives = machine.log().matches(NETWORK_UP).count();
        self.ask(&format!("touch /tmp/mark; devmem {UNUSED_RAM} 32 0xCAFE"))?;
        let marks = format!("ls /tmp | grep mark; devmem {UNUSED_RAM}");
        assert_eq!(self.ask(&marks)?, "mark 0x0000CAFE");

        machine.spawn([CURL, "-sSo", "/dev/null", &format!("http://{}/", endless.address())])?;
        flowing.recv_timeout(PATIENCE)?;
        self.send(command)?;
        let output = machine.wait()?;
        assert_eq!(output.status, CANNOT_RECEIVE, "{}", output.stderr);
        assert_has(&output.stderr, "Network is down");
        assert_has(&machine.log(), &format!("comm VM stopped: {cause}"));

        self.await_life(machine, lives + 1)?;
        assert_eq!(self.ask(&marks)?, "0x00000000", "something is left of its last life");
        Ok(())
    }
}

/// Checks that a trusted curl fetches a file whole.
pub fn check_curl(machine: &mut Machine) -> Result<()> {
    let (server, contents) = (Http::start()?, noise(1, MIB / 4));
    machine.run([CURL, "-fsSo", "/tmp/file", &server.serve("/file", &contents)])?.success();
    assert_eq!(guest_sha256(machine, "/tmp/file")?, sha256(&contents)?);
    Ok(())
}

/// Returns when the comm VM has noticed.
fn set_link(machine: &mut Machine, up: bool) -> Result<()> {
    let line = if up { "link is up" } else { "link is down" };
    let before = machine.log().matches(line).count();
    machine.qmp("set_link", json!({ "name": "nic", "up": up }))?;
    machine.wait_for_log_times(line, before + 1)
}

#[test]
fn the_network_returns_after_a_panic_a_fault_and_a_lost_link() -> Result<()> {
    let (mut machine, mut comm) = Comm::start(Boot::new().trust(CURL))?;
    let start = Instant::now();
    comm.crash(&mut machine, PANIC)?;
    assert_has(&machine.log(), "Kernel panic");
    assert_has(&machine.log(), "has had a power reset");
    assert_has(&machine.log(), "comm VM restarts in 1 s");
    check_curl(&mut machine)?;

    let server = Http::start()?;
    let url = server.serve("/hello", "hello\n");
    set_link(&mut machine, false)?;
    assert!([TIMED_OUT, CANNOT_CONNECT].contains(&machine.run([CURL, "-sSm1", &url])?.status));
    assert_eq!(server.connections(), 0);
    set_link(&mut machine, true)?;
    machine.wait_for_log("sending renew")?;
    check_curl(&mut machine)?;

    // The third life starts without a link, and gets its lease when that returns.
    let no_link = "until grep -q 0 /sys/class/net/eth0/carrier; do usleep 100000; done";
    comm.send(&format!("echo; {no_link}; {}", FAULT.0))?;
    comm.shell.read_line(&mut String::new())?;
    machine.qmp("set_link", json!({ "name": "nic", "up": false }))?;
    machine.wait_for_log_times("comm VM restarts", 2)?;
    // On a busy host the second life may have been long enough to count as healthy.
    assert!(machine.log().contains("restarts in 2 s") || start.elapsed().as_secs() >= 60);
    let log = machine.log();
    let losses = log[..log.rfind("comm VM restarts").unwrap()].matches("link is down").count();
    machine.wait_for_log_times("link is down", losses + 1)?;
    set_link(&mut machine, true)?;
    machine.wait_for_log_times(NETWORK_UP, 3)?;
    check_curl(&mut machine)?;

    let log = machine.log();
    assert_eq!(log.matches("postern: error").count(), 2, "{log}");
    assert_eq!(machine.counters()?[Counter::Refusals], 0);
    Ok(())
}

#[test]
fn static_addresses_replace_dhcp_and_bad_ones_are_named() -> Result<()> {
    let good = ["gateway=10.0.2.2", "ip=10.0.2.77/24", "ip=fec0::77/64", "gateway=fec0::2"];
    let servers = ["dns=10.0.2.3", "dns=fec0::3"];
    let bad = [
        ("ip=10.0.2.78", "expected ADDRESS/BITS"),
        ("ip=10.0.2.256/24", "expected ADDRESS/BITS"),
        ("ip=1:2:3/64", "expected ADDRESS/BITS"),
        ("gateway=192.0.2.1", "ip: "),
        ("dns=$(halt)", "expected an IPv4 or IPv6 address"),
        ("dns=1:2:3", "expected an IPv4 or IPv6 address"),
        ("gatway=10.0.2.2", "expected postern.ip="),
    ];
    let words = good.into_iter().chain(servers).chain(bad.map(|(word, _)| word));
    let boot = words.fold(Boot::new(), |boot, word| boot.comm_arg(format!("postern.{word}")));
    let (mut machine, mut comm) = Comm::start(boot.trust(CURL).hardware(|hardware| {
        hardware.vesa = true;
        hardware.devices.push("pcie-root-port,id=up,chassis=1".into());
        hardware.nic = Some("e1000e,bus=up".into());
    }))?;
    screen::check_console(&mut machine, "VESA VGA")?;
    let log = machine.log();
    assert_has(&log, "network is up: 10.0.2.77 fec0::77\n");
    for (word, reason) in bad {
        assert_has(&log, &format!("ignored postern.{word}: {reason}"));
    }
    assert_eq!(log.matches("network: ignored").count(), bad.len());

    // All of it holds in the next life too.
    comm.crash(&mut machine, FAULT)?;
    assert_has(&machine.log(), "has had a bus reset");
    assert_lacks(&machine.log(), "udhcpc");
    let routes = comm.ask("ip route; ip -6 route")?;
    assert_has(&routes, "default via 10.0.2.2");
    assert_has(&routes, "default via fec0::2");
    assert_eq!(comm.ask("cat /etc/resolv.conf")?, "nameserver 10.0.2.3 nameserver fec0::3");
    let server = Http::start()?;
    let url = server.serve("/hello", "hello\n");
    assert_eq!(machine.run([CURL, "-fsSw%{local_ip}", &url])?.success(), "hello\n10.0.2.77");
    assert_has(&comm.ask("ping6 -c1 -W60 -I fec0::77 fec0::2 | tail -2")?, "1 packets received");
    screen::check_last_words(&mut machine)
}
