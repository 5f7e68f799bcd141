//! Many connections and processes, and what is left of them afterwards.

use crate::common::{assert_has, assert_lacks};
use postern_tests::network::HOST;
use postern_tests::{Boot, Counter, Machine, Output, Result, Server, products};
use std::time::{Duration, Instant};
use std::{io, thread};

const SCALE: &str = "/opt/scale";
const KILLED: u8 = 128 + 9;

struct Rig {
    machine: Machine,
    echo: Server,
}

impl Rig {
    fn start() -> Result<Self> {
        let echo = Server::start(|stream| io::copy(&mut &stream, &mut &stream).map(drop))?;
        let boot = Boot::new()
            .copy(products::c_program("tests/guest/compatibility/scale.c", &["-static"])?, SCALE);
        let boot = boot.trust(SCALE).option("trusted_mem=64M").timeout(Duration::from_secs(900));
        Ok(Self { machine: boot.start()?, echo })
    }

    fn run(&mut self, what: &str, count: u32) -> Result<Output> {
        let numbers = [count.to_string(), HOST.to_string(), self.echo.port().to_string()];
        self.machine.run([SCALE, what].into_iter().chain(numbers.iter().map(String::as_str)))
    }

    /// Bytes of pages and of heap, once the comm VM has let go of the last socket.
    fn memory_at_rest(&mut self) -> Result<[u64; 2]> {
        let deadline = Instant::now() + Duration::from_secs(120);
        loop {
            let now = self.machine.counters()?;
            if now[Counter::Threads] == 0 && now[Counter::Sockets] == 0 {
                // Read again: the two above may have come to rest while the others were read.
                let now = self.machine.counters()?;
                return Ok([now[Counter::PageBytes], now[Counter::HeapBytes]]);
            }
            assert!(Instant::now() < deadline, "something is never released: {now:?}");
            thread::sleep(Duration::from_millis(100));
        }
    }

    /// The same, after one small run: an emptied map keeps its root node.
    fn baseline(&mut self) -> Result<[u64; 2]> {
        assert_eq!(self.run("processes", 2)?.success(), "1 exited, 1 killed\n");
        self.memory_at_rest()
    }
}

#[test]
fn two_thousand_processes_leave_nothing_behind() -> Result<()> {
    let mut rig = Rig::start()?;
    let before = rig.baseline()?;
    assert_eq!(rig.run("processes", 2000)?.success(), "1000 exited, 1000 killed\n");
    assert_eq!(rig.memory_at_rest()?, before);
    Ok(())
}

#[test]
fn a_thousand_connections_work_and_limits_fail_only_the_caller() -> Result<()> {
    let mut rig = Rig::start()?;
    let before = rig.baseline()?;
    assert_eq!(rig.run("connections", 1000)?.success(), "1000\n");
    rig.memory_at_rest()?;

    assert_eq!(rig.run("memory", 48)?.success(), "filled\n");
    assert_lacks(&rig.machine.run(["postern", "status"])?.success(), "trusted_mem");
    assert_eq!(rig.run("memory", 80)?.status, KILLED);
    assert_has(&rig.machine.log(), "/opt/scale is killed: trusted_mem is used up");
    for report in [rig.machine.run(["postern", "status"])?.success(), rig.machine.log()] {
        assert_has(&report, "set trusted_mem=128M");
    }
    assert_eq!(rig.run("sockets", 9000)?.success(), "8192, then ENFILE\n");

    assert_eq!(rig.memory_at_rest()?, before);
    assert_eq!(rig.run("connections", 10)?.success(), "10\n");
    Ok(())
}
