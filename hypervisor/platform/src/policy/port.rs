//! The I/O ports that a VM may use. A refused port reads as all ones and drops writes.

use crate::acpi::{Power, SleepControl};
use crate::prelude::*;
use alloc::vec;

/// One bit for each port; a set bit means an exit (APM 15.10.1).
pub type Bitmap = [u8; 0x3000];

pub const COM1: u16 = 0x3f8;
pub const PCI_ADDRESS: u16 = 0xcf8;
pub const RESET: u16 = 0xcf9;
/// For `RESET`: turn the power off and on. A reset of the cores alone would leave devices be.
pub const FULL_RESET: u8 = 0x0e;
pub const PCI_DATA: u16 = 0xcfc;
const KEYBOARD_COMMAND: u16 = 0x64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Causes no exit.
    Pass,
    /// Like a refused port, but not logged: honest kernels probe it.
    Absent,
    /// The write-only [`crate::console::Console`].
    Console,
    /// Goes to the VM's own [`super::pci::View`].
    Pci,
    /// A byte write may reset the whole machine. Wider accesses are `Pci`.
    Reset,
    /// The 8042's command port: see [`allows_command`].
    Keyboard,
    /// The SMI command port, with the one command that passes.
    Smi(u8),
    /// Passed on if [`sleep_request`] finds no sleep state but S5.
    Sleep(SleepControl),
}

use Access::*;

/// The first row that an access touches decides.
pub struct Table(Vec<(RangeInclusive<u16>, Access)>);

impl Table {
    /// The compute VM drives the machine's devices, whose ports only its ACPI code knows, so its
    /// last row passes all that the rows before it leave. `emulated`: the machine is virtual.
    pub fn compute(power: &Power, emulated: bool) -> Self {
        let mut rows = vec![
            (COM1..=COM1 + 7, Absent),
            // The A20 gate and INIT.
            (0x92..=0x92, Absent),
            (KEYBOARD_COMMAND..=KEYBOARD_COMMAND, Keyboard),
            // Index and data of AMD's chipset, which can move the sleep ports, reset and raise SMIs.
            (0xcd0..=0xcdf, Absent),
            (RESET..=RESET, Reset),
            (PCI_ADDRESS..=PCI_DATA + 3, Pci),
        ];
        if emulated {
            // QEMU's firmware configuration and APIC helper write to memory past the IOMMU, and its
            // hot-plug controller can eject the NIC.
            rows.extend([0x510..=0x51b, 0x7e..=0x7f, 0xcc0..=0xccf].map(|ports| (ports, Absent)));
            // Its chipset's switches for the sources of SMIs, at a fixed distance from the timer.
            let smi_enable = power.timer_port.saturating_add(0x28);
            rows.push((smi_enable..=smi_enable.saturating_add(3), Absent));
        }
        rows.extend(power.smi.map(|(port, acpi_enable)| (port..=port, Smi(acpi_enable))));
        rows.extend(power.controls.iter().map(|&pm1| (pm1.port + 1..=pm1.port + 1, Sleep(pm1))));
        // The compute VM's FADT names `RESET` instead.
        rows.extend(power.reset_port.map(|port| (port..=port, Absent)));
        rows.push((0..=u16::MAX, Pass));
        Self(rows)
    }

    /// No port of the comm VM reaches hardware.
    pub fn comm() -> Self {
        Self(vec![
            (COM1..=COM1 + 7, Console),
            (PCI_ADDRESS..=PCI_DATA + 3, Pci),
            // A PC's interrupt controllers, timer, keyboard, clock, delay port and DMA controller.
            (0..=0xff, Absent),
        ])
    }

    pub fn access(&self, port: u16, size: u8) -> Option<Access> {
        let last = port.checked_add(u16::from(size).checked_sub(1)?)?;
        let row = self.0.iter().find(|(ports, _)| port <= *ports.end() && *ports.start() <= last);
        row.map(|&(_, access)| access)
    }

    pub fn fill_bitmap(&self, bitmap: &mut Bitmap) {
        bitmap.fill(u8::MAX);
        for port in (0..=u16::MAX).filter(|&port| self.access(port, 1) == Some(Pass)) {
            if let Some(byte) = bitmap.get_mut(usize::from(port / 8)) {
                *byte &= !(1 << (port % 8));
            }
        }
    }
}

/// Whether a write to a command port is passed on.
pub fn allows_command(access: Access, size: u8, command: u32) -> bool {
    match (access, size) {
        // Its mode, its tests, and its keyboard and mice. Not its output pins: A20 and reset.
        (Keyboard, 1) => {
            matches!(command, 0x20 | 0x60 | 0x90..=0x93 | 0xa7..=0xae | 0xd2..=0xd4 | 0xff)
        }
        // Any other command would run firmware that is above the hypervisor, on the guest's input.
        (Smi(acpi_enable), 1) => command == u32::from(acpi_enable),
        _ => false,
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum SleepRequest {
    None,
    PowerOff,
    /// The machine would wake up in the guest's code, without the hypervisor.
    Refused,
}

/// What writing `value` to `port` asks for, given that the write covers the high byte of `control`.
pub fn sleep_request(control: SleepControl, port: u16, value: u32) -> SleepRequest {
    const SLP_EN: u8 = 1 << 5;
    let index = (control.port + 1).wrapping_sub(port);
    let Some(&byte) = value.to_le_bytes().get(usize::from(index)) else {
        return SleepRequest::Refused;
    };
    let kind = (byte >> 2) & 7;
    match (byte & SLP_EN != 0, Some(kind) == control.power_off) {
        (true, true) => SleepRequest::PowerOff,
        // No other type may even be stored: firmware that finds it after a reset would resume.
        (false, is_off) if is_off || kind == 0 => SleepRequest::None,
        _ => SleepRequest::Refused,
    }
}
