//! Writes DNS queries for addresses, and reads their answers, which come from the network.
//!
//! It uses nothing of the kernel's, so that host tests and the fuzzer can include it.

pub(crate) const TYPE_A: u16 = 1;
pub(crate) const TYPE_AAAA: u16 = 28;
const TYPE_CNAME: u16 = 5;
const TYPE_OPT: u16 = 41;
const CLASS_INTERNET: u16 = 1;

/// The longest answer in a datagram, as a query offers it by EDNS.
pub(crate) const MAX_DATAGRAM: usize = 1232;
const HEADER: usize = 12;
/// The type and class after a question's name.
const QUESTION_END: usize = 4;
/// The type, class, lifetime and length after a record's name.
const RECORD_FIELDS: usize = 10;
const OPT_RECORD: usize = 1 + RECORD_FIELDS;
const MAX_NAME: usize = 255;
const MAX_LABEL: u8 = 63;
/// A length byte from here on starts a pointer to an earlier name.
const POINTER: u8 = 0xc0;
const MAX_ALIASES: usize = 16;
/// Each query has a socket of its own on the loopback interface, and the forwarder draws the ID
/// that the network sees.
const ID: u16 = 1;

// The header's flags.
const IS_REPLY: u16 = 0x8000;
const IS_TRUNCATED: u16 = 0x0200;
const WANTS_RECURSION: u16 = 0x0100;
const CODE: u16 = 0x000f;
const NO_SUCH_NAME: u16 = 3;

/// What an answer says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    /// The name exists, though perhaps with no address of this type.
    Found,
    NoSuchName,
    /// It must be asked again over TCP.
    Truncated,
    Failed,
}

/// Up to `N` bytes.
#[derive(PartialEq)]
struct Bytes<const N: usize> {
    bytes: [u8; N],
    length: usize,
}

/// Labels with their lengths, uncompressed and in lower case.
type Name = Bytes<MAX_NAME>;

impl<const N: usize> Bytes<N> {
    const EMPTY: Self = Self { bytes: [0; N], length: 0 };

    fn push(&mut self, more: &[u8]) -> Option<()> {
        self.bytes.get_mut(self.length..self.length + more.len())?.copy_from_slice(more);
        self.length += more.len();
        Some(())
    }

    fn push_words(&mut self, words: &[u16]) -> Option<()> {
        words.iter().try_for_each(|word| self.push(&word.to_be_bytes()))
    }
}

fn word(message: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*message.get(at..)?.first_chunk()?))
}

/// The name at `at`, and the offset after it.
fn name(message: &[u8], mut at: usize) -> Option<(Name, usize)> {
    let (mut name, mut end) = (Name::EMPTY, None);
    // Pointers can form a loop.
    for _ in 0..MAX_NAME {
        match *message.get(at)? {
            0 => return name.push(&[0]).map(|()| (name, end.unwrap_or(at + 1))),
            length @ 1..=MAX_LABEL => {
                let label = message.get(at..=at + usize::from(length))?;
                label.iter().try_for_each(|byte| name.push(&[byte.to_ascii_lowercase()]))?;
                at += label.len();
            }
            POINTER.. => {
                end = end.or(Some(at + 2));
                at = usize::from(word(message, at)? & !(u16::from(POINTER) << 8));
            }
            _ => return None,
        }
    }
    None
}

struct Record {
    owner: Name,
    kind: u16,
    class: u16,
    lifetime: u32,
    data: core::ops::Range<usize>,
}

fn record(message: &[u8], at: usize) -> Option<Record> {
    let (owner, at) = name(message, at)?;
    let [kind, class, high, low, length] = [0, 2, 4, 6, 8].map(|field| word(message, at + field));
    let data = at + RECORD_FIELDS..at + RECORD_FIELDS + usize::from(length?);
    let lifetime = (u32::from(high?) << u16::BITS) | u32::from(low?);
    (data.end <= message.len()).then_some(Record {
        owner,
        kind: kind?,
        class: class?,
        lifetime,
        data,
    })
}

/// A question for one type of address.
pub(crate) struct Query {
    /// With the length that precedes it on a stream.
    framed: Bytes<{ 2 + HEADER + MAX_NAME + QUESTION_END + OPT_RECORD }>,
    name: Name,
    kind: u16,
}

impl Query {
    /// `host` is in lower case, with dots. `None` if DNS cannot hold it.
    pub(crate) fn new(host: &[u8], kind: u16) -> Option<Self> {
        let mut name = Name::EMPTY;
        for label in host.split(|byte| *byte == b'.') {
            let length =
                u8::try_from(label.len()).ok().filter(|it| (1..=MAX_LABEL).contains(it))?;
            name.push(&[length])?;
            name.push(label)?;
        }
        name.push(&[0])?;
        let length = HEADER + name.length + QUESTION_END + OPT_RECORD;
        let mut framed = Bytes::EMPTY;
        // One question, and one additional record.
        framed.push_words(&[length as u16, ID, WANTS_RECURSION, 1, 0, 0, 1])?;
        framed.push(&name.bytes[..name.length])?;
        framed.push_words(&[kind, CLASS_INTERNET])?;
        framed.push(&[0])?;
        framed.push_words(&[TYPE_OPT, MAX_DATAGRAM as u16, 0, 0, 0])?;
        Some(Self { framed, name, kind })
    }

    /// The query as it is sent over TCP, or over UDP.
    pub(crate) fn bytes(&self, is_stream: bool) -> &[u8] {
        &self.framed.bytes[if is_stream { 0 } else { 2 }..self.framed.length]
    }

    /// Gives `found` each address of the name or of its aliases, with its lifetime. IPv4 is mapped
    /// into IPv6. Records of other names are ignored.
    pub(crate) fn read_answer(
        &self,
        message: &[u8],
        found: &mut dyn FnMut([u8; 16], u32),
    ) -> Outcome {
        self.try_read(message, found).unwrap_or(Outcome::Failed)
    }

    fn try_read(&self, message: &[u8], found: &mut dyn FnMut([u8; 16], u32)) -> Option<Outcome> {
        let [id, flags, questions, count] = [0, 2, 4, 6].map(|field| word(message, field));
        let (flags, count, (mut host, end)) = (flags?, count?, name(message, HEADER)?);
        let is_ours = id? == ID && flags & IS_REPLY != 0 && questions? == 1;
        if !is_ours || host != self.name || word(message, end)? != self.kind {
            return None;
        }
        match flags & CODE {
            _ if flags & IS_TRUNCATED != 0 => return Some(Outcome::Truncated),
            NO_SUCH_NAME => return Some(Outcome::NoSuchName),
            0 => {}
            _ => return None,
        }
        let mut lifetime = u32::MAX;
        // Records may come in any order, so each alias takes a pass.
        for _ in 0..=MAX_ALIASES {
            let (mut at, mut alias) = (end + QUESTION_END, None);
            for _ in 0..count {
                let record = record(message, at)?;
                at = record.data.end;
                if record.owner != host || record.class != CLASS_INTERNET {
                    continue;
                }
                if record.kind == TYPE_CNAME {
                    alias = Some((name(message, record.data.start)?.0, record.lifetime));
                } else if record.kind == self.kind {
                    found(self.address(&message[record.data])?, lifetime.min(record.lifetime));
                }
            }
            let Some((target, seconds)) = alias else { return Some(Outcome::Found) };
            (host, lifetime) = (target, lifetime.min(seconds));
        }
        None
    }

    fn address(&self, data: &[u8]) -> Option<[u8; 16]> {
        if self.kind == TYPE_AAAA {
            return data.try_into().ok();
        }
        Some(core::net::Ipv4Addr::from(<[u8; 4]>::try_from(data).ok()?).to_ipv6_mapped().octets())
    }
}
