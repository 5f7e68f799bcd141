//! Connected streams: read-ahead and write-behind.

use crate::*;
use linux_raw_sys::general::{POLLERR, POLLIN, POLLPRI};
use linux_raw_sys::net::{SO_RCVBUF, SO_SNDBUF, SOL_SOCKET};
use postern_abi::ring::MAX_PAYLOAD;
use postern_base::errno::*;
use postern_fuzz::rig::{failure, pool};
use std::collections::VecDeque;

#[test]
fn bytes_keep_their_order_in_both_directions() {
    for seed in 0..10 {
        let (bench, mut random) = (Bench::new(PEER), fastrand::Rng::with_seed(seed));
        let (socket, read) = bench.stream();
        let mut requests = VecDeque::from([read]);
        let [mut written, mut sent, mut arrived, mut received] = [const { Vec::new() }; 4];
        for _ in 0..300 {
            let mut bytes = vec![0; random.usize(1..10_000)];
            random.fill(&mut bytes);
            requests.extend(bench.link.comm.take());
            match random.u8(..4) {
                0 if bench.write(socket, &bytes).is_ok() => written.extend(bytes),
                1 => received.extend(bench.read(socket, bytes.len()).unwrap_or_default()),
                _ => match requests.pop_front() {
                    Some(request) if request.op == Op::Write as u16 => {
                        sent.extend(bench.link.input(&request).unwrap());
                        bench.link.answer(&request, request.input.length.into());
                    }
                    Some(request) => {
                        bench.link.output(&request, &bytes).unwrap();
                        bench.link.answer(&request, bytes.len() as i64);
                        arrived.extend(bytes);
                    }
                    None => {}
                },
            }
        }
        received.extend(bench.read(socket, usize::MAX).unwrap_or_default());
        for request in requests.into_iter().chain(bench.link.comm.take()) {
            sent.extend(bench.link.input(&request).unwrap_or_default());
        }
        assert!(!sent.is_empty() && sent == written, "seed {seed}");
        assert!(!arrived.is_empty() && received == arrived, "seed {seed}");
    }
}

#[test]
fn each_direction_stops_at_its_window_and_goes_on_when_there_is_room() {
    let bench = Bench::new(PEER);
    let ((socket, read), full) = (bench.stream(), vec![1; MAX_PAYLOAD as usize]);
    let mut reads = vec![read];
    while let Some(read) = reads.pop() {
        bench.link.output(&read, &full).unwrap();
        bench.link.answer(&read, full.len() as i64);
        reads = bench.link.comm.take();
    }
    while bench.write(socket, &full).is_ok() {}
    assert_eq!(bench.write(socket, &full), Err(EAGAIN));
    // 1 MiB each way.
    assert!(pool::used() <= 2 * 256, "{} pages", pool::used());

    bench.link.answer(&bench.link.comm.take()[0], full.len() as i64);
    bench.read(socket, full.len()).unwrap();
    assert_eq!(bench.link.comm.take_one().op, Op::Read as u16);
    assert_eq!(bench.write(socket, &full), Ok(()));
}

#[test]
fn data_comes_before_an_error_which_is_reported_once() {
    for (result, expected) in [(failure(ECONNRESET), ECONNRESET), (i64::from(MAX_PAYLOAD) + 1, EIO)]
    {
        let bench = Bench::new(PEER);
        let (socket, read) = bench.stream();
        assert_eq!(bench.read(socket, 9), Err(EAGAIN));
        // Bytes that were claimed and never written are zeros, not what the page held before.
        drop(bench.store.keep(b"stale"));
        bench.link.output(&read, b"a").unwrap();
        bench.link.answer(&read, 3);
        bench.link.answer(&bench.link.comm.take_one(), result);
        let reads = [(); 3].map(|()| bench.read(socket, 9));
        assert_eq!(reads, [Ok(b"a\0\0".into()), Err(expected), Ok(vec![])]);
    }
}

#[test]
fn a_short_write_is_an_error() {
    for (result, expected) in [(5, Ok(())), (4, Err(EIO))] {
        let bench = Bench::new(PEER);
        let (socket, _) = bench.stream();
        bench.write(socket, b"hello").unwrap();
        bench.link.answer(&bench.link.comm.take_one(), result);
        assert_eq!(bench.write(socket, b"more"), expected);
    }
}

#[test]
fn closing_sends_what_was_written_and_frees_the_rest() {
    let bench = Bench::new(PEER);
    let (socket, read) = bench.stream();
    bench.link.output(&read, b"unread").unwrap();
    bench.write(socket, b"last").unwrap();
    bench.link.relay().close(socket);
    let [write, close] = bench.link.comm.take()[..] else { panic!("not two requests") };
    assert_eq!((bench.link.input(&write), close.op), (Ok(b"last".into()), Op::Close as u16));
    bench.link.answer(&write, 4);
    bench.link.answer(&close, 0);
    assert_eq!((bench.read(socket, 1), pool::used()), (Err(EBADF), 0));
}

#[test]
fn small_buffers_shrink_what_a_stream_holds() {
    let bench = Bench::new(PEER);
    let socket = bench.socket(Kind::Tcp);
    for (name, size) in [(SO_SNDBUF, 3 * 4096u32), (SO_RCVBUF, 100)] {
        let call = bench.with_input(Op::SetOption, socket, &size.to_le_bytes());
        bench.call(Call { args: [SOL_SOCKET as i32, name as i32, 0], ..call }).unwrap();
    }
    bench.call(bench.with_input(Op::Connect, socket, &address(PEER))).unwrap();
    assert_eq!(bench.link.comm.take_one().output.length, 4096);
    assert_eq!(bench.link.relay().piece_size(socket), 3 * 4096);
    assert_eq!((0..9).take_while(|_| bench.write(socket, &[0; 4096]).is_ok()).count(), 3);
}

#[test]
fn reading_ahead_waits_at_urgent_data_until_the_program_reads_on() {
    let bench = Bench::new(PEER);
    let (socket, read) = bench.stream();
    let ready = || {
        u32::from(
            bench
                .link
                .compute
                .ram
                .get::<u16>(postern_abi::ring::READINESS_OFFSET + 2 * socket.0 as usize),
        )
    };
    let tell = |op: Op, ready: u32| {
        let result = -i64::from(EAGAIN.0);
        bench
            .link
            .comm
            .submit(&Entry { op: op as u16, ready: ready as u16, result, ..read })
            .unwrap();
    };
    tell(Op::Done, POLLPRI);
    assert_eq!((read.args[0], ready() & (POLLIN | POLLPRI | POLLERR)), (0, POLLPRI));
    tell(Op::Event, POLLIN);
    assert_eq!((bench.link.comm.take(), ready() & (POLLIN | POLLPRI)), (vec![], POLLIN));
    assert_eq!(bench.read(socket, 9), Err(EAGAIN));
    let passing = bench.link.comm.take_one();
    assert_eq!((passing.args[0], ready() & POLLIN), (1, 0));
    bench.link.comm.submit(&bench.link.fill_store(&passing, b"on", 2)).unwrap();
    assert_eq!((bench.link.comm.take_one().args[0], bench.read(socket, 9)), (0, Ok(b"on".into())));
}
