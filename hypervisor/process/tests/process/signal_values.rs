//! The pointer that comes with a signal is the program's own (G4).

use crate::signals::{HANDLER, handle};
use crate::*;

const OWN: u64 = 0x600d;
const FORGED: u64 = 0xbad;
const STRANGER: u64 = 7;

fn create_timer(thread: &Thread, (signal, kind): (u32, u32), id: i32) -> i64 {
    let event = thread.put(DATA, &[OWN, u64::from(signal) | (u64::from(kind) << 32)]);
    thread.show(thread.begin(__NR_timer_create, &[0, event, BUFFER]).asks(Op::Call).args[2], &id);
    let Returns(result) = thread.answer(0) else { panic!("the call goes on") };
    assert!(result != 0 || thread.get::<i32>(BUFFER) == id);
    result
}

/// The kernel ends a `sigtimedwait` with this. Returns the value that the program gets, if any.
fn wait(thread: &Thread, signal: u32, code: i32, source: u64, value: u64) -> Option<u64> {
    let request = local(thread, __NR_rt_sigtimedwait, &[thread.put(DATA, &u64::MAX), BUFFER, 0, 8]);
    thread.show(request.args[1], &[99, code as u32 as u64, source, value, 0, 0, FORGED]);
    let outcome = thread.answer(signal.into());
    (thread.registers().rip != CODE).then(|| {
        let [number, _, _, value, _, _, unused]: [u64; 7] = thread.get(BUFFER);
        assert_eq!((outcome, number, unused), (Returns(signal.into()), signal.into(), 0));
        value
    })
}

#[test]
fn a_handler_gets_its_timers_value_and_no_signal_of_another_timer() {
    for (timer, value) in [(3, Some(OWN)), (4, None)] {
        let machine = machine();
        let thread = machine.plain();
        handle(&thread, SIGUSR1);
        create_timer(&thread, (SIGUSR1, SIGEV_SIGNAL), 3);
        thread.catch(SIGUSR1.into(), [SIGUSR1.into(), SI_TIMER as u32 as u64, timer, FORGED]);
        thread.run().asks(Op::InterruptibleCall);
        thread.answer(0);
        let registers = thread.registers();
        assert_eq!((registers.rip == HANDLER).then(|| thread.get(registers.rsi + 24)), value);
    }
}

#[test]
fn a_timer_speaks_only_with_its_own_signal_and_while_it_exists() {
    let machine = machine();
    let thread = machine.plain();
    assert_eq!(wait(&thread, SIGUSR1, SI_QUEUE, STRANGER, FORGED), Some(FORGED));
    let ids = [0, 3, 3, -1].map(|id| create_timer(&thread, (SIGUSR1, SIGEV_SIGNAL), id));
    assert_eq!(ids, [0, 0, failure(EIO), failure(EIO)]);
    create_timer(&thread, (SIGUSR1, SIGEV_NONE), 4);
    assert_eq!(wait(&thread, SIGUSR1, SI_TIMER, 3, FORGED), Some(OWN));
    assert_eq!(wait(&thread, SIGUSR2, SI_TIMER, 3, FORGED), None);
    assert_eq!(wait(&thread, SIGUSR1, SI_TIMER, 4, FORGED), None);
    assert_eq!(wait(&thread, SIGUSR1, SI_QUEUE, STRANGER, FORGED), Some(0));
    assert_eq!(wait(&thread, SIGUSR2, SI_QUEUE, STRANGER, FORGED), Some(FORGED));
    assert_eq!(wait(&thread.spawn(SIGCHLD), SIGUSR1, SI_TIMER, 3, FORGED), None);
    thread.call(__NR_timer_delete, &[3], &[failure(EINVAL)]);
    assert_eq!(wait(&thread, SIGUSR1, SI_TIMER, 3, FORGED), None);

    // With no event, a timer sends SIGALRM and its ID.
    thread.show(thread.begin(__NR_timer_create, &[0, 0, BUFFER]).asks(Op::Call).args[2], &5u32);
    thread.answer(0);
    assert_eq!(wait(&thread, SIGALRM, SI_TIMER, 5, FORGED), Some(5));
}

#[test]
fn a_value_from_the_process_itself_comes_as_often_as_it_was_queued() {
    let machine = machine();
    let thread = machine.plain();
    let own = thread.call(__NR_getpid, &[], &[]) as u64;
    let (info, signal) = (thread.put(DATA + 64, &[0, 0, own, OWN]), SIGUSR1.into());
    thread.call(__NR_rt_sigqueueinfo, &[own, signal, info], &[0]);
    thread.call(__NR_rt_tgsigqueueinfo, &[own, own, signal, info], &[0]);
    thread.call(__NR_rt_sigqueueinfo, &[own, signal, info], &[failure(EAGAIN)]);
    thread.call(__NR_rt_sigqueueinfo, &[STRANGER, signal, info], &[0]);
    thread.call(__NR_rt_sigqueueinfo, &[STRANGER, signal, info], &[failure(EPERM)]);
    let values = [FORGED, OWN, OWN, OWN].map(|value| wait(&thread, SIGUSR1, SI_QUEUE, own, value));
    assert_eq!(values, [0, OWN, OWN, 0].map(Some));
    assert_eq!(wait(&thread, SIGUSR1, SI_USER as i32, own, FORGED), Some(0));
    // These have a band where others have a sender, and a descriptor in place of a value.
    for code in [POLL_IN as i32, SI_SIGIO] {
        assert_eq!(wait(&thread, SIGIO, code, own, 5), Some(5));
    }
}

#[test]
fn sigtimedwait_returns_only_a_signal_of_its_set() {
    let machine = machine();
    let thread = machine.plain();
    let set = thread.put(DATA, &(1u64 << (SIGUSR1 - 1)));
    let wait =
        |timeout, claimed| thread.call(__NR_rt_sigtimedwait, &[set, 0, timeout, 8], &[claimed]);
    for claimed in [SIGUSR1.into(), failure(EINTR)] {
        assert_eq!(wait(0, claimed), claimed);
    }
    for claimed in [0, SIGUSR2.into(), 64 + i64::from(SIGUSR1), failure(EAGAIN)] {
        assert_eq!(wait(0, claimed), failure(EIO));
    }
    assert_eq!(wait(BUFFER, failure(EAGAIN)), failure(EAGAIN));
}

#[test]
fn a_fault_signal_from_a_process_keeps_its_sender() {
    let machine = machine();
    let thread = machine.plain();
    for (code, source) in [(SI_USER as i32, STRANGER), (SEGV_MAPERR as i32, 0)] {
        wait(&thread, SIGSEGV, code, STRANGER, 0);
        assert_eq!(thread.get::<u64>(BUFFER + 16), source);
    }
}

#[test]
fn glibcs_signal_is_believed_once_and_only_by_the_thread_that_it_was_sent_to() {
    const SIGSETXID: u32 = 33;
    let machine = machine();
    let sender = machine.plain();
    let (target, stranger) = (sender.spawn(THREAD), machine.plain());
    for thread in [&target, &stranger] {
        let id = thread.call(__NR_gettid, &[], &[]) as u64;
        sender.call(__NR_tgkill, &[id, id, SIGSETXID.into()], &[0]);
    }
    let is_believed = |thread| wait(thread, SIGSETXID, SI_TKILL, STRANGER, FORGED) == Some(FORGED);
    assert_eq!(
        [&sender, &stranger, &target, &target].map(is_believed),
        [false, false, true, false]
    );
}
