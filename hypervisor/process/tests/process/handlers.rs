//! A handler's stack, mask and registers are as on Linux, whatever the kernel says.

use crate::signals::HANDLER;
use crate::*;
use postern_abi::lane::RESTART;

const STACK: u64 = DATA + 8 * PAGE;
const SIZE: u64 = 4 * PAGE;
const MXCSR: usize = 24;
const XMM0: usize = 160;

pub const fn bit(signal: u32) -> u64 {
    1 << (signal - 1)
}

/// Answers each request with 0, until the program runs or dies. Returns whether it runs.
fn settle(thread: &Thread, mut outcome: Outcome) -> bool {
    while let Asks(_) = outcome {
        outcome = thread.answer(0);
    }
    outcome != Gone
}

pub fn set_action(thread: &Thread, signal: u32, handler: u64, flags: u32) {
    let action = thread.put(DATA, &[handler, flags.into(), CODE, bit(SIGKILL) | bit(SIGTERM)]);
    settle(thread, thread.begin(__NR_rt_sigaction, &[signal.into(), action, 0, 8]));
}

pub fn handler_of(thread: &Thread, signal: u32) -> u64 {
    thread.call(__NR_rt_sigaction, &[signal.into(), 0, BUFFER, 8], &[]);
    thread.get(BUFFER)
}

pub fn block(thread: &Thread, set: u64) {
    thread.call(__NR_rt_sigprocmask, &[SIG_SETMASK.into(), thread.put(DATA, &set), 0, 8], &[0]);
}

pub fn blocked(thread: &Thread) -> u64 {
    thread.call(__NR_rt_sigprocmask, &[0, 0, BUFFER, 8], &[]);
    thread.get(BUFFER)
}

pub fn set_stack(thread: &Thread, flags: u32, size: u64) -> i64 {
    thread.call(__NR_sigaltstack, &[thread.put(DATA, &[STACK, flags.into(), size])], &[])
}

pub fn stack_flags(thread: &Thread) -> u32 {
    thread.call(__NR_sigaltstack, &[0, BUFFER], &[]);
    thread.get(BUFFER + 8)
}

/// The twin reports SIGUSR1. Returns the handler's stack pointer, or `None` if the process dies.
fn enter(thread: &Thread) -> Option<u64> {
    thread.catch(SIGUSR1.into(), [0; 4]);
    settle(thread, thread.run()).then(|| thread.registers().rsp)
}

fn set_rsp(thread: &Thread, rsp: u64) {
    thread.change(move |it| it.registers.rsp = rsp);
}

#[test]
fn a_handler_starts_as_a_function_does_with_clean_state() {
    const DIRECTION: u64 = 1 << 10;
    let machine = machine();
    let thread = machine.plain();
    thread.change(|it| assert_eq!(it.vector.0[MXCSR..][..2], [0x80, 0x1f]));
    set_action(&thread, SIGUSR1, HANDLER, 0);
    thread.change(|it| {
        (it.registers.rflags, it.vector.0[MXCSR]) = (it.registers.rflags | DIRECTION, 0)
    });
    set_rsp(&thread, STACK + 3);
    thread.change(|it| it.registers.rdi = 0);
    let (rsp, registers) = (enter(&thread).unwrap(), thread.registers());
    assert_eq!(
        [registers.rip, registers.rdi, rsp % 16, registers.rflags],
        [HANDLER, SIGUSR1.into(), 8, 0x202]
    );
    assert_eq!(thread.get::<u64>(registers.rdx + 224) % 64, 0);
    thread.change(|it| assert_eq!(it.vector.0[MXCSR], 0x80));
    assert_eq!(blocked(&thread), bit(SIGUSR1) | bit(SIGTERM));
}

#[test]
fn a_return_takes_flags_stack_and_vector_state_from_the_frame() {
    const CARRY: u64 = 1;
    // As on Linux, a bad address faults only once the thread runs there.
    for rip in [CODE, 1 << 47] {
        let machine = machine();
        let thread = machine.plain();
        set_action(&thread, SIGUSR1, HANDLER, SA_ONSTACK);
        set_stack(&thread, SS_AUTODISARM, SIZE);
        let (rsp, frame) = (enter(&thread).unwrap(), thread.registers().rdx);
        assert_eq!(stack_flags(&thread), SS_DISABLE);
        thread.put(frame + 168, &rip);
        thread.put(frame + 224, &0u64);
        thread.change(move |it| {
            (it.registers.rsp, it.registers.rflags, it.vector.0[MXCSR]) =
                (rsp + 8, 0x202 | CARRY, 0)
        });
        assert!(settle(&thread, thread.begin(__NR_rt_sigreturn, &[])));
        assert_eq!(thread.registers().rip, rip);
        thread.change(|it| assert_eq!((it.registers.rflags, it.vector.0[MXCSR]), (0x202, 0x80)));
        assert_eq!(stack_flags(&thread), SS_AUTODISARM);
    }
}

#[test]
fn a_fault_saves_the_vector_registers_as_they_are() {
    let machine = machine();
    let thread = machine.plain();
    set_action(&thread, SIGSEGV, HANDLER, 0);
    thread.change(|it| it.vector.0[XMM0] = 8);
    settle(&thread, thread.act(Action::Load(PAGE, 1)));
    let area: u64 = thread.get(thread.registers().rdx + 224);
    assert_eq!(thread.get::<u8>(area + XMM0 as u64), 8);
}

#[test]
fn an_alternate_stack_is_checked_as_linux_checks_it() {
    let machine = machine();
    let thread = machine.plain();
    let least = u64::from(MINSIGSTKSZ);
    assert_eq!(
        [set_stack(&thread, 0, least - 1), set_stack(&thread, 4, SIZE)],
        [ENOMEM, EINVAL].map(failure)
    );
    assert_eq!(
        (stack_flags(&thread), set_stack(&thread, SS_ONSTACK, least), stack_flags(&thread)),
        (SS_DISABLE, 0, 0)
    );
    for (rsp, is_on) in
        [(STACK, false), (STACK + 1, true), (STACK + least, true), (STACK + least + 1, false)]
    {
        set_rsp(&thread, rsp);
        assert_eq!(stack_flags(&thread), if is_on { SS_ONSTACK } else { 0 });
        assert_eq!(set_stack(&thread, 0, least), if is_on { failure(EPERM) } else { 0 });
    }
}

#[test]
fn a_frame_goes_on_the_alternate_stack_if_asked_and_never_past_its_end() {
    for (flags, size, is_on) in [(SA_ONSTACK, SIZE, true), (0, SIZE, false), (SA_ONSTACK, 0, false)]
    {
        let machine = machine();
        let thread = machine.plain();
        set_action(&thread, SIGUSR1, HANDLER, flags | SA_NODEFER);
        set_stack(&thread, 0, size);
        // However many signals the kernel sends, no frame overwrites another or what lies below.
        let frames: Vec<_> = (0..20).map_while(|_| enter(&thread)).collect();
        assert!(frames.len() > 5 && frames.is_sorted_by(|a, b| a > b));
        assert!(frames.iter().all(|rsp| (STACK..STACK + SIZE).contains(rsp) == is_on));
        assert_eq!(frames.len() < 20, is_on);
    }
}

#[test]
fn a_handler_that_cannot_be_entered_kills_the_process() {
    for (handler, rsp, survives) in
        [(HANDLER, STACK, true), (HANDLER, PAGE, false), (1 << 47, STACK, false), (2, STACK, false)]
    {
        let machine = machine();
        let thread = machine.plain();
        set_action(&thread, SIGUSR1, handler, 0);
        set_rsp(&thread, rsp);
        assert_eq!(enter(&thread).is_some(), survives);
    }
}

#[test]
fn a_handler_that_is_ignored_or_used_up_is_not_entered() {
    let machine = machine();
    let thread = machine.plain();
    set_action(&thread, SIGUSR1, HANDLER, SA_RESETHAND | SA_NODEFER);
    let first = enter(&thread);
    assert_eq!((enter(&thread), handler_of(&thread, SIGUSR1)), (first, 0));
    set_action(&thread, SIGUSR1, 1, 0);
    assert_eq!(enter(&thread), first);
    let action = thread.put(DATA, &[1, (SA_RESTART | SA_ONSTACK).into(), 0u64, 0]);
    let ignore = || thread.begin(__NR_rt_sigaction, &[SIGUSR1.into(), action, 0, 8]);
    let request = ignore().asks(Op::Action);
    assert_eq!((request.args[2], thread.answer(0)), (SA_RESTART.into(), Returns(0)));
    // Ignoring it once more discards a pending one. Only a mask can have kept one pending.
    assert_eq!(ignore(), Returns(0));
    let mask = thread.put(DATA + 64, &(1u64 << (SIGUSR1 - 1)));
    assert_eq!(thread.call(__NR_rt_sigprocmask, &[SIG_BLOCK.into(), mask, 0, 8], &[0]), 0);
    ignore().asks(Op::Action);
    assert_eq!(thread.answer(0), Returns(0));
    assert_eq!(
        thread.call(__NR_rt_sigaction, &[SIGKILL.into(), action, 0, 8], &[]),
        failure(EINVAL)
    );
}

#[test]
fn a_mask_changes_only_once_no_signal_came_under_the_old_one() {
    let machine = machine();
    let thread = machine.plain();
    thread.call(
        __NR_rt_sigprocmask,
        &[SIG_BLOCK.into(), thread.put(DATA, &u64::MAX), 0, 8],
        &[RESTART],
    );
    assert_eq!(blocked(&thread), 0);
    block(&thread, u64::MAX);
    assert_eq!(blocked(&thread), !(bit(SIGKILL) | bit(SIGSTOP)));
}

#[test]
fn a_waits_own_mask_holds_only_for_the_signal_that_interrupts_it() {
    for (result, is_caught_at_once, is_entered) in
        [(failure(EINTR), true, true), (failure(EINTR), false, false), (0, true, false)]
    {
        let machine = machine();
        let thread = machine.plain();
        set_action(&thread, SIGUSR1, HANDLER, 0);
        block(&thread, bit(SIGUSR1));
        let rsp = thread.registers().rsp;
        local(&thread, __NR_ppoll, &[0, 0, BUFFER, thread.put(DATA, &0u64), 8]);
        if is_caught_at_once {
            thread.catch(SIGUSR1.into(), [0; 4]);
        }
        settle(&thread, thread.answer(result));
        assert_eq!(enter(&thread) != Some(rsp), is_entered);
    }
}

#[test]
fn an_exception_is_its_signal_and_kills_if_that_is_blocked() {
    for (vector, signal) in [(6, SIGILL), (13, SIGSEGV), (3, SIGTRAP), (0, SIGFPE)] {
        let machine = machine();
        let thread = machine.plain();
        set_action(&thread, signal, HANDLER, 0);
        let raise = || {
            thread.change(|it| it.registers.rip = STACK);
            thread.act(Action::Raise(vector))
        };
        settle(&thread, raise());
        let registers = thread.registers();
        assert_eq!([registers.rdi, thread.get(registers.rdx + 168)], [signal.into(), STACK]);
        assert_eq!(raise().asks(Op::Die).args[0], signal.into());
    }
}

#[test]
fn a_first_frame_must_lie_within_the_alternate_stack_too() {
    for (start, survives) in [(STACK, true), (u64::MAX, false)] {
        let machine = machine();
        let thread = machine.plain();
        set_action(&thread, SIGUSR1, HANDLER, SA_ONSTACK);
        // The second wraps around, and so ends in writable memory.
        thread.call(
            __NR_sigaltstack,
            &[thread.put(DATA, &[start, 0, (STACK + SIZE).wrapping_sub(start)])],
            &[],
        );
        assert_eq!(enter(&thread).is_some(), survives);
    }
}
