//! Signals: the kernel says when, and no more.

use crate::*;

pub const HANDLER: u64 = CODE + 0x100;
/// Offsets in `ucontext_t`.
const SAVED_FLAGS: u64 = 176;
const SAVED_VECTOR_STATE: u64 = 224;

pub fn handle(thread: &Thread, signal: u32) {
    let action = thread.put(DATA, &[HANDLER, SA_SIGINFO.into(), CODE, 0]);
    let shown = thread.begin(__NR_rt_sigaction, &[signal.into(), action, 0, 8]).asks(Op::Action);
    assert!(!shown.args.contains(&HANDLER));
    thread.answer(0);
}

/// The twin reports a signal. Returns the `siginfo_t` that a handler got, if one was entered.
fn signal(thread: &Thread, signal: u64, code: i32) -> Option<[u64; 3]> {
    thread.catch(signal, [signal, code as u32 as u64, 0xbad, 0]);
    let mut outcome = thread.run();
    while let Asks(_) = outcome {
        outcome = thread.answer(0);
    }
    let registers = thread.registers();
    (registers.rip == HANDLER).then(|| thread.get(registers.rsi))
}

/// The handler returns through its restorer.
fn leave_handler(thread: &Thread) -> postern_fuzz::rig::Outcome {
    thread.change(|it| it.registers.rsp += 8);
    local(thread, __NR_rt_sigreturn, &[]);
    thread.answer(0)
}

#[test]
fn only_a_signal_with_a_handler_that_is_not_blocked_is_delivered() {
    let machine = machine();
    let thread = machine.plain();
    handle(&thread, SIGUSR1);
    for number in [SIGUSR2.into(), 65, (1 << 32) + u64::from(SIGUSR1), u64::MAX] {
        assert_eq!(signal(&thread, number, 0), None);
    }
    let set = thread.put(DATA, &(1u64 << (SIGUSR1 - 1)));
    thread.call(__NR_rt_sigprocmask, &[SIG_BLOCK.into(), set, 0, 8], &[0]);
    assert_eq!(signal(&thread, SIGUSR1.into(), 0), None);
    thread.call(__NR_rt_sigprocmask, &[SIG_UNBLOCK.into(), set, 0, 8], &[0]);
    assert_eq!(signal(&thread, SIGUSR1.into(), 0), Some([SIGUSR1.into(), 0, 0xbad]));
}

#[test]
fn the_kernel_cannot_describe_a_fault() {
    let machine = machine();
    let (forged, real) = (machine.plain(), machine.plain());
    handle(&forged, SIGSEGV);
    assert_eq!(signal(&forged, SIGSEGV.into(), SEGV_MAPERR as i32), Some([SIGSEGV.into(), 0, 0]));
    handle(&real, SIGSEGV);
    real.act(Action::Load(PAGE, 1)).asks(Op::InterruptibleCall);
    real.answer(0);
    assert_eq!(
        real.get::<[u64; 3]>(real.registers().rsi),
        [SIGSEGV.into(), SEGV_MAPERR.into(), PAGE]
    );
}

#[test]
fn glibcs_own_signals_come_only_from_its_own_threads() {
    const SIGSETXID: u32 = 33;
    for is_sent in [true, false] {
        let machine = machine();
        let thread = machine.plain();
        handle(&thread, SIGSETXID);
        if is_sent {
            let id = thread.call(__NR_gettid, &[], &[]) as u64;
            thread.call(__NR_tgkill, &[id, id, SIGSETXID.into()], &[0]);
        }
        let info = signal(&thread, SIGSETXID.into(), SI_TKILL);
        assert_eq!(info.is_some_and(|[_, code, _]| code as i32 == SI_TKILL), is_sent);
    }
}

#[test]
fn returning_restores_the_context_but_no_privileged_flag_or_reserved_bit() {
    const XMM0: usize = 160;
    const CARRY_IOPL: u64 = 0x3001;
    let machine = machine();
    let thread = machine.plain();
    handle(&thread, SIGUSR1);
    thread.change(|it| (it.registers.rbx, it.vector.0[XMM0]) = (7, 8));
    let before = thread.registers();
    signal(&thread, SIGUSR1.into(), 0).unwrap();
    let frame = thread.registers().rdx;
    let area: u64 = thread.get(frame + SAVED_VECTOR_STATE);
    // MXCSR and the header. The rig panics if a reserved bit of them gets to the processor.
    thread.put(area + 24, &u32::MAX);
    thread.put(area + 512, &[u64::MAX; 8]);
    thread.put(frame + SAVED_FLAGS, &CARRY_IOPL);
    thread.change(|it| (it.registers.rbx, it.vector.0[XMM0]) = (0, 0));
    assert_eq!(leave_handler(&thread), Returns(before.rax as i64));
    let after = thread.registers();
    assert_eq!(
        [after.rip, after.rsp, after.rbx, after.rflags],
        [before.rip, before.rsp, 7, before.rflags | 1]
    );
    thread.change(|it| assert_eq!(it.vector.0[XMM0], 8));
}

#[test]
fn a_damaged_frame_kills_the_process() {
    let machine = machine();
    let thread = machine.plain();
    handle(&thread, SIGUSR1);
    signal(&thread, SIGUSR1.into(), 0).unwrap();
    thread.put(thread.registers().rdx + SAVED_VECTOR_STATE, &(DATA + DATA_SIZE - 600));
    assert_eq!(leave_handler(&thread).asks(Op::Die).args[0], SIGSEGV.into());
    assert_eq!(thread.run(), Gone);
}
