//! The two parsers of DNS: the hypervisor's for queries, and the comm VM's for answers.

#[path = "../../../../guest-modules/server/dns.rs"]
mod comm;

use comm::Outcome;
use fastrand::Rng;
use postern_abi::ring::Address;
use postern_base::errno::{EIO, ENOENT};
use postern_relay::dns::Query;
use std::net::{IpAddr, Ipv6Addr};

pub const A: u16 = comm::TYPE_A;
pub const CNAME: u16 = 5;
pub const TXT: u16 = 16;
pub const AAAA: u16 = comm::TYPE_AAAA;

fn words(words: &[u16]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

/// In `name`, a comma stands for a dot within a label.
fn labels(name: &str) -> Vec<u8> {
    let label = |it: &str| [&[it.len() as u8], it.replace(',', ".").as_bytes()].concat();
    name.split('.').flat_map(label).chain([0]).collect()
}

pub fn query(id: u16, name: &str, kind: u16) -> Vec<u8> {
    [words(&[id, 0x0100, 1, 0, 0, 0]), labels(name), words(&[kind, 1])].concat()
}

pub fn host(address: &str) -> Address {
    let octets = match address.parse().unwrap() {
        IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
        IpAddr::V6(address) => address.octets(),
    };
    Address { octets, lifetime: 60 }
}

fn record(owner: &[u8], kind: u16, lifetime: u16, data: &[u8]) -> Vec<u8> {
    [owner, &words(&[kind, 1, 0, lifetime, data.len() as u16]), data].concat()
}

/// An answer to the comm VM's query for the IPv4 addresses of a.test.
fn answer(flags: u16, records: &[Vec<u8>]) -> Vec<u8> {
    let header = words(&[1, flags, 1, records.len() as u16, 0, 0]);
    [header, labels("A.test"), words(&[A, 1]), records.concat()].concat()
}

fn read(name: &str, kind: u16, message: &[u8]) -> (Outcome, Vec<Address>) {
    let (query, mut found) = (comm::Query::new(name.as_bytes(), kind).unwrap(), Vec::new());
    let outcome = query
        .read_answer(message, &mut |octets, lifetime| found.push(Address { octets, lifetime }));
    (outcome, found)
}

fn random_name(rng: &mut Rng) -> String {
    let lengths = Vec::from_iter((0..rng.usize(1..4)).map(|_| rng.usize(1..=63)));
    let label = |length| String::from_iter((0..length).map(|_| rng.alphanumeric()));
    Vec::from_iter(lengths.into_iter().map(label)).join(".")
}

fn damage(rng: &mut Rng, mut bytes: Vec<u8>) -> Vec<u8> {
    for _ in 0..rng.usize(1..4) {
        let index = rng.usize(..bytes.len());
        bytes[index] = [0, 1, 12, 63, 64, b'.', 0xc0, rng.u8(..)][rng.usize(..8)];
    }
    if rng.u8(..4) == 0 {
        bytes.truncate(rng.usize(..bytes.len()));
    }
    bytes
}

#[test]
fn a_reply_has_the_bytes_that_rfc_1035_gives() {
    let asked = [query(0xbeef, "A.test", A), b"EDNS and padding".into()].concat();
    let reply = Query::parse(&asked).unwrap().reply(Ok(&[host("192.0.2.7"), host("::2")]), 512);
    let expected = b"\xbe\xef\x81\x80\0\x01\0\x01\0\0\0\0\x01A\x04test\0\0\x01\0\x01\
        \xc0\x0c\0\x01\0\x01\0\0\0\x3c\0\x04\xc0\0\x02\x07";
    assert_eq!(reply, expected);
}

#[test]
fn only_a_standard_query_with_one_whole_question_parses() {
    let sound = query(7, "a.test", A);
    assert!(Query::parse(&sound).is_some_and(|it| it.wants_addresses()));
    assert!((0..sound.len()).all(|length| Query::parse(&sound[..length]).is_none()));
    // A reply, an update, no question, two questions, a long label and a pointer.
    for (index, byte) in [(2, 0x81), (2, 0x28), (5, 0), (5, 2), (12, 64), (12, 0xc0)] {
        let mut message = [&sound[..], &[0; 300]].concat();
        message[index] = byte;
        assert!(Query::parse(&message).is_none(), "{byte} at {index}");
    }
    let parses = |length: usize| {
        let name = format!("{}{}", "a.".repeat(120), "b".repeat(length - 240));
        Query::parse(&query(7, &name, A)).is_some()
    };
    assert_eq!([253, 254].map(parses), [true, false]);
    assert_eq!(Query::parse(&query(7, "A,b\n.é", A)).unwrap().name, "a?b?.??");
    let chaos = [&sound[..sound.len() - 1], &[3]].concat();
    assert!(!Query::parse(&chaos).unwrap().wants_addresses());
}

#[test]
fn each_side_reads_what_the_other_writes() {
    let mut rng = Rng::with_seed(1);
    for _ in 0..1000 {
        let (spelling, kind) = (random_name(&mut rng), [A, AAAA][rng.usize(..2)]);
        let name = spelling.to_lowercase();
        let comms = comm::Query::new(name.as_bytes(), kind).unwrap();
        let (datagram, framed) = (comms.bytes(false), comms.bytes(true));
        assert_eq!(framed, [&words(&[datagram.len() as u16]), datagram].concat());
        assert_eq!(Query::parse(datagram).unwrap().name, name);

        let query = Query::parse(&query(1, &spelling, kind)).unwrap();
        assert_eq!(query.name, name);
        let all = Vec::from_iter((0..rng.usize(..40)).map(|_| {
            let bits = if rng.bool() { rng.u128(..) } else { (0xffff << 32) | rng.u128(..1 << 32) };
            Address { octets: bits.to_be_bytes(), lifetime: rng.u32(..) }
        }));
        let is_asked =
            |it: &Address| Ipv6Addr::from(it.octets).to_canonical().is_ipv4() == (kind == A);
        let expected = Vec::from_iter(all.iter().copied().filter(is_asked));
        let (whole, cut) = (query.reply(Ok(&all), 65535), query.reply(Ok(&all), 512));
        assert_eq!(read(&name, kind, &whole), (Outcome::Found, expected));
        assert!(cut.len() <= 512);
        assert_eq!(read(&name, kind, &cut).0 == Outcome::Truncated, whole.len() > 512);
        assert_eq!(read(&name, kind, &query.reply(Err(ENOENT), 512)).0, Outcome::NoSuchName);
        assert_eq!(read(&name, kind, &query.reply(Err(EIO), 512)).0, Outcome::Failed);
    }
}

#[test]
fn a_damaged_query_yields_a_printable_name_or_nothing() {
    let (mut rng, mut parsed) = (Rng::with_seed(2), 0);
    for _ in 0..10_000 {
        let sound = query(1, &random_name(&mut rng), A);
        let message = damage(&mut rng, sound);
        let Some(query) = Query::parse(&message) else { continue };
        let is_plain = |byte: u8| byte.is_ascii_graphic() && !byte.is_ascii_uppercase();
        assert!(query.name.len() <= 253 && query.name.bytes().all(is_plain), "{}", query.name);
        let reply = query.reply(Err(ENOENT), 512);
        assert!(reply[..2] == message[..2] && message[12..].starts_with(&reply[12..]));
        parsed += 1;
    }
    assert!((1000..9000).contains(&parsed), "{parsed}");
}

fn aliased() -> Vec<u8> {
    let records = [
        record(&labels("c.test"), A, 90, &[192, 0, 2, 1]),
        record(&labels("stranger.test"), A, 90, &[192, 0, 2, 66]),
        record(&[0xc0, 12], CNAME, 80, &[1, b'B', 0xc0, 14]),
        record(&labels("b.test"), CNAME, 60, &labels("c.test")),
        record(&labels("c.test"), TXT, 90, &[192, 0, 2, 67]),
    ];
    answer(0x8180, &records)
}

#[test]
fn an_answer_counts_only_for_the_name_and_its_aliases() {
    assert_eq!(read("a.test", A, &aliased()), (Outcome::Found, vec![host("192.0.2.1")]));
    assert_eq!(read("b.test", A, &aliased()), (Outcome::Failed, vec![]));
    assert_eq!(read("a.test", AAAA, &aliased()), (Outcome::Failed, vec![]));
    let own = [0xc0, 12];
    for (what, message) in [
        ("a query", answer(0x0100, &[])),
        ("a refusal", answer(0x8185, &[record(&own, A, 1, &[192, 0, 2, 1])])),
        ("a loop of aliases", answer(0x8180, &[record(&own, CNAME, 1, &own)])),
        ("a loop of pointers", answer(0x8180, &[record(&[0xc0, 24], A, 1, &[192, 0, 2, 1])])),
        ("a long address", answer(0x8180, &[record(&own, A, 1, &[192, 0, 2, 1, 0])])),
    ] {
        assert_eq!(read("a.test", A, &message), (Outcome::Failed, vec![]), "{what}");
    }
}

#[test]
fn a_damaged_answer_yields_only_addresses_that_it_holds() {
    let (mut rng, mut count) = (Rng::with_seed(3), 0);
    for _ in 0..10_000 {
        let message = damage(&mut rng, aliased());
        for Address { octets, .. } in read("a.test", A, &message).1 {
            assert!(message.windows(4).any(|bytes| *bytes == octets[12..]));
            assert_ne!(octets, host("192.0.2.66").octets);
            count += 1;
        }
    }
    assert!((500..9000).contains(&count), "{count}");
}
