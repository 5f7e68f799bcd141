//! A machine with the probe module in both VMs. Effects are observed from outside, through QEMU.

use anyhow::{Context, ensure};
use postern_tests::network::{self, HOST};
use postern_tests::{Boot, Machine, Result, products};
use std::io::{BufRead, BufReader, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::thread::sleep;
use std::time::{Duration, Instant};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Vm {
    Compute,
    Comm,
}

impl Vm {
    pub fn other(self) -> Self {
        if self == Self::Compute { Self::Comm } else { Self::Compute }
    }

    /// Its APIC ID.
    pub fn core(self) -> u64 {
        self as u64
    }

    /// The guest-physical address of memory that its Linux is told to leave alone. The compute
    /// VM's lies above all of the comm VM's addresses.
    pub fn scratch(self) -> u64 {
        if self == Self::Compute { 0x2000_0000 } else { 0x600_0000 }
    }
}

pub const PARKED_CORE: u64 = 2;
/// Where the hypervisor's image starts.
pub const IMAGE: u64 = 0x20_0000;
pub const IOMMU: u64 = 0xfed8_0000;
/// The test build's hypercall.
pub const SWITCH: u64 = 0x7e57;
/// Its first argument for [`Guard::Ports`].
pub const PORTS: u64 = 3;

/// PCI functions, by their IDs.
pub const HOST_BRIDGE: u64 = 0;
pub const EDU: u64 = 0x0a << 3;
pub const NIC_BRIDGE: u64 = 0x10 << 3;
pub const OTHER_BRIDGE: u64 = 0x11 << 3;
pub const SECOND_NIC: u64 = 0x12 << 3;
pub const HIDDEN: u64 = 0x13 << 3;
pub const IO_APIC: u64 = 0x14 << 3;
pub const ISA_BRIDGE: u64 = 0x1f << 3;
pub const NIC: u64 = 0x100;
const DEVICES: [&str; 5] = [
    "edu,addr=0xa,dma_mask=0xffffffffffffffff",
    "pcie-root-port,id=up,chassis=1,addr=0x10",
    "pcie-root-port,chassis=2,addr=0x11",
    "e1000e,addr=0x12,romfile=",
    "edu,addr=0x13",
];

/// The address of a register of configuration space, under SeaBIOS.
pub fn ecam(function: u64, offset: u64) -> u64 {
    0xb000_0000 + (function << 12) + offset
}

/// What a control turns off.
#[derive(Clone, Copy, Debug)]
pub enum Guard {
    /// The nested page table.
    Memory,
    Msr(u64),
    /// The first and the last.
    Ports(u64, u64),
    Instructions,
    /// The hole at an address in the IOMMU's page table for a device.
    Dma(u64, u64),
    /// The IOMMU's interrupt remapping for a device.
    Remapping(u64),
}

const PATIENCE: Duration = Duration::from_secs(60);
const PARAMETER: &str = "/sys/module/probe/parameters/request";

pub struct Lab {
    pub machine: Machine,
    /// A root shell in each VM.
    shells: [BufReader<TcpStream>; 2],
    switches: [[u64; 3]; 2],
    /// Whether attempts are expected to work, and so are worth waiting for.
    pub is_control: bool,
}

impl Lab {
    /// Adds the devices, and the options that divide them.
    pub fn machine(boot: Boot) -> Boot {
        boot.option("nic=01:00.0").option("hide=00:13.0").hardware(|hardware| {
            hardware.cores = 3;
            hardware.nic = Some("e1000e,bus=up".into());
            hardware.devices.extend(DEVICES.map(String::from));
        })
    }

    pub fn start(boot: Boot) -> Result<Self> {
        network::isolate()?;
        let listen = || TcpListener::bind((Ipv4Addr::LOCALHOST, 0));
        let (compute, comm) = (listen()?, listen()?);
        let (compute_port, comm_port) = (compute.local_addr()?.port(), comm.local_addr()?.port());
        let reserve = |vm: Vm| format!("memmap=2M${:#x}", vm.scratch());
        let mut machine = Self::machine(boot)
            .compute_module(products::probe()?)
            .comm_module(products::probe()?)
            .compute_arg(reserve(Vm::Compute))
            .comm_arg(reserve(Vm::Comm))
            .comm_script(&format!("until nc {HOST} {comm_port} -e sh; do usleep 100000; done"))
            .option("comm_mem=256M")
            .hardware(|hardware| {
                hardware.arguments.extend([
                    "-chardev".into(),
                    format!("socket,id=shell,host=127.0.0.1,port={compute_port},nodelay=on"),
                    "-device".into(),
                    "virtio-serial-pci,id=shells,iommu_platform=on,disable-legacy=on,max_ports=2"
                        .into(),
                    "-device".into(),
                    "virtserialport,bus=shells.0,chardev=shell,name=shell".into(),
                ]);
            })
            .timeout(Duration::from_secs(900))
            .start()?;
        let port = "/dev/$(grep -lx shell /sys/class/virtio-ports/*/name | cut -d/ -f5)";
        machine.sh(&format!("exec 3<>{port}; setsid sh <&3 >&3 2>&3 &"))?.success();
        let shells = [accept(&compute)?, accept(&comm)?];
        Ok(Self { machine, shells, switches: [[0; 3]; 2], is_control: false })
    }

    /// Starts a command in a VM's shell.
    pub fn send(&mut self, vm: Vm, command: &str) -> Result<()> {
        Ok(self.shells[vm as usize].get_mut().write_all(format!("{command}\n").as_bytes())?)
    }

    /// Runs a command that prints one line.
    pub fn ask(&mut self, vm: Vm, command: &str) -> Result<String> {
        self.send(vm, command)?;
        let mut line = String::new();
        let read = self.shells[vm as usize].read_line(&mut line);
        ensure!(read.is_ok_and(|length| length > 0), "the {vm:?} VM did not answer {command:?}");
        Ok(line.trim().to_owned())
    }

    /// Has the probe start an operation from which it may not return.
    pub fn launch(&mut self, vm: Vm, operation: &str, numbers: &[u64]) -> Result<()> {
        self.send(vm, &request(operation, numbers))
    }

    /// The result of one of the probe's operations, or `None` after an exception.
    pub fn probe(&mut self, vm: Vm, operation: &str, numbers: &[u64]) -> Result<Option<u64>> {
        let request = request(operation, numbers);
        let line =
            self.ask(vm, &format!("{request} && read -r r <{PARAMETER} || r=bad; echo $r"))?;
        ensure!(line != "bad", "the probe refused {request:?}");
        if line.starts_with("fault") { Ok(None) } else { hexadecimal(&line).map(Some) }
    }

    /// Writes dwords, each at its offset from `base`.
    pub fn write(&mut self, vm: Vm, base: u64, dwords: &[(u64, u64)]) -> Result<()> {
        for &(offset, value) in dwords {
            self.probe(vm, "write", &[base + offset, value & 0xffff_ffff])?;
        }
        Ok(())
    }

    /// Selects a register of configuration space, for port 0xCFC.
    pub fn select(&mut self, vm: Vm, function: u64, offset: u64) -> Result<()> {
        self.probe(vm, "outl", &[0xcf8, (1 << 31) | (function << 8) | offset]).map(drop)
    }

    pub fn configure(&mut self, vm: Vm, function: u64, offset: u64, value: u64) -> Result<()> {
        self.select(vm, function, offset)?;
        self.probe(vm, "outl", &[0xcfc, value]).map(drop)
    }

    pub fn monitor(&mut self, command: &str) -> Result<String> {
        crate::common::monitor(&mut self.machine, command)
    }

    /// The number that ends the monitor's answer.
    pub fn look(&mut self, command: &str) -> Result<u64> {
        hexadecimal(self.monitor(command)?.split_whitespace().last().unwrap_or_default())
    }

    /// The real dword at a host-physical address.
    pub fn peek(&mut self, address: u64) -> Result<u64> {
        self.look(&format!("xp /1wx {address:#x}"))
    }

    fn peek_wide(&mut self, address: u64) -> Result<u64> {
        Ok(self.peek(address)? | (self.peek(address + 4)? << 32))
    }

    pub fn bar(&mut self, function: u64, index: u64) -> Result<u64> {
        Ok(self.peek(ecam(function, 0x10 + 4 * index))? & !0xf)
    }

    /// The address of a device's entry in the IOMMU's table.
    pub fn device_entry(&mut self, device: u64) -> Result<u64> {
        Ok((self.peek(IOMMU)? & !0xfff) + 32 * device)
    }

    /// Whether the machine has no x2APIC.
    pub fn is_xapic(&self) -> bool {
        self.machine.log().contains("xAPIC mode")
    }

    /// Where a piece of memory starts, by the log at its debug level.
    pub fn piece(&self, name: &str) -> Result<u64> {
        let log = self.machine.log();
        let (_, rest) = log.split_once(&format!("{name}: 0x")).context("the log has no layout")?;
        hexadecimal(rest.split('.').next().unwrap_or_default())
    }

    /// Whether an effect shows. One that must not gets a moment, and one that must gets long.
    pub fn shows(&mut self, mut effect: impl FnMut(&mut Self) -> Result<bool>) -> Result<bool> {
        let limit = if self.is_control { PATIENCE } else { Duration::from_millis(40) };
        let deadline = Instant::now() + limit;
        loop {
            let is_last = Instant::now() >= deadline;
            match effect(self)? {
                false if !is_last => sleep(Duration::from_millis(20)),
                shows => return Ok(shows),
            }
        }
    }

    /// Waits for a step that no guard is meant to prevent.
    pub fn wait(&mut self, done: impl FnMut(&mut Self) -> Result<bool>) -> Result<()> {
        let was_control = std::mem::replace(&mut self.is_control, true);
        ensure!(self.shows(done)?, "waited in vain");
        self.is_control = was_control;
        Ok(())
    }

    /// Takes a step with one guard off. Needs the test build.
    pub fn without<T>(
        &mut self,
        vm: Vm,
        guard: Guard,
        step: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let switch = match guard {
            Guard::Memory => [1, 0, 0],
            Guard::Msr(number) => [2, number, 0],
            Guard::Ports(first, last) => [PORTS, first, last],
            Guard::Instructions => [4, 0, 0],
            Guard::Dma(device, address) => {
                // It stays: QEMU would keep the translation anyway.
                self.map_for_dma(device, address)?;
                return step(self);
            }
            Guard::Remapping(device) => {
                const INTERRUPTS_VALID: u64 = 1;
                let entry = self.device_entry(device)? + 16;
                let dword = self.peek(entry)?;
                self.poke(entry, &[(0, dword & !INTERRUPTS_VALID)])?;
                let result = step(self)?;
                return self.poke(entry, &[(0, dword)]).map(|()| result);
            }
        };
        let before = self.switch(vm, switch)?;
        let result = step(self)?;
        self.switch(vm, before).map(|_| result)
    }

    /// Sets the test build's switches, and returns them as they were.
    pub fn switch(&mut self, vm: Vm, switch @ [a, b, c]: [u64; 3]) -> Result<[u64; 3]> {
        ensure!(self.probe(vm, "hypercall", &[SWITCH, a, b, c])? == Some(0), "no switches");
        Ok(std::mem::replace(&mut self.switches[vm as usize], switch))
    }

    /// Writes dwords anywhere. Needs the test build.
    pub fn poke(&mut self, base: u64, dwords: &[(u64, u64)]) -> Result<()> {
        self.without(Vm::Compute, Guard::Memory, |lab| lab.write(Vm::Compute, base, dwords))
    }

    /// Fills the first empty entry on the way to `address` with a page at its own address.
    fn map_for_dma(&mut self, device: u64, address: u64) -> Result<()> {
        const ADDRESS: u64 = 0xf_ffff_ffff_f000;
        const NEXT_LEVEL: u64 = 7 << 9;
        const READ_WRITE: u64 = 3 << 29;
        let root = self.device_entry(device)?;
        let mut entry = self.peek_wide(root)?;
        while entry & NEXT_LEVEL != 0 {
            let shift = 3 + 9 * ((entry & NEXT_LEVEL) >> 9);
            let slot = (entry & ADDRESS) + 8 * ((address >> shift) % 512);
            entry = self.peek_wide(slot)?;
            if entry == 0 {
                self.poke(slot, &[(4, READ_WRITE), (0, (address >> shift << shift) | 1)])?;
            }
        }
        Ok(())
    }
}

fn request(operation: &str, numbers: &[u64]) -> String {
    let numbers: Vec<_> = numbers.iter().map(|number| format!("{number:x}")).collect();
    format!("echo {operation} {} >{PARAMETER}", numbers.join(" "))
}

fn hexadecimal(text: &str) -> Result<u64> {
    u64::from_str_radix(text.trim_start_matches("0x"), 16).with_context(|| format!("{text:?}"))
}

fn accept(listener: &TcpListener) -> Result<BufReader<TcpStream>> {
    use rustix::net::sockopt::{Timeout, set_socket_timeout};
    set_socket_timeout(listener, Timeout::Recv, Some(2 * PATIENCE))?;
    let (stream, _) = listener.accept().context("a VM's shell did not connect")?;
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(2 * PATIENCE))?;
    Ok(BufReader::new(stream))
}
