//! Just enough of gdb's remote protocol to stop QEMU's first core at an instruction.

use anyhow::{Context, Result, ensure};
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

const TIMEOUT: Duration = Duration::from_secs(60);

/// A machine that stands still except in [`Debugger::run_to`], until [`Debugger::detach`].
pub struct Debugger(BufReader<UnixStream>);

impl Debugger {
    /// QEMU's arguments for a stub at `socket`.
    pub fn arguments(socket: &Path) -> [String; 2] {
        ["-gdb".into(), format!("unix:{},server=on,wait=off", socket.display())]
    }

    /// Stops the running machine.
    pub fn attach(socket: &Path) -> Result<Self> {
        let stream = UnixStream::connect(socket)?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        let mut this = Self(BufReader::new(stream));
        this.ask("?")?;
        Ok(this)
    }

    fn reply(&mut self) -> Result<String> {
        let mut packet = Vec::new();
        self.0.read_until(b'#', &mut packet).context("the machine did not stop or answer")?;
        self.0.read_exact(&mut [0; 2])?;
        self.0.get_mut().write_all(b"+")?;
        Ok(String::from_utf8(packet)?.trim_matches(['+', '$', '#']).to_owned())
    }

    fn ask(&mut self, request: &str) -> Result<String> {
        let sum = request.bytes().fold(0, u8::wrapping_add);
        self.0.get_mut().write_all(format!("${request}#{sum:02x}").as_bytes())?;
        self.reply()
    }

    fn order(&mut self, request: &str) -> Result<()> {
        let reply = self.ask(request)?;
        ensure!(reply == "OK", "QEMU answered {reply:?} to {request:?}");
        Ok(())
    }

    /// Runs all cores until the first is about to execute the instruction at `address`.
    pub fn run_to(&mut self, address: u64) -> Result<()> {
        loop {
            self.order(&format!("Z1,{address:x},1"))?;
            let stop = self.ask("c").with_context(|| format!("on the way to {address:#x}"))?;
            self.order(&format!("z1,{address:x},1"))?;
            let core = stop.split_once("thread:").and_then(|it| it.1.split(';').next());
            match core.with_context(|| format!("QEMU stopped with {stop:?}"))? {
                "01" => return Ok(()),
                other => self.ask(&format!("vCont;s:{other}"))?,
            };
        }
    }

    /// Sends the first core an interrupt, as a device would.
    pub fn interrupt(&mut self, vector: u8) -> Result<()> {
        self.order("Qqemu.PhyMemMode:1")?;
        self.order(&format!("Mfee00000,4:{vector:02x}000000"))
    }

    pub fn detach(mut self) -> Result<()> {
        self.order("D")
    }
}
