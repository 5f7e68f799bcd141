//! The screen that the firmware or GRUB set up, and how to put a message on it. Trusts GRUB.

use crate::text::each_char;
use core::{fmt::Arguments, ops::Range};
use font8x8::legacy::BASIC_LEGACY;

/// The size of a character before scaling, with blank lines under the font's eight.
const CELL_WIDTH: u32 = 8;
const CELL_HEIGHT: u32 = 10;
/// Characters grow with the screen, so that a line holds at least this many.
const COLUMNS: u32 = 80;
/// The attribute of VGA text.
const WHITE_ON_BLACK: u8 = 0x0f;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Screen {
    pub address: u64,
    /// Bytes from one line to the next.
    pub pitch: u32,
    /// In pixels, or in characters.
    pub width: u32,
    pub height: u32,
    /// Bits for each of those.
    pub depth: u8,
    /// Whether it is VGA text.
    pub is_text: bool,
}

impl Screen {
    pub fn range(&self) -> Range<u64> {
        self.address..self.address.saturating_add(u64::from(self.pitch) * u64::from(self.height))
    }

    /// Writes `text` over the first lines, as far as it fits. `put` gets each byte with its offset
    /// in [`Self::range`]. Nothing is allocated, so a panic can use this.
    pub fn draw(&self, text: Arguments, mut put: impl FnMut(u32, u8)) {
        let scale = (self.width / (COLUMNS * CELL_WIDTH)).max(1);
        let (columns, rows) = match self.is_text {
            false => (self.width / (CELL_WIDTH * scale), self.height / (CELL_HEIGHT * scale)),
            true => (self.width, self.height),
        };
        let mut cells = (0..rows).flat_map(|row| (0..columns).map(move |column| (column, row)));
        each_char(text, |character| {
            let ascii = match character {
                '\n' => b' ',
                ' '..='~' => character as u8,
                _ => b'?',
            };
            // The end of a line blanks the rest of its row.
            for (column, row) in cells.by_ref() {
                self.draw_cell(ascii, (column, row), scale, &mut put);
                if character != '\n' || column == columns - 1 {
                    break;
                }
            }
        });
    }

    /// All ones are white and all zeros black, wherever a pixel has its colours.
    fn draw_cell(&self, ascii: u8, at: (u32, u32), scale: u32, mut put: impl FnMut(u32, u8)) {
        let (column, row) = at;
        if self.is_text {
            put(row * self.pitch + 2 * column, ascii);
            return put(row * self.pitch + 2 * column + 1, WHITE_ON_BLACK);
        }
        let pixel_size = u32::from(self.depth.div_ceil(8));
        let (width, height) = (CELL_WIDTH * scale * pixel_size, CELL_HEIGHT * scale);
        for y in 0..height {
            let bits = BASIC_LEGACY[usize::from(ascii)].get((y / scale) as usize).unwrap_or(&0);
            let start = (row * height + y) * self.pitch + column * width;
            for x in 0..width {
                let is_lit = (bits >> (x / pixel_size / scale)) & 1 != 0;
                put(start + x, if is_lit { u8::MAX } else { 0 });
            }
        }
    }
}
