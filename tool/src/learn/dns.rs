//! Reads the name and the addresses out of a DNS response (RFC 1035, section 4).

use std::net::IpAddr;

const HEADER_SIZE: usize = 12;
const IS_RESPONSE: u8 = 0x80;
const TYPE_A: u16 = 1;
const TYPE_AAAA: u16 = 28;
/// A length byte from here on starts a pointer of two bytes.
const POINTER: u8 = 0xc0;

/// What one lookup found. Aliases do not matter: a rule names what the program asked for.
#[derive(Debug, PartialEq, Eq)]
pub struct Answer {
    /// In lower case, with no final dot.
    pub name: String,
    pub addresses: Vec<IpAddr>,
}

/// Parses what one read returned: a datagram, or messages of a stream with or without their lengths.
pub fn answers(bytes: &[u8]) -> Vec<Answer> {
    if let Some(answer) = parse(bytes) {
        return vec![answer];
    }
    let (mut answers, mut rest) = (Vec::new(), Reader(bytes));
    while let Some(message) = rest.counted() {
        answers.extend(parse(message));
    }
    answers
}

fn parse(message: &[u8]) -> Option<Answer> {
    let mut reader = Reader(message);
    // One question, and a count of answers.
    let &[_, _, flags, _, 0, 1, high, low, ..] = reader.take(HEADER_SIZE)? else { return None };
    if flags & IS_RESPONSE == 0 {
        return None;
    }
    let name = reader.name()?;
    let _type_and_class = reader.take(4)?;
    let mut addresses = Vec::new();
    for _ in 0..u16::from_be_bytes([high, low]) {
        reader.name()?;
        let (kind, _class_and_lifetime) = (reader.number()?, reader.take(6)?);
        let data = reader.counted()?;
        match kind {
            TYPE_A => addresses.push(<[u8; 4]>::try_from(data).ok()?.into()),
            TYPE_AAAA => addresses.push(<[u8; 16]>::try_from(data).ok()?.into()),
            _ => {}
        }
    }
    Some(Answer { name, addresses })
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn take(&mut self, length: usize) -> Option<&'a [u8]> {
        let (taken, rest) = self.0.split_at_checked(length)?;
        self.0 = rest;
        Some(taken)
    }

    fn number(&mut self) -> Option<u16> {
        Some(u16::from_be_bytes(self.take(2)?.try_into().ok()?))
    }

    /// Bytes that follow their length.
    fn counted(&mut self) -> Option<&'a [u8]> {
        let length = self.number()?;
        self.take(length.into())
    }

    /// The labels up to the end or to a pointer. Only the question's are used, and it has no pointer.
    fn name(&mut self) -> Option<String> {
        let mut labels = Vec::new();
        loop {
            match self.take(1)?[0] {
                0 => break,
                POINTER.. => {
                    self.take(1)?;
                    break;
                }
                length => labels.push(String::from_utf8_lossy(self.take(length.into())?)),
            }
        }
        Some(labels.join(".").to_ascii_lowercase())
    }
}
