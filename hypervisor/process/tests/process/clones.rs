//! What a new thread, a child and the next program get from their maker, and not from the kernel.

use crate::handlers::*;
use crate::*;
use postern_abi::lane::{DATA_OFFSET, Start};
use postern_base::address::GuestPhysical;

const END: u64 = (1 << 47) - PAGE;
const PARENT_ID: u64 = DATA + 64;
const CHILD_ID: u64 = DATA + 68;
const XMM0: usize = 160;
const SET_GS: u64 = 0x1001;
const SET_FS: u64 = 0x1002;

#[test]
fn a_thread_gets_its_makers_registers_and_mask_and_its_own_stack() {
    for (flags, stack) in [(THREAD | CLONE_SETTLS, BUFFER), (SIGCHLD, 0)] {
        let machine = machine();
        let parent = machine.plain();
        block(&parent, bit(SIGUSR1));
        set_stack(&parent, 0, 4 * PAGE);
        parent.change(|it| (it.registers.rbx, it.fs_base, it.vector.0[XMM0]) = (7, 8, 9));
        let request =
            parent.begin(__NR_clone, &[flags.into(), stack, 0, 0, END - 1]).asks(Op::Spawn);
        let child = machine.attach(request.args[0]).unwrap();
        child.answer(50);
        let (rsp, tls, stack_state) =
            if stack == 0 { (parent.registers().rsp, 8, 0) } else { (stack, END - 1, SS_DISABLE) };
        child.change(move |it| {
            assert_eq!(
                (it.registers.rbx, it.registers.rsp, it.fs_base, it.vector.0[XMM0]),
                (7, rsp, tls, 9)
            )
        });
        assert_eq!((blocked(&child), stack_flags(&child)), (bit(SIGUSR1), stack_state));
    }
}

#[test]
fn a_segment_base_is_an_address_of_the_process() {
    let machine = machine();
    let thread = machine.plain();
    assert_eq!(
        thread.call(__NR_clone, &[(THREAD | CLONE_SETTLS).into(), 0, 0, 0, END], &[]),
        failure(EPERM)
    );
    for (code, base) in [(SET_FS, END - 1), (SET_GS, END - 2)] {
        assert_eq!(
            [base, END].map(|it| thread.call(__NR_arch_prctl, &[code, it], &[])),
            [0, failure(EPERM)]
        );
    }
    thread.change(|it| assert_eq!([it.fs_base, it.gs_base], [END - 1, END - 2]));
}

#[test]
fn a_new_id_is_written_where_the_flags_say_whoever_runs_first() {
    const BOTH: u32 = CLONE_PARENT_SETTID | CLONE_CHILD_SETTID;
    for (flags, of_parent, of_child) in [
        (THREAD | BOTH, [50, 50], [50, 50]),
        (SIGCHLD | BOTH, [50, 0], [0, 50]),
        (THREAD, [0, 0], [0, 0]),
    ] {
        for is_child_first in [true, false] {
            let machine = machine();
            let parent = machine.plain();
            let request =
                parent.begin(__NR_clone, &[flags.into(), 0, PARENT_ID, CHILD_ID]).asks(Op::Spawn);
            let child = machine.attach(request.args[0]).unwrap();
            let mut order = [(&parent, of_parent), (&child, of_child)];
            order.rotate_left(is_child_first.into());
            for (thread, ids) in order {
                thread.answer(50);
                assert_eq!(thread.get::<u32>(PARENT_ID), ids[0]);
            }
            assert_eq!(
                [&parent, &child].map(|it| it.get::<[u32; 2]>(PARENT_ID)),
                [of_parent, of_child]
            );
        }
    }
}

#[test]
fn the_id_of_a_thread_that_has_ended_is_not_written_again() {
    let machine = machine();
    let parent = machine.plain();
    let flags = THREAD | CLONE_PARENT_SETTID | CLONE_CHILD_CLEARTID;
    let request = parent.begin(__NR_clone, &[flags.into(), 0, CHILD_ID, CHILD_ID]).asks(Op::Spawn);
    let child = machine.attach(request.args[0]).unwrap();
    child.answer(50);
    child.begin(__NR_exit, &[]);
    assert_eq!((parent.answer(50), parent.get(CHILD_ID)), (Returns(50), 0u32));
}

#[test]
fn a_thread_may_have_the_id_of_one_in_another_process() {
    let machine = machine();
    let parent = machine.plain();
    let (id, child) = (parent.call(__NR_getpid, &[], &[]), parent.spawn(SIGCHLD));
    assert_eq!(child.call(__NR_clone, &[THREAD.into()], &[id]), id);
}

fn auxiliary(thread: &Thread, key: u64) -> Option<u64> {
    let mut words = (thread.registers().rsp + 8..).step_by(8).map(|at| thread.get::<u64>(at));
    words.by_ref().filter(|word| *word == 0).nth(1);
    let pairs = std::iter::from_fn(|| words.next().zip(words.next()));
    pairs.take_while(|pair| pair.0 != 0).find(|pair| pair.0 == key).map(|pair| pair.1)
}

#[test]
fn a_program_and_the_next_start_with_the_twins_identity_mask_and_ignored_signals() {
    const AT_EGID: u64 = 14;
    let machine = machine();
    let first = machine.attach(0).unwrap();
    first.name_program(PLAIN, &[], &[]);
    let start = Start {
        blocked: bit(SIGUSR1),
        ignored: bit(SIGINT),
        ids: [1, 2, 3, 4],
        ..first.lane.get(DATA_OFFSET)
    };
    first.lane.put(DATA_OFFSET, &start);
    first.answer(50);
    let check = |thread: &Thread| {
        // With no arguments, it still gets its name.
        let rsp = thread.registers().rsp;
        assert_eq!((rsp % 16, thread.get::<u64>(rsp), auxiliary(thread, AT_EGID)), (0, 1, Some(4)));
        assert_eq!([SIGINT, SIGTERM].map(|it| handler_of(thread, it)), [1, 0]);
        assert_eq!(blocked(thread), bit(SIGUSR1));
    };
    check(&first);
    set_action(&first, SIGTERM, CODE, 0);
    let request =
        first.begin(__NR_execve, &[string(&first, DATA, "/proc/self/exe")]).asks(Op::Exec);
    let next = machine.attach(request.args[0]).unwrap();
    next.answer(50);
    check(&next);
}

#[test]
fn the_twin_cannot_make_the_hypervisor_read_past_its_lane() {
    let machine = machine();
    let thread = machine.attach(0).unwrap();
    thread.name_program(PLAIN, &["name"], &[]);
    thread.lane.put(DATA_OFFSET, &Start { length: u32::MAX, ..thread.lane.get(DATA_OFFSET) });
    assert!(pool::peak_growth(|| thread.answer(50)) < 1 << 20);
}

#[test]
fn the_clock_page_can_only_be_read_and_the_vdso_only_run() {
    const AT_SYSINFO_EHDR: u64 = 33;
    let machine = machine();
    assert_eq!(auxiliary(&machine.plain(), AT_SYSINFO_EHDR), None);
    machine.system().set_clock_page(GuestPhysical(0));
    let thread = machine.plain();
    let vdso = auxiliary(&thread, AT_SYSINFO_EHDR).unwrap();
    assert!(
        survives(&thread, Action::Fetch(vdso)) && survives(&thread, Action::Load(vdso - PAGE, 1))
    );
    assert_eq!(thread.call(__NR_mprotect, &[vdso - PAGE, 1, READ_WRITE], &[]), failure(EACCES));
}

#[test]
fn an_untrusted_program_gets_its_arguments_through_the_twin() {
    let machine = machine();
    let thread = machine.plain();
    thread.call(__NR_write, &[1, thread.put(BUFFER, &[1u8; 200]), 200], &[200]);
    let list = thread
        .put(BUFFER, &[string(&thread, DATA, "/bin/x"), string(&thread, DATA + 64, "one"), 0]);
    let [first, second, end]: [u64; 3] =
        thread.shown(local(&thread, __NR_execve, &[DATA, list, 0]).args[1]);
    assert_eq!((&thread.shown(first), &thread.shown(second), end), (b"/bin/x\0", b"one\0", 0));
}
