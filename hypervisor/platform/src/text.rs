//! Formatting without the heap, so that a panic can use it.

use core::fmt::{self, Arguments, Write};

/// Gives `action` each character of `text`.
pub fn each_char(text: Arguments, action: impl FnMut(char)) {
    let _ = Sink(action).write_fmt(text);
}

struct Sink<F>(F);

impl<F: FnMut(char)> Write for Sink<F> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        text.chars().for_each(&mut self.0);
        Ok(())
    }
}
