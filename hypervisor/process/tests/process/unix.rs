//! Unix sockets, whose names, lengths and descriptors are the compute kernel's (G4, G5).

use crate::*;
use linux_raw_sys::net::*;
use zerocopy::IntoBytes;

const HEADER: u64 = DATA;
const NAME: u64 = DATA + 256;
const CONTROL: u64 = DATA + 512;
const VECTOR: u64 = DATA + 768;

fn name(thread: &Thread, path: &str) -> [u64; 2] {
    let bytes = [(AF_UNIX as u16).as_bytes(), path.as_bytes()].concat();
    [thread.put(NAME, &bytes[..]), bytes.len() as u64]
}

#[test]
fn the_open_list_covers_every_call_that_names_a_socket() {
    let machine = machine();
    let thread = machine.start(PINNED, &["pinned", "--safe"], &[]).unwrap();
    for (path, is_listed) in
        [("/srv/a", true), ("/run/a", false), ("/srv/../a", false), ("\0/srv/a", false)]
    {
        let [name, length] = name(&thread, path);
        let header = thread.put(HEADER, &[name, length, 0, 0, 0, 0, 0]);
        for (number, args) in [
            (__NR_connect, &[0, name, length][..]),
            (__NR_bind, &[0, name, length]),
            (__NR_sendto, &[0, BUFFER, 0, 0, name, length]),
            (__NR_sendmsg, &[0, header]),
        ] {
            let (results, result) =
                if is_listed { (&[0][..], 0) } else { (&[][..], failure(EACCES)) };
            assert_eq!(thread.call(number, args, results), result, "{number} {path}");
        }
    }
    assert_eq!(thread.call(__NR_sendto, &[0, BUFFER, 1], &[1]), 1);
}

/// What the kernel says of a message, to a program with room for 4 bytes, a name of 8 and 24 bytes
/// of control messages.
#[derive(Clone, Copy)]
struct Claim<'a> {
    count: i64,
    name_length: u64,
    control_length: u64,
    control: &'a [u32],
}

const PLAIN_CLAIM: Claim = Claim { count: 4, name_length: 128, control_length: 0, control: &[] };

fn receive(thread: &Thread, flags: u32, claim: Claim) -> i64 {
    thread.put(DATA, &[0u8; 2 * PAGE as usize]);
    thread.put(HEADER, &[NAME, 8, thread.put(VECTOR, &[BUFFER, 4]), 1, CONTROL, 24, 0]);
    let shown = local(thread, __NR_recvmsg, &[0, HEADER, flags.into()]).args[1];
    let [name, _, vector, _, control, _, _]: [u64; 7] = thread.shown(shown);
    thread.show(thread.shown(vector), b"kkkkkkkk");
    thread.show(name, &[b'n'; 128]);
    thread.show(control, claim.control);
    thread.show(shown, &[1, claim.name_length, 1, 1, 1, claim.control_length, u64::MAX]);
    let Returns(result) = thread.answer(claim.count) else { panic!("the call goes on") };
    result
}

#[test]
fn a_message_stays_within_its_room() {
    let machine = machine();
    let thread = machine.plain();
    for (flags, count) in [(0, 4), (MSG_TRUNC, 5000)] {
        assert_eq!(receive(&thread, flags, Claim { count, ..PLAIN_CLAIM }), count);
        assert_eq!((&thread.get(BUFFER), &thread.get(NAME)), (b"kkkk\0", b"nnnnnnnn\0"));
        let [header @ .., flags]: [u64; 7] = thread.get(HEADER);
        assert_eq!((header, flags as u32 & MSG_PEEK), ([NAME, 128, VECTOR, 1, CONTROL, 0], 0));
    }
    receive(&thread, 0, Claim { name_length: 3, ..PLAIN_CLAIM });
    assert_eq!(thread.load(NAME, 4), b"nnn\0");
    for claim in [
        Claim { count: 5, ..PLAIN_CLAIM },
        Claim { name_length: 129, ..PLAIN_CLAIM },
        Claim { control_length: 25, control: &[24, 0, 0, 0], ..PLAIN_CLAIM },
        Claim { control_length: 24, control: &[25, 0, 0, 0], ..PLAIN_CLAIM },
        Claim { control_length: 24, control: &[15, 0, 0, 0], ..PLAIN_CLAIM },
    ] {
        assert_eq!((receive(&thread, 0, claim), thread.get(BUFFER)), (failure(EIO), 0u32));
    }
}

#[test]
fn a_passed_descriptor_is_new_and_then_in_use() {
    let machine = machine();
    let thread = machine.plain();
    let pass = |length, (level, kind), [first, second]: [i32; 2]| {
        let control = &[length, 0, level, kind, first as u32, second as u32];
        receive(&thread, 0, Claim { control_length: 24, control, ..PLAIN_CLAIM }) == 4
    };
    let (rights, pidfd) = ((SOL_SOCKET, SCM_RIGHTS), (SOL_SOCKET, 4));
    assert!(pass(24, rights, [5, 6]) && thread.get::<[u32; 2]>(CONTROL + 16) == [5, 6]);
    assert!([[6, 7], [8, 1], [9, 9], [-1, 10]].iter().all(|pair| !pass(24, rights, *pair)));
    assert!(!pass(16, rights, [11, 12]) && !pass(22, rights, [11, 12]));
    assert!(pass(20, pidfd, [13, 0]) && !pass(20, pidfd, [13, 0]));
    assert!(
        pass(24, (SOL_SOCKET, SCM_CREDENTIALS), [1, 1]) && pass(24, (SOL_IP, SCM_RIGHTS), [1, 1])
    );
}

#[test]
fn a_name_is_cut_to_its_room_and_its_length_is_a_names() {
    let machine = machine();
    let thread = machine.plain();
    for (room, claimed, result, name) in
        [(200u32, 129u32, failure(EIO), b"\0\0\0\0"), (200, 2, 0, b"nn\0\0"), (3, 128, 0, b"nnn\0")]
    {
        let request = local(&thread, __NR_getpeername, &[0, NAME, thread.put(DATA, &room)]);
        thread.show(request.args[1], b"nnnn");
        thread.show(request.args[2], &claimed);
        assert_eq!((thread.answer(0), &thread.get(NAME)), (Returns(result), name));
    }
}

#[test]
fn no_option_brings_a_descriptor() {
    let machine = machine();
    let thread = machine.plain();
    let args = |option: u32| [0, SOL_SOCKET.into(), option.into(), BUFFER, DATA];
    assert_eq!(thread.call(__NR_getsockopt, &args(SO_PEERCRED), &[0]), 0);
    assert!(thread.call(__NR_getsockopt, &args(SO_PEERPIDFD), &[]) < 0);
}

#[test]
fn control_messages_go_with_the_first_piece_only() {
    let machine = machine();
    let thread = machine.plain();
    let send = |control_length| {
        let vector = thread.put(VECTOR, &[BUFFER, 200_000]);
        thread.begin(
            __NR_sendmsg,
            &[0, thread.put(HEADER, &[0, 0, vector, 1, BUFFER, control_length, 0])],
        )
    };
    assert_eq!(send(4097), Returns(failure(ENOBUFS)));
    let shown =
        |outcome: Outcome| thread.shown::<[u64; 7]>(outcome.asks(Op::InterruptibleCall).args[1]);
    thread.show(send(4096).asks(Op::Call).args[3], &SOCK_STREAM);
    let [name, _, vector, _, _, control_length, _] = shown(thread.answer(0));
    assert_eq!((name, control_length), (0, 4096));
    // The hypervisor asks whether this is a file.
    thread.answer(thread.shown(vector + 8));
    assert_eq!(shown(thread.answer(failure(EIO)))[4..6], [0, 0]);
}

#[test]
fn room_for_control_messages_is_lowered_to_what_the_lane_holds() {
    let machine = machine();
    let thread = machine.plain();
    let header =
        thread.put(HEADER, &[0, 0, thread.put(VECTOR, &[BUFFER, 1 << 20]), 1, BUFFER, 1 << 20, 0]);
    assert_eq!(thread.begin(__NR_recvmsg, &[0, header]).asks(Op::Call).number, __NR_mmap);
    let [name, _, _, _, _, control_length, _]: [u64; 7] =
        thread.shown(thread.answer(0x1000).asks(Op::InterruptibleCall).args[1]);
    assert_eq!((name, control_length), (0, 4096));
}

#[test]
fn a_passed_descriptor_closes_on_exec_if_linux_would_close_it() {
    let machine = machine();
    let thread = machine.plain();
    let pass = |thread: &Thread, flags, kind, descriptor| {
        let control = &[20, 0, SOL_SOCKET, kind, descriptor];
        receive(thread, flags, Claim { control_length: 24, control, ..PLAIN_CLAIM }) == 4
    };
    assert!(
        pass(&thread, 0, SCM_RIGHTS, 5)
            && pass(&thread, MSG_CMSG_CLOEXEC, SCM_RIGHTS, 6)
            && pass(&thread, 0, 4, 7)
    );
    let next = crate::files::exec(&thread, PLAIN, "");
    assert_eq!([5, 6, 7].map(|it| pass(&next, 0, SCM_RIGHTS, it)), [false, true, true]);
}

#[test]
fn a_long_name_is_cut_and_no_other_call_is_taken_for_an_option() {
    let machine = machine();
    let thread = machine.plain();
    assert_eq!(thread.call(__NR_listen, &[0, SOL_SOCKET.into(), SO_PEERPIDFD.into()], &[0]), 0);
    let header = thread.put(HEADER, &[NAME, 200, 0, 0, 0, 0, 0]);
    assert_eq!(thread.shown::<u32>(local(&thread, __NR_sendmsg, &[0, header]).args[1] + 8), 128);
}

#[test]
fn a_datagram_longer_than_the_lane_is_one_call_each_way() {
    const ROOM: u64 = 0x1000_0000;
    const LENGTH: usize = 200_000;
    let machine = machine();
    let thread = machine.plain();
    let message: Vec<u8> = (0..LENGTH).map(|at| (at % 251) as u8).collect();
    let (mut room, mut calls) = (vec![0u8; LENGTH], Vec::new());
    let mut serve = |number, length: usize| {
        let mut outcome = thread.begin(number, &[0, BUFFER, length as u64]);
        while let Asks(Request { number, args, .. }) = outcome {
            calls.push(number);
            let mut result = 0;
            if number == __NR_fstat {
                thread.show(args[1] + 24, &S_IFSOCK);
            } else if number == __NR_mmap {
                result = ROOM;
            } else if number == __NR_process_vm_readv {
                let [[to, length], [from, _]] =
                    [args[1], args[3]].map(|it| thread.shown::<[u64; 2]>(it));
                let part = &mut room[(to.min(from) - ROOM) as usize..][..length as usize];
                match to < from {
                    true => (from..).zip(part).for_each(|(at, byte)| *byte = thread.shown(at)),
                    false => thread.show(to, part),
                }
                result = length;
            } else if number == __NR_sendmsg || number == __NR_recvmsg {
                assert_eq!(
                    thread.shown::<[u64; 2]>(thread.shown(args[1] + 16)),
                    [ROOM, length as u64]
                );
                result = LENGTH as u64;
            }
            outcome = thread.answer(result as i64);
        }
        outcome
    };
    thread.put(BUFFER, &message[..]);
    assert_eq!(serve(__NR_write, LENGTH), Returns(LENGTH as i64));
    thread.put(BUFFER, &vec![7u8; LENGTH + 1][..]);
    assert_eq!(serve(__NR_read, LENGTH + 1), Returns(LENGTH as i64));
    assert_eq!(thread.load(BUFFER, LENGTH + 1), [&message[..], &[7]].concat());
    assert_eq!(serve(__NR_write, (8 << 20) + 1), Returns(failure(EMSGSIZE)));
    let count = |number| calls.iter().filter(|it| **it == number).count();
    assert_eq!([__NR_sendmsg, __NR_recvmsg, __NR_munmap].map(count), [1, 1, 2]);
}

#[test]
fn a_long_datagram_that_the_twin_copies_only_in_part_is_an_error() {
    const ROOM: i64 = 0x1000_0000;
    const LENGTH: u64 = 200_000;
    let machine = machine();
    let thread = machine.plain();
    for (number, missing, expected) in [
        (__NR_sendto, 0, LENGTH as i64),
        (__NR_sendto, 1, failure(EIO)),
        (__NR_recvfrom, 0, LENGTH as i64),
        (__NR_recvfrom, 1, failure(EIO)),
    ] {
        let mut outcome = thread.begin(number, &[0, BUFFER, LENGTH]);
        while let Asks(Request { number, args, .. }) = outcome {
            outcome = thread.answer(if number == __NR_process_vm_readv {
                thread.shown::<[i64; 2]>(args[1])[1] - missing
            } else if number == __NR_sendmsg || number == __NR_recvmsg {
                LENGTH as i64
            } else if number == __NR_mmap {
                ROOM
            } else {
                0
            });
        }
        assert_eq!(outcome, Returns(expected), "{number} {missing}");
    }
}
