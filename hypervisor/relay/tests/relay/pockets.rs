//! Small transfers without an exit of the comm VM: pockets, and offers to a spinning thread.

use crate::*;
use postern_abi::ring::{Header, POCKET_SIZE, POCKETED, pockets_size};
use postern_base::errno::*;
use std::mem::offset_of;

fn header(bench: &Bench) -> Header {
    bench.link.comm.ram.get(0)
}

#[test]
fn each_small_input_is_pocketed_as_it_is_delivered() {
    let bench = Bench::new(PEER);
    let (socket, link) = (bench.socket(Kind::Tcp), &bench.link);
    let pockets = || link.pockets.bytes(0, pockets_size(link.comm.capacity));
    let before = pockets();
    let saved = bench.save(bench.with_input(Op::Connect, socket, &address(PEER))).unwrap();
    assert!(pockets() == before, "a saved call may never be released");
    link.compute.submit(&saved).unwrap();
    let connect = link.comm.take_one();
    assert_eq!(link.empty_pocket(&connect), Some(address(PEER)));
    link.answer(&connect, 0);
    link.comm.take_one();

    // The ring has four slots.
    let lengths = [1, POCKET_SIZE + 1, POCKET_SIZE, 2, 3];
    let inputs = lengths.map(|length| vec![length as u8 + 1; length]);
    inputs.iter().for_each(|bytes| bench.write(socket, bytes).unwrap());
    let requests = link.comm.take();
    let is_pocketed = [true, false, true, true, true];
    assert_eq!(requests.len(), inputs.len());
    for ((request, input), is_pocketed) in requests.iter().zip(inputs).zip(is_pocketed) {
        assert_eq!(link.input(request).as_ref(), Ok(&input));
        assert_eq!(link.empty_pocket(request), is_pocketed.then_some(input));
    }
}

#[test]
fn one_kick_and_one_interrupt_carry_the_messages_of_many_sockets() {
    let bench = Bench::new(PEER);
    let (streams, link) = ([(); 4].map(|()| bench.stream()), &bench.link);
    link.compute.take();
    link.compute.take_interrupts();
    for (byte, (_, read)) in (0..).zip(&streams) {
        link.comm.queue(&link.fill_pocket(read, &[byte], 1));
    }
    link.comm.kick().unwrap();
    assert_eq!((link.compute.take_interrupts(), link.compute.take().len()), (1, 4));
    for (byte, (socket, _)) in (0..).zip(streams) {
        assert_eq!(bench.read(socket, 9), Ok(vec![byte]));
    }
}

#[test]
fn a_comm_vm_of_version_5_finds_its_own_pockets_unusable() {
    let bench = Bench { link: Link::without_pockets(4), ..Bench::new(PEER) };
    let (socket, _) = bench.stream();
    bench.write(socket, b"small").unwrap();
    assert_eq!(bench.link.comm.take_one().args[POCKETED], 0);
    assert_eq!(header(&bench).output_pocket_is_full, 1);
}

#[test]
fn a_pocket_fills_only_the_output_of_a_request_in_flight() {
    let bench = Bench::new(PEER);
    let socket = bench.socket(Kind::Udp);
    for (bytes, expected) in [(&b"four"[..], *b"four"), (b"five!", [0; 4])] {
        let (saved, request) = bench.forward(bench.with_output(Op::GetOption, socket, 4)).unwrap();
        let answer = bench.link.fill_pocket(&request, bytes, 4);
        bench.link.comm.submit(&answer).unwrap();
        bench.link.comm.submit(&bench.link.fill_pocket(&request, b"late", 4)).unwrap();
        let (result, output) = bench.link.relay().finish(saved.tag).unwrap();
        assert_eq!((result, output.unwrap().get(0)), (Ok(4), expected));
    }
}

#[test]
fn no_more_than_the_pocket_is_taken() {
    for claim in [POCKET_SIZE as i32 + 1, i32::MAX, -1] {
        let bench = Bench::new(PEER);
        let (socket, read) = bench.stream();
        let mut answer = bench.link.fill_pocket(&read, &[], POCKET_SIZE as i64 + 1);
        bench.link.pockets.put(0, &vec![1u8; pockets_size(bench.link.comm.capacity)][..]);
        answer.args[POCKETED] = claim;
        bench.link.comm.submit(&answer).unwrap();
        assert_eq!(bench.read(socket, usize::MAX), Ok([&[1; POCKET_SIZE][..], &[0]].concat()));
    }
}

#[test]
fn a_spinning_thread_takes_what_is_offered_and_nothing_else() {
    let bench = Bench::new(PEER);
    let ((socket, read), link) = (bench.stream(), &bench.link);
    link.compute.take();
    let has_news = link.relay().watch(socket).unwrap();
    assert_eq!((header(&bench).watching, has_news(), has_news()), (1, true, false));

    // Its bytes may not be in the store yet.
    let tail = link.comm.queue(&link.fill_pocket(&read, b"reply", 5));
    for stale in [tail - 2, tail - 1, tail + 1] {
        link.comm.ram.put(offset_of!(Header, offer_tail), &stale);
        assert!(!link.relay().has_arrived(socket));
    }
    link.comm.ram.put(offset_of!(Header, offer_tail), &tail);
    assert!(has_news() && link.relay().has_arrived(socket) && link.relay().unwatch(socket));
    assert_eq!((header(&bench).watching, bench.read(socket, 9)), (0, Ok(b"reply".into())));
    assert_eq!(link.compute.take(), [], "the compute VM was woken");
}

#[test]
fn an_offer_at_the_end_of_a_spin_is_not_left_behind() {
    let bench = Bench::new(PEER);
    let [(watched, _), (other, read)] = [(); 2].map(|()| bench.stream());
    assert!(bench.link.relay().watch(watched).is_some());
    bench.link.comm.offer(&bench.link.fill_pocket(&read, b"other", 5));
    assert!(!bench.link.relay().unwatch(watched));
    assert_eq!((bench.read(watched, 9), bench.read(other, 9)), (Err(EAGAIN), Ok(b"other".into())));
}
