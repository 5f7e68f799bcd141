//! The little of DNS (RFC 1035) that the hypervisor speaks: it reads a program's question, and
//! writes the reply. No DNS message passes through it in either direction.

use crate::prelude::*;
use alloc::{string::String, vec::Vec};
use core::net::Ipv6Addr;
use postern_abi::ring::Address;
use zerocopy::byteorder::network_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes};

const MAX_LABEL: u8 = 63;
/// Of a name written with dots.
const MAX_NAME: usize = 253;
const CLASS_INTERNET: u16 = 1;
const TYPE_A: u16 = 1;
const TYPE_AAAA: u16 = 28;
/// A compressed name that refers to the one in the question.
#[expect(clippy::cast_possible_truncation)]
const SAME_NAME: u16 = 0xc000 | size_of::<Header>() as u16;

// The parts of `Header::flags`.
const IS_REPLY: u16 = 0x8000;
const OPCODE: u16 = 0x7800;
const IS_TRUNCATED: u16 = 0x0200;
const WANTS_RECURSION: u16 = 0x0100;
const HAS_RECURSION: u16 = 0x0080;
const SERVER_FAILURE: u16 = 2;
const NO_SUCH_NAME: u16 = 3;
const REFUSED: u16 = 5;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    id: U16,
    flags: U16,
    questions: U16,
    answers: U16,
    other_records: [U16; 2],
}

/// A program's query. Whatever follows its question, such as EDNS options, is ignored.
pub struct Query {
    header: Header,
    /// As the program spelled it, for the reply.
    question: Vec<u8>,
    /// In lower case, with no final dot. A byte that is not printable, or a dot within a label,
    /// becomes `?`, which matches no rule.
    pub name: String,
    kind: u16,
    class: u16,
}

impl Query {
    /// `None` unless this is a standard query with one question.
    pub fn parse(message: &[u8]) -> Option<Self> {
        let (header, body) = Header::read_from_prefix(message).ok()?;
        if header.flags.get() & (IS_REPLY | OPCODE) != 0 || header.questions != 1 {
            return None;
        }
        let (mut name, mut rest) = (String::new(), body);
        while let [length @ 1..=MAX_LABEL, after @ ..] = rest {
            let (label, after) = after.split_at_checked((*length).into())?;
            if !name.is_empty() {
                name.push('.');
            }
            name.extend(label.iter().map(|byte| match byte {
                b'!'..=b'~' if *byte != b'.' => char::from(byte.to_ascii_lowercase()),
                _ => '?',
            }));
            rest = Some(after).filter(|_| name.len() <= MAX_NAME)?;
        }
        let ([kind, class], rest) = <[U16; 2]>::read_from_prefix(rest.strip_prefix(&[0])?).ok()?;
        let question = body.get(..body.len() - rest.len())?.into();
        Some(Self { header, question, name, kind: kind.get(), class: class.get() })
    }

    /// Whether it asks for IPv4 or IPv6 addresses.
    pub fn wants_addresses(&self) -> bool {
        self.class == CLASS_INTERNET && matches!(self.kind, TYPE_A | TYPE_AAAA)
    }

    /// A reply with the addresses of the family that was asked for, as far as `room` bytes hold
    /// them. `ENOENT` says that there is no such name, and `EACCES` that the query is refused.
    pub fn reply(&self, found: Result<&[Address]>, room: usize) -> Vec<u8> {
        let mut flags = match found {
            Ok(_) => 0,
            Err(ENOENT) => NO_SUCH_NAME,
            Err(EACCES) => REFUSED,
            Err(_) => SERVER_FAILURE,
        };
        flags |= IS_REPLY | HAS_RECURSION | (self.header.flags.get() & WANTS_RECURSION);
        let (mut body, mut answers) = (self.question.clone(), U16::ZERO);
        for record in found.unwrap_or_default().iter().filter_map(|it| self.record(it)) {
            if size_of::<Header>() + body.len() + record.len() > room {
                flags |= IS_TRUNCATED;
                break;
            }
            body.extend(record);
            answers += 1;
        }
        let (flags, other_records) = (flags.into(), [U16::ZERO; 2]);
        [Header { flags, answers, other_records, ..self.header }.as_bytes(), &body].concat()
    }

    /// A resource record (RFC 1035, section 4.1.3), if the address is of the family asked for.
    fn record(&self, address: &Address) -> Option<Vec<u8>> {
        let data: &[u8] = match (Ipv6Addr::from(address.octets).to_canonical(), self.kind) {
            (IpAddr::V4(address), TYPE_A) => &address.octets(),
            (IpAddr::V6(_), TYPE_AAAA) => &address.octets,
            _ => return None,
        };
        let subject = [SAME_NAME, self.kind, self.class].map(U16::new);
        let (lifetime, length) = (U32::new(address.lifetime), U16::new(bounded(data.len())));
        Some([subject.as_bytes(), lifetime.as_bytes(), length.as_bytes(), data].concat())
    }
}
