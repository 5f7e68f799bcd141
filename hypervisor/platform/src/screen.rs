//! The screen that the firmware or GRUB set up, and how to put a message on it. Trusts GRUB.

use core::fmt::{self, Arguments, Write};
use core::ops::Range;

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
    /// The position and the size of red, green and blue in a pixel. `None` for VGA text.
    pub colours: Option<[[u8; 2]; 3]>,
}

impl Screen {
    pub fn range(&self) -> Range<u64> {
        self.address..self.address.saturating_add(u64::from(self.pitch) * u64::from(self.height))
    }

    /// Writes `text` over the first lines, as far as it fits. `put` gets each byte with its offset
    /// in [`Self::range`]. Nothing is allocated, so a panic can use this.
    pub fn draw(&self, text: Arguments, put: impl FnMut(u32, u8)) {
        let scale = (self.width / (COLUMNS * CELL_WIDTH)).max(1);
        let (columns, rows) = match self.colours {
            Some(_) => (self.width / (CELL_WIDTH * scale), self.height / (CELL_HEIGHT * scale)),
            None => (self.width, self.height),
        };
        let _ = Pen { screen: self, put, scale, columns, rows, cell: 0 }.write_fmt(text);
    }
}

struct Pen<'a, F> {
    screen: &'a Screen,
    put: F,
    scale: u32,
    columns: u32,
    rows: u32,
    /// The next one, counted along the rows.
    cell: u32,
}

impl<F: FnMut(u32, u8)> Pen<'_, F> {
    fn character(&mut self, ascii: u8) -> fmt::Result {
        if self.cell >= self.columns * self.rows {
            return Err(fmt::Error);
        }
        let (column, row) = (self.cell % self.columns, self.cell / self.columns);
        self.cell += 1;
        if self.screen.colours.is_some() {
            self.glyph(BASIC_LEGACY[usize::from(ascii)], column, row);
        } else {
            (self.put)(row * self.screen.pitch + 2 * column, ascii);
            (self.put)(row * self.screen.pitch + 2 * column + 1, WHITE_ON_BLACK);
        }
        Ok(())
    }

    /// All ones are white and all zeros black, wherever a pixel has its colours.
    fn glyph(&mut self, lines: [u8; 8], column: u32, row: u32) {
        let pixel_size = u32::from(self.screen.depth.div_ceil(8));
        let (width, height) = (CELL_WIDTH * self.scale * pixel_size, CELL_HEIGHT * self.scale);
        for y in 0..height {
            let bits = lines.get((y / self.scale) as usize).unwrap_or(&0);
            let start = (row * height + y) * self.screen.pitch + column * width;
            for x in 0..width {
                let is_lit = (bits >> (x / pixel_size / self.scale)) & 1 != 0;
                (self.put)(start + x, if is_lit { u8::MAX } else { 0 });
            }
        }
    }
}

impl<F: FnMut(u32, u8)> Write for Pen<'_, F> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        text.chars().try_for_each(|character| match character {
            '\n' => loop {
                self.character(b' ')?;
                if self.cell % self.columns == 0 {
                    return Ok(());
                }
            },
            ' '..='~' => self.character(character as u8),
            _ => self.character(b'?'),
        })
    }
}
