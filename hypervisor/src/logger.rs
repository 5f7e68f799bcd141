//! The log on COM1. No text can forge a line or steer a terminal: control characters are escaped.
//! No guest can fill it: every kind of line is rate-limited.

use alloc::string::ToString;
use core::fmt::Arguments;

use log::{LevelFilter, Log, Metadata, Record};
use postern_platform::{limiter::Limiter, text::each_char};
use spin::Mutex;

use crate::hardware::{clock, serial};

/// Held while a line is written.
static LINE: Mutex<()> = Mutex::new(());

/// A limit for each place in the code that logs, by its file's name and its line, so that a flood
/// of one message does not hide another. Places past the last slot share it.
static PLACES: Mutex<[((usize, u32), Limiter); 128]> =
    Mutex::new([const { ((0, 0), Limiter::new(100, 500)) }; 128]);

fn admit(limiter: &mut Limiter) -> bool {
    let dropped = limiter.admit(clock::now_ms());
    if let Some(count @ 1..) = dropped {
        let _line = LINE.lock();
        write_line(format_args!("postern: warn: {count} lines like the next one were dropped"));
    }
    dropped.is_some()
}

fn admit_record(record: &Record) -> bool {
    let place =
        (record.file().map_or(1, |file| file.as_ptr() as usize), record.line().unwrap_or(0));
    let [slots @ .., last] = &mut *PLACES.lock();
    let slot = slots.iter_mut().find(|(owner, _)| *owner == place || owner.0 == 0).unwrap_or(last);
    slot.0 = place;
    admit(&mut slot.1)
}

struct Logger;

impl Log for Logger {
    fn enabled(&self, _: &Metadata) -> bool {
        true
    }

    fn log(&self, record: &Record) {
        if !admit_record(record) {
            return;
        }
        crate::recent_log::add(record);
        let level = ["off", "error", "warn", "info", "debug", "trace"][record.level() as usize];
        let _line = LINE.lock();
        write_line(format_args!("postern: {level}: {}", record.args()));
    }

    fn flush(&self) {}
}

pub fn start() {
    serial::start();
    // The firmware or GRUB may have left a line unfinished.
    write_line(format_args!(""));
    let _ = log::set_logger(&Logger);
    log::set_max_level(LevelFilter::Info);
}

/// Logs a line of the comm VM's console, at every level. The burst holds a whole boot of Linux.
pub fn comm_console(line: &[u8]) {
    static LIMIT: Mutex<Limiter> = Mutex::new(Limiter::new(1000, 100));
    if admit(&mut LIMIT.lock()) {
        // Quotes can do no harm, and read better as they are.
        let text = line.escape_ascii().to_string().replace("\\'", "'").replace("\\\"", "\"");
        let _line = LINE.lock();
        write_line(format_args!("comm: {text}"));
    }
}

/// Logs an error at every level, even if this core was in the middle of a line.
pub fn last_words(message: Arguments) {
    const ATTEMPTS: u32 = 10_000_000;
    let _line = (0..ATTEMPTS).find_map(|_| LINE.try_lock());
    write_line(format_args!("postern: error: {message}"));
}

fn write_line(text: Arguments) {
    each_char(text, |character| match character.is_control() {
        true => character.escape_default().for_each(|ascii| serial::send(ascii as u8)),
        false => character.encode_utf8(&mut [0; 4]).bytes().for_each(serial::send),
    });
    b"\r\n".iter().copied().for_each(serial::send);
}
