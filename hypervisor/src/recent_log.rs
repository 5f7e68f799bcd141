//! The last lines of the hypervisor's own log, which the compute VM may read.
//!
//! The comm VM's console never comes here. Nor do the levels `debug` and `trace`, which are free to
//! show a trusted process's registers and addresses.

use log::{Level, Record};
use postern_abi::status::{LOG_LINES, Text};
use postern_platform::text::each_char;
use spin::Mutex;

use crate::hardware::clock;

/// How many lines there have been, and each of the last at its number modulo the capacity.
/// Times are kept in cycles, since the first lines come before the clock's rate is known.
static RING: Mutex<(u64, [Text; LOG_LINES])> = Mutex::new((0, [Text::EMPTY; LOG_LINES]));

pub fn add(record: &Record) {
    if record.level() > Level::Info {
        return;
    }
    let mut line = Text { time: clock::tsc(), level: record.level() as u32, ..Text::EMPTY };
    each_char(*record.args(), |character| line.push(character.encode_utf8(&mut [0; 4]).as_bytes()));
    let (count, lines) = &mut *RING.lock();
    lines[*count as usize % LOG_LINES] = Text { number: *count, ..line };
    *count += 1;
}

/// The oldest line that is kept and has at least this number.
pub fn line_from(number: u64) -> Option<Text> {
    let (count, lines) = &*RING.lock();
    let number = number.max(count.saturating_sub(LOG_LINES as u64));
    let mut line = lines[number as usize % LOG_LINES];
    line.time = clock::to_ms(line.time);
    (number < *count).then_some(line)
}
