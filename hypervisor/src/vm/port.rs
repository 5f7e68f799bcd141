//! Carries out the port policy for the accesses that exit.

use postern_platform::console::Console;
use postern_platform::policy::port::{self, Access, COM1, FULL_RESET, RESET, SleepRequest};
use x86_64::instructions::port::Port;

use super::Vm;
use crate::hardware::serial;
use crate::logger;

/// In EXITINFO1 (APM 15.10.2).
const IS_READ: u64 = 1;
const IS_STRING: u64 = 1 << 2;

impl Vm {
    pub(super) fn port(&mut self) {
        let info = self.vmcb.control.exit_info_1;
        let (port, size) = ((info >> 16) as u16, (info >> 4) as u8 & 7);
        self.vmcb.resume_at(self.vmcb.control.exit_info_2);
        // Drivers probe this way too. Following the guest's pointers is not worth the code.
        if info & IS_STRING != 0 {
            return log::warn!("{}: refused string I/O at port {port:#x}", self.role);
        }
        let access = self.description.ports.access(port, size);
        // `Pass` exits only for an access that also covers a port without a row.
        let access = access.filter(|&access| access != Access::Pass).unwrap_or_else(|| {
            log::warn!("{}: refused an access to port {port:#x}", self.role);
            Access::Absent
        });
        let mask = (1 << (8 * size)) - 1;
        let rax = self.vmcb.state.rax;
        if info & IS_READ == 0 {
            self.write_port(access, port, size, (rax & mask) as u32);
        } else {
            // Writing EAX clears the upper half of RAX; writing AL or AX keeps the rest.
            let kept = if size == 4 { 0 } else { rax & !mask };
            self.vmcb.state.rax = kept | (u64::from(self.read_port(access, port, size)) & mask);
        }
    }

    fn read_port(&mut self, access: Access, port: u16, size: u8) -> u32 {
        match access {
            Access::Pass | Access::Absent => u32::MAX,
            Access::Console => Console::read(port.wrapping_sub(COM1)).into(),
            Access::Keyboard | Access::Smi(_) if size != 1 => u32::MAX,
            Access::Reset if size == 1 => 0,
            Access::Reset | Access::Pci => self.pci.read(&self.machine.pci, port, size),
            // SAFETY: reading a command port's status changes nothing, and the others are the VM's
            // own power-management registers.
            Access::Keyboard | Access::Smi(_) | Access::Sleep(_) => unsafe {
                match size {
                    1 => Port::<u8>::new(port).read().into(),
                    2 => Port::<u16>::new(port).read().into(),
                    _ => Port::new(port).read(),
                }
            },
        }
    }

    fn write_port(&mut self, access: Access, port: u16, size: u8, value: u32) {
        let role = self.role;
        match access {
            Access::Pass | Access::Absent => {}
            Access::Console => {
                if let Some(line) = self.console.write(port.wrapping_sub(COM1), value as u8) {
                    logger::comm_console(&line);
                }
            }
            Access::Keyboard | Access::Smi(_) if !port::allows_command(access, size, value) => {
                log::warn!("{role}: refused the command {value:#x} at port {port:#x}");
            }
            // SAFETY: the command neither resets a core nor changes what an address means.
            Access::Keyboard | Access::Smi(_) => unsafe { Port::new(port).write(value as u8) },
            Access::Reset if size == 1 => self.write_reset(value),
            Access::Reset | Access::Pci => self.pci.write(&self.machine.pci, port, size, value),
            Access::Sleep(control) => {
                match port::sleep_request(control, port, value) {
                    SleepRequest::None => {}
                    SleepRequest::PowerOff => {
                        log::info!("{role} turns the machine off");
                        serial::drain();
                    }
                    SleepRequest::Refused => {
                        return log::warn!("{role}: refused a sleep state other than power-off");
                    }
                }
                // SAFETY: the write starts no sleep that the machine could wake from.
                unsafe {
                    match size {
                        1 => Port::new(port).write(value as u8),
                        2 => Port::new(port).write(value as u16),
                        _ => Port::new(port).write(value),
                    }
                }
            }
        }
    }

    /// Any reset becomes a full one.
    fn write_reset(&self, value: u32) {
        const START: u32 = 1 << 2;
        const CMOS_INDEX: u16 = 0x70;
        const SHUTDOWN_STATUS: u8 = 0x0f;
        if value & START != 0 {
            log::info!("{} restarts the machine", self.role);
            serial::drain();
            // SAFETY: the whole machine starts again, in the firmware.
            unsafe {
                // Any other status asks a BIOS to skip the boot and jump to the guest's code.
                Port::new(CMOS_INDEX).write(SHUTDOWN_STATUS);
                Port::new(CMOS_INDEX + 1).write(0u8);
                Port::new(RESET).write(FULL_RESET);
            }
        }
    }
}
