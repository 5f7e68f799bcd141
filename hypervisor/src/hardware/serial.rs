//! COM1 at 115200 baud, 8N1, polled. No VM can reach its ports.

use postern_platform::policy::port::COM1;
use uart_16550::backend::PioBackend;
use uart_16550::spec::registers::{IER, LSR};
use uart_16550::{BaudRate, Config, Uart16550};

/// A wait gives up in the end, so that a dead port cannot hang a core.
const ATTEMPTS: u32 = 100_000;

/// A new handle each time, since a panic must be able to write while another one is in use.
fn port() -> Option<Uart16550<PioBackend>> {
    // SAFETY: the UART is the hypervisor's, and does no DMA.
    unsafe { Uart16550::new_port(COM1) }.ok()
}

pub fn start() {
    let config =
        Config { baud_rate: BaudRate::Baud115200, interrupts: IER::empty(), ..Config::DEFAULT };
    // Many machines have no serial port. It then reads as all ones, and takes every byte.
    let _ = port().map(|mut port| port.init(config));
}

pub fn send(byte: u8) {
    let _ = port().map(|mut port| (0..ATTEMPTS).any(|_| port.try_send_byte(byte).is_ok()));
}

/// Lets the last byte leave before the machine goes down.
pub fn drain() {
    let _ =
        port().map(|mut port| (0..ATTEMPTS).any(|_| port.lsr().contains(LSR::TRANSMITTER_EMPTY)));
}
