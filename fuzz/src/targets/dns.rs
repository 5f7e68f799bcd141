//! DNS messages: a program's query in the hypervisor, and the network's answer in the comm VM.

#[path = "../../../guest-modules/server/dns.rs"]
mod comm;

use super::input::Input;
use comm::{Outcome, TYPE_A, TYPE_AAAA};
use postern_abi::ring::Address;
use postern_relay::dns::Query;
use std::net::Ipv4Addr;

const HOST: &[u8] = b"files.a.test";
const MAX_DATAGRAM: usize = 512;

/// The input itself, or the usual message with edits.
fn message(input: &mut Input, mut usual: Vec<u8>) -> Vec<u8> {
    for _ in 0..input.below(4) {
        let (index, any) = (input.below(usual.len()), input.byte());
        usual[index] = input.pick(&[0, 1, 5, 12, 63, 0xc0, b'.', b'A', any]);
    }
    if input.one_in(4) {
        usual.truncate(input.below(usual.len()));
        usual.extend(std::mem::take(&mut input.bytes));
    }
    usual
}

pub fn dns(bytes: &[u8]) -> usize {
    let mut input = Input::new(bytes);
    let kind = input.pick(&[TYPE_A, TYPE_AAAA]);
    let asked = comm::Query::new(HOST, kind).unwrap();
    let addresses = (0..input.below(40) as u8).map(|index| match index % 2 {
        0 => Address {
            octets: Ipv4Addr::new(10, 0, 0, index).to_ipv6_mapped().octets(),
            lifetime: 9,
        },
        _ => Address { octets: [index; 16], lifetime: 9 },
    });
    let addresses: Vec<_> = addresses.collect();

    let honest = Query::parse(asked.bytes(false)).unwrap().reply(Ok(&addresses), usize::MAX);
    let is_query = input.one_in(2);
    let text = message(&mut input, if is_query { asked.bytes(false).into() } else { honest });
    if !is_query {
        let outcome = asked.read_answer(&text, &mut |octets, _| {
            let held = &octets[if kind == TYPE_A { 12 } else { 0 }..];
            assert!(text.windows(held.len()).any(|it| it == held), "an address from nowhere");
        });
        return usize::from(outcome == Outcome::Found);
    }
    let Some(query) = Query::parse(&text) else { return 0 };
    let is_plain = |byte: u8| byte.is_ascii_graphic() && !byte.is_ascii_uppercase();
    assert!(query.name.len() <= 253 && query.name.bytes().all(is_plain), "{:?}", query.name);
    let reply = query.reply(Ok(&addresses), MAX_DATAGRAM);
    assert!(
        reply.len() <= MAX_DATAGRAM && reply[..2] == text[..2],
        "a reply that is not the query's"
    );
    1
}
