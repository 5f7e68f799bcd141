//! The way out (G3): comparison, store bounds and full rings.

use crate::*;
use postern_abi::hypercall::Error;
use postern_abi::ring::Header;
use postern_base::errno::EPERM;
use postern_fuzz::rig::Ram;
use std::mem::offset_of;
use zerocopy::IntoBytes;

#[test]
fn an_entry_that_differs_in_any_byte_is_not_forwarded() {
    let bench = Bench::new(PEER);
    let socket = bench.socket(Kind::Udp);
    for index in 0..size_of::<Entry>() {
        let saved = bench.save(bench.datagram(socket, PEER)).unwrap();
        let mut forged = saved;
        forged.as_mut_bytes()[index] ^= 0x80;
        bench.link.compute.submit(&forged).unwrap();
        assert_eq!(bench.link.comm.take(), [], "byte {index}");
        assert_eq!(bench.finish(&saved), (forged.tag == saved.tag).then_some(Err(EPERM)));
    }
    let (_, request) = bench.forward(bench.datagram(socket, PEER)).unwrap();
    assert_eq!(bench.link.input(&request), Ok(envelope(&address(PEER), &[], b"hello")));
}

#[test]
fn a_saved_call_is_forwarded_once_and_not_after_its_end() {
    let bench = Bench::new(PEER);
    let socket = bench.socket(Kind::Udp);
    let (forwarded, _) = bench.forward(bench.datagram(socket, PEER)).unwrap();
    let ended = bench.save(bench.datagram(socket, PEER)).unwrap();
    assert_eq!(bench.finish(&ended), None);
    for entry in [forwarded, ended] {
        bench.link.compute.submit(&entry).unwrap();
        assert_eq!(bench.link.comm.take(), []);
    }
}

#[test]
fn calls_that_the_kernel_withholds_leave_no_trace_in_the_comm_ring() {
    let seen_after = |withheld| {
        let bench = Bench::new(PEER);
        for _ in 0..withheld {
            let socket = bench.link.relay().open(Kind::Udp, &bench.store).unwrap();
            bench.finish(&bench.save(bench.datagram(socket, PEER)).unwrap());
            bench.link.relay().close(socket);
        }
        bench.forward(bench.datagram(bench.socket(Kind::Udp), PEER)).unwrap().1
    };
    assert_eq!(seen_after(0), seen_after(42));
}

#[test]
fn the_store_is_open_only_within_the_spans_of_a_request_in_flight() {
    let bench = Bench::new(PEER);
    let socket = bench.socket(Kind::Udp);
    let output = Some(bench.store.reserve(8).unwrap());
    let call = Call { output, ..bench.with_input(Op::GetOption, socket, b"12345678") };
    let (_, request) = bench.forward(call).unwrap();
    let (tag, input, output) =
        (request.tag, request.input.offset.into(), request.output.offset.into());
    let ram = Ram::new(16);
    let read = |offset: u64, length| bench.link.relay().read_store([tag, offset, length], &ram);
    let write = |offset: u64, length| bench.link.relay().write_store([tag, offset, length], &ram);

    let outside = |start: u64| {
        [
            (start, 9),
            (start + 8, 1),
            (start.wrapping_sub(1), 2),
            (start + 1, u64::MAX),
            (start + (1 << 32), 1),
        ]
    };
    for (offset, length) in outside(input).into_iter().chain([(output, 8)]) {
        assert_eq!(read(offset, length), Err(Error::OutOfBounds));
    }
    for (offset, length) in outside(output).into_iter().chain([(input, 8)]) {
        assert_eq!(write(offset, length), Err(Error::OutOfBounds));
    }
    assert_eq!(ram.bytes(0, 16), [0; 16]);
    assert_eq!((read(input + 2, 6), write(output, 8)), (Ok(()), Ok(())));
    assert_eq!(ram.bytes(0, 7), b"345678\0");

    bench.link.answer(&request, 8);
    assert_eq!((read(input, 8), write(output, 8)), (Err(Error::NotFound), Err(Error::NotFound)));
}

#[test]
fn full_rings_keep_the_order_and_lose_nothing() {
    let bench = Bench::new(PEER);
    let socket = bench.socket(Kind::Udp);
    bench.link.compute.take();
    let submit = |index| {
        let saved =
            bench.save(Call { args: [index, 0, 0], ..Call::new(Op::Query, socket) }).unwrap();
        bench.link.compute.submit(&saved).unwrap();
        saved.tag
    };
    let expected: Vec<_> = (0..50).map(submit).collect();
    assert_ne!(bench.link.comm.ram.get::<Header>(0).backlog, 0);
    for request in bench.link.comm.take() {
        bench.link.answer(&request, request.args[0].into());
    }
    assert_ne!(bench.link.compute.ram.get::<Header>(0).backlog, 0);
    let done: Vec<_> = bench.link.compute.take().iter().map(|it| it.tag).collect();
    assert_eq!(done, expected);
    for (index, tag) in (0..).zip(expected) {
        assert_eq!(bench.link.relay().finish(tag).unwrap().0, Ok(index));
    }
}

#[test]
fn corrupt_indices_are_refused_and_do_no_lasting_harm() {
    let bench = Bench::new(PEER);
    let socket = bench.socket(Kind::Udp);
    for guest in [&bench.link.compute, &bench.link.comm] {
        let tail = guest.ram.get::<Header>(0).submit_tail;
        for forged in [tail + 5, tail.wrapping_sub(1), 1 << 31] {
            guest.ram.put(offset_of!(Header, submit_tail), &forged);
            assert_eq!(guest.kick(), Err(Error::Invalid));
        }
        guest.ram.put(offset_of!(Header, submit_tail), &tail);
        // The hypervisor's own index, which it must not read back.
        guest.ram.put(offset_of!(Header, submit_head), &u32::MAX);
    }
    assert_eq!(bench.call(bench.datagram(socket, PEER)), Ok(0));
}

#[test]
fn a_ring_is_registered_once() {
    let link = Link::unregistered(1);
    assert_eq!(link.comm.kick(), Err(Error::Invalid));
    assert_eq!((link.comm.register(), link.comm.kick()), (Ok(()), Ok(())));
    assert_eq!(link.comm.register(), Err(Error::Invalid));
}
