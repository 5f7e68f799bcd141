//! Turns a byte string into choices. Past its end, every byte is 0.

use crate::rig::SECRET;

/// Numbers at which a check or a sum tends to go wrong.
const EDGES: [u64; 12] = [
    0x100,
    0x1000,
    0x2000,
    0x1_0000,
    0x2_0000,
    1 << 22,
    1 << 31,
    1 << 32,
    1 << 46,
    1 << 47,
    1 << 63,
    0,
];

pub struct Input<'a> {
    pub bytes: &'a [u8],
    /// How often the same bytes were played before. Some numbers grow with it.
    pub round: u64,
}

impl<'a> Input<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, round: 0 }
    }

    /// Never the first byte of [`SECRET`], so that no choice spells the secret or its address.
    pub fn byte(&mut self) -> u8 {
        let (&byte, rest) = self.bytes.split_first().unwrap_or((&0, &[]));
        self.bytes = rest;
        byte - u8::from(byte == SECRET[0])
    }

    /// A number below `bound`, which is at most 65,536.
    pub fn below(&mut self, bound: usize) -> usize {
        let high = if bound > 256 { self.byte() } else { 0 };
        usize::from(u16::from_be_bytes([high, self.byte()])) % bound
    }

    pub fn one_in(&mut self, count: usize) -> bool {
        self.below(count) == count - 1
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    /// Any number, but mostly a small one or one near an edge.
    pub fn number(&mut self) -> u64 {
        match self.below(8) {
            0 | 1 => self.below(16) as u64,
            2 => u64::from(self.byte()) + self.round,
            3 => u64::from(self.byte()).wrapping_neg(),
            4 => self.pick(&EDGES),
            5 => self.pick(&EDGES).wrapping_add_signed((self.byte() as i8).into()),
            6 => self.below(1 << 16) as u64,
            _ => u64::from_le_bytes(std::array::from_fn(|_| self.byte())),
        }
    }

    /// Mostly `usual`, else a number near it, or any.
    pub fn instead_of(&mut self, usual: u64) -> u64 {
        match self.below(16) {
            14 => usual.wrapping_add_signed((self.byte() as i8).into()),
            15 => self.number(),
            _ => usual,
        }
    }
}
