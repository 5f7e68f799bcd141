//! What a descriptor means to those who receive it through a Unix socket (G4, G5).

use crate::memory_files::{FILE, START, TEXT, create, map};
use crate::remote::stream;
use crate::*;
use linux_raw_sys::net::{MSG_PEEK, SCM_RIGHTS, SOL_SOCKET};

const CONTROL: u64 = DATA + 512;
const INODE: u64 = 77;

fn begin_send(thread: &Thread, socket: u64) -> Outcome {
    thread.put(CONTROL, &[20, 0, SOL_SOCKET, SCM_RIGHTS, FILE as u32]);
    thread.begin(__NR_sendmsg, &[socket, thread.put(DATA, &[0, 0, 0, 0, CONTROL, 24, 0])])
}

fn identify(thread: &Thread, outcome: Outcome, inode: u64) -> Outcome {
    let request = outcome.asks(Op::Call);
    assert_eq!(request.number, __NR_fstat);
    thread.show(request.args[1], &[1, inode]);
    thread.answer(0)
}

/// Sends [`FILE`] through standard input, which the kernel answers with `result`.
fn send(thread: &Thread, result: i64) {
    identify(thread, begin_send(thread, 0), INODE).asks(Op::InterruptibleCall);
    assert_eq!(thread.answer(result), Returns(result));
}

/// Receives a descriptor of this inode. Returns whether the hypervisor then answers for it.
fn receive(thread: &Thread, flags: u32, inode: u64) -> bool {
    let number = thread.machine.fresh_number() as u64;
    let header = thread.put(DATA, &[0, 0, 0, 0, CONTROL, 24, 0]);
    let shown = local(thread, __NR_recvmsg, &[0, header, flags.into()]).args[1];
    thread.show(thread.shown(shown + 32), &[20, 0, SOL_SOCKET, SCM_RIGHTS, number as u32]);
    if let asked @ Asks(_) = thread.answer(0) {
        identify(thread, asked, inode);
    }
    let is_known = matches!(thread.begin(__NR_pread64, &[number, BUFFER, 1, 0]), Returns(_));
    is_known || thread.answer(0) != Returns(0)
}

#[test]
fn a_socket_comes_alive_once_and_only_where_a_rule_allows_its_peer() {
    let machine = Machine::new(&format!(
        "trust={PLAIN}@10.0.0.1:80 trust={OTHER}@10.0.0.0/8:80 trust={PINNED}@dns"
    ));
    let (sender, same) = (machine.plain(), machine.plain());
    let other = machine.start(OTHER, &["other"], &[]).unwrap();
    let narrow = machine.start(PINNED, &["pinned", "--safe"], &[]).unwrap();
    stream(&sender);
    for (receiver, may_have_it) in [(&same, true), (&other, true), (&narrow, false)] {
        send(&sender, 0);
        assert!(!receive(receiver, 0, INODE + 1));
        assert_eq!(
            [MSG_PEEK, 0, 0].map(|flags| receive(receiver, flags, INODE)),
            [may_have_it, may_have_it, false]
        );
    }
    send(&sender, 0);
    send(&sender, failure(EAGAIN));
    assert_eq!([(); 2].map(|()| receive(&same, 0, INODE)), [true, false]);
}

#[test]
fn a_socket_on_its_way_outlives_its_sender_but_not_every_receiver() {
    let machine = machine();
    let (sender, receiver) = (machine.plain(), machine.plain());
    stream(&sender);
    send(&sender, 0);
    machine.system().end(sender.handle).unwrap();
    assert_eq!(machine.link.comm.take(), []);
    machine.system().end(receiver.handle).unwrap();
    assert_eq!(machine.link.comm.take_one().op, postern_abi::ring::Op::Close as u16);
}

#[test]
fn memory_reaches_the_senders_family_only() {
    let machine = machine();
    let (sender, stranger) = (machine.plain(), machine.plain());
    let child = sender.spawn(SIGCHLD);
    let relative = crate::files::exec(&child, PLAIN, "");
    create(&sender, 0);
    send(&sender, 0);
    assert!(!receive(&stranger, 0, INODE));
    assert!(receive(&relative, 0, INODE) && relative.get::<u8>(BUFFER) == TEXT[0]);
}

#[test]
fn memory_that_is_sent_to_a_named_peer_becomes_the_kernels() {
    const TWIN: u64 = 0x10_0000;
    let machine = machine();
    let thread = machine.plain();
    create(&thread, 0);
    map(&thread, START, PROT_READ | PROT_WRITE, MAP_SHARED);
    thread.call(__NR_connect, &[0, thread.put(DATA, b"\x01\0/run/display\0"), 15], &[0]);
    thread.call(__NR_dup2, &[0, 9], &[9]);
    let child = thread.spawn(SIGCHLD);
    assert_eq!(begin_send(&thread, 9), Returns(failure(EBUSY)));
    machine.system().end(child.handle).unwrap();

    let write = begin_send(&thread, 9).asks(Op::Call);
    assert_eq!(
        (write.number, thread.shown(write.args[1]), write.args[3]),
        (__NR_pwrite64, TEXT[0], 0)
    );
    let steps = [PAGE, TWIN, 8, 0].map(|result| match thread.answer(result as i64) {
        Asks(request) => (request.number, request.args[1]),
        other => panic!("{other:?}"),
    });
    assert_eq!(
        steps[..3],
        [(__NR_mmap, 2 * PAGE), (__NR_lseek, 8), (__NR_fcntl, F_ADD_SEALS.into())]
    );
    assert_eq!((steps[3].0, thread.answer(0)), (__NR_sendmsg, Returns(0)));
    assert_eq!(thread.call(__NR_read, &[FILE, BUFFER, 1], &[0]), 0);
    assert_eq!(thread.act(Action::Load(START + PAGE, 1)).asks(Op::Call).args[0], TWIN + PAGE);
}

#[test]
fn a_sealed_file_is_not_sent_as_its_placeholder() {
    let machine = machine();
    let thread = machine.plain();
    thread.call(__NR_open, &[string(&thread, DATA, CONFIG), 0], &[FILE as i64]);
    assert_eq!(begin_send(&thread, 0), Returns(failure(EOPNOTSUPP)));
    thread.call(__NR_close, &[FILE], &[]);
    assert_eq!(begin_send(&thread, 0).asks(Op::Call).number, __NR_close);
    assert_eq!(thread.answer(0).asks(Op::InterruptibleCall).number, __NR_sendmsg);
}
