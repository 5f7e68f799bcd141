//! The comm VM's console: just enough of a 16550 for Linux to write lines. Nothing can be read
//! back. The bytes are hostile.

use alloc::vec::Vec;

/// Longer lines are split.
pub const MAX_LINE: usize = 256;

const DATA: u16 = 0;
const LINE_CONTROL: u16 = 3;
const LINE_STATUS: u16 = 5;
/// In `LINE_CONTROL`: `DATA` is the baud rate's divisor.
const DIVISOR_LATCH: u8 = 0x80;
/// In `LINE_STATUS`: there is room for a byte.
const READY: u8 = 0x20;
/// In `LINE_STATUS`: the last byte has left.
const IDLE: u8 = 0x40;

#[derive(Default)]
pub struct Console {
    line: Vec<u8>,
    divisor_latch: bool,
}

impl Console {
    pub fn read(register: u16) -> u8 {
        if register == LINE_STATUS { READY | IDLE } else { 0 }
    }

    /// Returns a line when `byte` completes one.
    pub fn write(&mut self, register: u16, byte: u8) -> Option<Vec<u8>> {
        if register == LINE_CONTROL {
            self.divisor_latch = byte & DIVISOR_LATCH != 0;
        }
        if register != DATA || self.divisor_latch || byte == b'\r' {
            return None;
        }
        if byte != b'\n' {
            self.line.push(byte);
        }
        let complete = byte == b'\n' || self.line.len() == MAX_LINE;
        (complete && !self.line.is_empty()).then(|| core::mem::take(&mut self.line))
    }
}
