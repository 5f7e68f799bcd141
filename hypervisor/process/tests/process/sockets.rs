//! Creating, naming and configuring remote sockets: what the comm VM is asked, and how much of its
//! answer reaches the program.

use crate::remote::*;
use crate::*;
use linux_raw_sys::ioctl::{FIONBIO, FIONREAD, TIOCOUTQ};
use linux_raw_sys::net::*;
use postern_abi::ring;
use postern_fuzz::rig::address;

const LENGTH: u64 = DATA + 512;

#[test]
fn the_flags_of_a_socket_stay_on_this_side() {
    let machine = machine();
    let thread = machine.plain();
    let request =
        thread.begin(__NR_socket, &[2, (SOCK_DGRAM | O_NONBLOCK).into()]).asks(Op::RelayOpen);
    assert_eq!(request.args[3], O_NONBLOCK.into());
    assert_eq!(exchange(&thread, Asks(request), (&[], 0), 5).0.args[..2], [2, 2]);
    let is_nonblocking =
        || thread.call(__NR_fcntl, &[5, F_GETFL.into()], &[]) as u32 & O_NONBLOCK != 0;
    assert!(is_nonblocking());
    thread.call(__NR_fcntl, &[5, F_SETFL.into(), 0], &[0]);
    assert!(!is_nonblocking());
    thread.call(__NR_ioctl, &[5, FIONBIO.into(), thread.put(DATA, &1u32)], &[0]);
    assert!(is_nonblocking());
    for (kind, errno) in [(15, ESOCKTNOSUPPORT), (16, EINVAL)] {
        assert_eq!(thread.call(__NR_socket, &[2, kind], &[]), failure(errno));
    }
}

#[test]
fn the_kernel_chooses_a_sockets_descriptor_or_its_lack_and_no_other_error() {
    let machine = machine();
    let thread = machine.plain();
    assert_eq!(thread.call(__NR_socket, &DATAGRAM, &[failure(EMFILE)]), failure(EMFILE));
    assert_eq!(socket(&thread, DATAGRAM, 1 << 30), Returns(failure(EIO)));
    socket(&thread, DATAGRAM, 5);
    assert_eq!(thread.call(__NR_shutdown, &[5], &[failure(EMFILE)]), failure(EIO));
}

#[test]
fn the_call_of_a_thread_that_has_ended_is_not_forwarded() {
    for has_ended in [false, true] {
        let machine = machine();
        let holder = machine.plain();
        socket(&holder, DATAGRAM, 5);
        let thread = holder.spawn(THREAD);
        let request = thread.begin(__NR_shutdown, &[5]).asks(Op::Relay);
        if has_ended {
            machine.system().end(thread.handle).unwrap();
        }
        thread.forward(&request);
        assert_eq!(machine.link.comm.take().is_empty(), has_ended);
    }
}

#[test]
fn a_name_is_cut_to_its_room_and_reported_at_its_length() {
    let machine = machine();
    let thread = machine.plain();
    socket(&thread, DATAGRAM, 5);
    for (room, written) in [(3i32, 3), (100, 16)] {
        thread.put(BUFFER, &[b'.'; 32]);
        let call = thread.begin(__NR_getsockname, &[5, BUFFER, thread.put(LENGTH, &room)]);
        assert_eq!(exchange(&thread, call, (&[b'n'; 28], 16), 0).1, Returns(0));
        assert_eq!(
            (thread.load(BUFFER, written + 1), thread.get(LENGTH)),
            (filled(b'n', written), 16u32)
        );
    }
}

#[test]
fn an_address_or_an_option_leaves_as_it_was_given_up_to_its_limit() {
    let machine = machine();
    let thread = machine.plain();
    socket(&thread, DATAGRAM, 5);
    let sent = |number, args: &[u64]| {
        let (request, outcome) =
            exchange(&thread, thread.begin(number, args), (&[], failure(EPERM)), 0);
        assert_eq!(outcome, Returns(failure(EPERM)));
        request.input.length
    };
    assert_eq!([16, 128].map(|length| sent(__NR_bind, &[5, DATA, length])), [16, 28]);
    assert_eq!(thread.call(__NR_bind, &[5, DATA, 129], &[]), failure(EINVAL));
    let option = |length| [5, SOL_SOCKET.into(), SO_SNDBUF.into(), DATA, length];
    assert_eq!([4, 9000].map(|length| sent(__NR_setsockopt, &option(length))), [4, 512]);
}

#[test]
fn an_options_value_stays_within_its_room() {
    let machine = machine();
    let thread = machine.plain();
    let get = |option: u32, room: u32| {
        thread.put(BUFFER, &[b'.'; 8]);
        thread.begin(
            __NR_getsockopt,
            &[5, SOL_SOCKET.into(), option.into(), BUFFER, thread.put(LENGTH, &room)],
        )
    };
    socket(&thread, DATAGRAM, 5);
    for (room, asked) in [(6, 6), (9000, 512)] {
        let (request, _) = exchange(&thread, get(SO_ERROR, room), (b"oooooo", 4), 0);
        assert_eq!(
            (request.output.length, thread.load(BUFFER, 5), thread.get(LENGTH)),
            (asked, filled(b'o', 4), 4u32)
        );
    }
    thread.call(__NR_close, &[5], &[0]);

    // A stream's error and unread bytes are the hypervisor's to tell.
    let read = stream(&thread);
    machine.link.answer(&read, 3);
    machine.link.answer(&machine.link.comm.take_one(), failure(ECONNRESET));
    assert_eq!(
        (get(SO_ERROR, 1), thread.load(BUFFER, 2), thread.get(LENGTH)),
        (Returns(0), filled(ECONNRESET.0 as u8, 1), 1u32)
    );
    assert_eq!(
        (thread.call(__NR_ioctl, &[5, FIONREAD.into(), BUFFER], &[]), thread.get(BUFFER)),
        (0, 3u32)
    );
    assert_eq!(exchange(&thread, get(SO_TYPE, 4), (&[], 0), 0).0.op, ring::Op::GetOption as u16);
    exchange(&thread, thread.begin(__NR_ioctl, &[5, TIOCOUTQ.into(), BUFFER]), (&[], 7), 0);
    assert_eq!(thread.get::<u32>(BUFFER), 7);
}

#[test]
fn a_datagram_socket_is_asked_what_it_holds() {
    let machine = machine();
    let thread = machine.plain();
    socket(&thread, DATAGRAM, 5);
    exchange(&thread, thread.begin(__NR_ioctl, &[5, FIONREAD.into(), BUFFER]), (&[], 7), 0);
    assert_eq!(thread.get::<u32>(BUFFER), 7);
}

fn set_timeout(thread: &Thread, option: u32, seconds: u64) {
    let args = [5, SOL_SOCKET.into(), option.into(), thread.put(DATA, &[seconds, 0]), 16];
    exchange(thread, thread.begin(__NR_setsockopt, &args), (&[], 0), 0);
}

/// The time-out of the `poll` that a call waits in, which then times out.
fn waits_for(thread: &Thread, call: Outcome) -> i64 {
    let request = call.asks(Op::InterruptibleCall);
    assert_eq!((request.number, thread.answer(0)), (__NR_poll, Returns(failure(EAGAIN))));
    request.args[2] as i64
}

#[test]
fn an_accepted_socket_has_its_peers_name_and_its_listeners_time_outs() {
    let machine = Machine::new(&format!("trust={PLAIN}@listen:80"));
    let (thread, link) = (machine.plain(), &machine.link);
    socket(&thread, STREAM, 5);
    exchange(
        &thread,
        thread.begin(__NR_bind, &[5, thread.put(DATA, &address("0.0.0.0:80")[..]), 16]),
        (&[], 0),
        0,
    );
    let (listen, _) = exchange(&thread, thread.begin(__NR_listen, &[5]), (&[], 0), 0);
    set_timeout(&thread, SO_RCVTIMEO_OLD, 1);
    set_timeout(&thread, SO_SNDTIMEO_OLD, 2);
    assert_eq!(thread.call(__NR_accept4, &[5, 0, 0, 1], &[]), failure(EINVAL));

    let accept = |name, result: i64, descriptor| {
        let call = thread.begin(__NR_accept, &[5, name, thread.put(LENGTH, &8u32)]);
        exchange(&thread, call, (&address(PEER), result), descriptor).1
    };
    assert_eq!(accept(0, failure(EPERM), 6), Returns(failure(EPERM)));
    assert_eq!(waits_for(&thread, accept(0, failure(EAGAIN), 6)), 1000);
    assert_eq!((accept(0, 16, 6), thread.get(LENGTH)), (Returns(6), 8u32));
    assert_eq!((accept(BUFFER, 16, 7), thread.get(LENGTH)), (Returns(7), 16u32));
    assert_eq!(thread.get::<[u8; 8]>(BUFFER), address(PEER)[..8]);
    assert_eq!(waits_for(&thread, thread.begin(__NR_read, &[7, BUFFER, 1])), 1000);
    while thread.begin(__NR_write, &[7, DATA, DATA_SIZE]) == Returns(DATA_SIZE as i64) {}
    assert_eq!(thread.lane.get::<postern_abi::lane::Header>(0).request.args[2], 2000);
    thread.answer(0);

    // With nobody calling, a wake-up asks the comm VM nothing.
    set_timeout(&thread, SO_RCVTIMEO_OLD, 0);
    link.event(listen.socket, 0);
    thread.begin(__NR_accept, &[5]);
    assert_eq!((waits_for(&thread, thread.answer(1)), link.comm.take()), (-1, vec![]));
}

#[test]
fn an_interrupted_wait_starts_again_only_where_linuxs_would() {
    for (flags, seconds, restarts) in [(SA_RESTART, 0, true), (0, 0, false), (SA_RESTART, 1, false)]
    {
        let machine = machine();
        let thread = machine.plain();
        stream(&thread);
        set_timeout(&thread, SO_RCVTIMEO_OLD, seconds);
        crate::handlers::set_action(&thread, SIGUSR1, CODE, flags);
        local(&thread, __NR_read, &[5, BUFFER, 1]);
        thread.catch(SIGUSR1.into(), [0; 4]);
        thread.answer(failure(EINTR));
        thread.answer(0);
        let saved_rax: i64 = thread.get(thread.registers().rdx + 144);
        assert_eq!(saved_rax, if restarts { __NR_read.into() } else { failure(EINTR) });
    }
}

#[test]
fn a_wait_ends_if_its_descriptor_has_become_another() {
    let machine = machine();
    let thread = machine.plain();
    let other = thread.spawn(THREAD);
    stream(&thread);
    local(&thread, __NR_read, &[5, BUFFER, 1]);
    other.call(__NR_close, &[5], &[0]);
    socket(&other, DATAGRAM, 5);
    assert_eq!(thread.answer(1), Returns(failure(EBADF)));
}

#[test]
fn a_socket_is_attributed_to_its_program() {
    let machine = machine();
    let thread = machine.start(PINNED, &["pinned", "--safe"], &[]).unwrap();
    socket(&thread, DATAGRAM, 5);
    assert_eq!(machine.link.relay().describe(0).unwrap().1.program, 1);
}

#[test]
fn the_rules_of_all_of_a_programs_lines_hold_together() {
    let [first, second] = ["10.0.0.2:80", PEER]
        .map(|it| postern_config::Config::parse(&format!("trust={PLAIN}@{it}")).unwrap().trust);
    let machine =
        Machine::with(sample(), &[first, second].concat(), postern_fuzz::rig::Link::new(16));
    stream(&machine.plain());
}
