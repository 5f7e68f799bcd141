//! Mappings of the compute VM's files, whose pages the twin's page tables name.

use crate::*;
use postern_fuzz::rig::entry::{ACCESSED, DIRTY, LARGE, READ, WRITE};

const START: u64 = 0x80_0000;
/// Where the twin maps the file.
const TWIN: u64 = 0x10_0000;
const FILE: u64 = 6;
/// Up to this length, the twin brings a mapping's pages in at once.
const SMALL_FILE: u64 = 64 << 10;

fn map(thread: &Thread, sharing: u32, pages: u64) {
    let args = [START, pages * PAGE, READ_WRITE, (sharing | MAP_FIXED).into(), FILE, PAGE];
    let protection = if sharing == MAP_SHARED { READ_WRITE } else { PROT_READ.into() };
    let ahead = if pages * PAGE <= SMALL_FILE { MAP_POPULATE } else { 0 };
    let in_twin = [0, pages * PAGE, protection, (sharing | ahead).into(), FILE, PAGE];
    assert_asks(thread.begin(__NR_mmap, &args), __NR_mmap, &in_twin);
    assert_eq!(thread.answer(TWIN as i64), Returns(START as i64));
}

/// The twin maps a page of the compute VM, which starts with `byte`.
fn supply(machine: &Machine, address: u64, page: u64, rights: u64, byte: u8) {
    machine.guest_page(page).put(0, &byte);
    machine.set_twin_entry(address, (page * PAGE) | rights);
}

#[track_caller]
fn assert_asks(outcome: Outcome, number: u32, args: &[u64]) {
    let request = outcome.asks(Op::Call);
    assert_eq!((request.number, &request.args[..args.len()]), (number, args));
}

#[track_caller]
fn assert_wants(outcome: Outcome, address: u64, advice: u32) {
    assert_asks(outcome, __NR_madvise, &[address, PAGE, advice.into()]);
}

#[track_caller]
fn assert_dies(outcome: Outcome, signal: u32) {
    assert_eq!(outcome.asks(Op::Die).args[0], signal.into());
}

#[test]
fn a_missing_page_is_asked_for_and_past_the_end_is_a_bus_error() {
    for sharing in [MAP_SHARED, MAP_PRIVATE] {
        let machine = machine();
        let thread = machine.plain();
        map(&thread, sharing, 2);
        assert_wants(thread.act(Action::Load(START + 9, 1)), TWIN, MADV_POPULATE_READ);
        supply(&machine, TWIN, 1, READ, 7);
        assert!(matches!(thread.answer(0), Returns(_)));
        assert_eq!(thread.get::<u8>(START), 7);
        assert_wants(thread.act(Action::Load(START + PAGE, 1)), TWIN + PAGE, MADV_POPULATE_READ);
        assert_dies(thread.answer(failure(EFAULT)), SIGBUS);
    }
}

#[test]
fn a_shared_page_follows_the_twins_entry_and_marks_it() {
    let machine = machine();
    let thread = machine.plain();
    map(&thread, MAP_SHARED, 1);
    supply(&machine, TWIN, 1, READ, 7);
    assert_eq!((thread.get(START), machine.twin_entry(TWIN)), (7u8, PAGE | READ | ACCESSED));
    assert_wants(thread.act(Action::Store(START, vec![8])), TWIN, MADV_POPULATE_WRITE);
    supply(&machine, TWIN, 2, WRITE, 0);
    thread.answer(0);
    assert_eq!([1, 2].map(|page| machine.guest_page(page).get::<u8>(0)), [7, 8]);
    assert_eq!(machine.twin_entry(TWIN), (2 * PAGE) | WRITE | ACCESSED | DIRTY);
    // As after a truncation.
    machine.set_twin_entry(TWIN, 0);
    assert_wants(thread.act(Action::Load(START, 1)), TWIN, MADV_POPULATE_READ);
}

#[test]
fn a_private_page_is_copied_once_and_never_written_back() {
    let machine = machine();
    let thread = machine.plain();
    let before = pool::used();
    map(&thread, MAP_PRIVATE, 100);
    assert_eq!(pool::used(), before);
    supply(&machine, TWIN, 1, WRITE, 7);
    thread.call(__NR_mprotect, &[START, PAGE, PROT_READ.into()], &[]);
    assert_eq!(thread.get::<u8>(START), 7);
    supply(&machine, TWIN, 1, WRITE, 8);
    assert_eq!(thread.get::<u8>(START), 7);
    thread.call(__NR_mprotect, &[START, PAGE, READ_WRITE], &[]);
    thread.put(START, &SECRET);
    thread.call(__NR_madvise, &[START, PAGE, MADV_DONTNEED.into()], &[]);
    assert_eq!(thread.get::<u8>(START), 8);
}

#[test]
fn every_level_of_the_tables_has_a_say() {
    const OUTSIDE: u64 = 1 << 40;
    const SUPERVISOR: u64 = 0b011;
    let table = |depth: u64| (13 + depth) * PAGE;
    for depth in 0..3 {
        for (link, store, expected) in [
            (table(depth) | WRITE, true, None),
            (table(depth) | READ, false, None),
            (table(depth) | READ, true, Some(Op::Call)),
            (table(depth) | SUPERVISOR, false, Some(Op::Call)),
            (table(depth) | (WRITE - 1), false, Some(Op::Call)),
            (OUTSIDE | WRITE, false, Some(Op::Die)),
            // The page at `TWIN` in a large one at 0 is past the compute VM's end.
            (WRITE | LARGE, false, Some(Op::Die)),
        ] {
            let machine = machine();
            let thread = machine.plain();
            map(&thread, MAP_SHARED, 1);
            supply(&machine, TWIN, 1, WRITE, 7);
            machine.set_twin_link(depth, link);
            let action = if store { Action::Store(START, vec![1]) } else { Action::Load(START, 1) };
            let asked = if let Asks(it) = thread.act(action) { Op::from_raw(it.op) } else { None };
            assert_eq!(asked, expected, "{link:#x} at depth {depth}");
        }
    }
}

#[test]
fn a_large_page_is_taken_apart_and_a_foreign_page_is_refused() {
    let machine = machine();
    let thread = machine.plain();
    let args = [START, PAGE, READ_WRITE, (MAP_SHARED | MAP_FIXED).into(), FILE];
    thread.call(__NR_mmap, &args, &[3 * PAGE as i64]);
    supply(&machine, 0, 3, 0, 7);
    // In a large page's entry, the lowest bit of the address is the PAT bit.
    machine.set_twin_link(2, PAGE | READ | LARGE);
    assert_eq!(thread.get::<u8>(START), 7);
    machine.set_twin_entry(3 * PAGE, (1 << 40) | READ);
    assert_dies(thread.act(Action::Load(START, 1)), SIGBUS);
}

#[test]
fn a_file_is_never_code_and_keeps_its_descriptors_rights() {
    let machine = machine();
    let thread = machine.plain();
    supply(&machine, TWIN, 1, WRITE, 0);
    let (read, execute) = (PROT_READ.into(), (PROT_READ | PROT_EXEC).into());
    let mmap = |rights, sharing: u32, results: &[i64]| {
        thread.call(__NR_mmap, &[START, 1, rights, (sharing | MAP_FIXED).into(), FILE], results)
    };
    let protect = |rights| thread.call(__NR_mprotect, &[START, 1, rights], &[]);
    assert_eq!(mmap(READ_WRITE, MAP_SHARED, &[failure(EACCES)]), failure(EACCES));
    assert_eq!(mmap(read, MAP_SHARED, &[failure(EACCES), TWIN as i64]), START as i64);
    assert_eq!(protect(READ_WRITE), failure(EACCES));
    for sharing in [MAP_SHARED, MAP_PRIVATE] {
        assert_eq!(mmap(execute, sharing, &[]), failure(EACCES));
        // The second request unmaps what was there.
        assert_eq!(mmap(read, sharing, &[TWIN as i64, 0]), START as i64);
        assert_eq!([protect(execute), protect(READ_WRITE)], [failure(EACCES), 0]);
        assert!(survives(&thread, Action::Load(START, 1)));
        assert!(!survives(&thread, Action::Fetch(START)));
    }
}

#[test]
fn the_twin_unmaps_and_syncs_the_same_parts() {
    let machine = machine();
    let thread = machine.plain();
    map(&thread, MAP_SHARED, 4);
    assert_asks(thread.begin(__NR_munmap, &[START + PAGE, 1]), __NR_munmap, &[TWIN + PAGE, PAGE]);
    thread.answer(0);
    let sync = u64::from(MS_SYNC);
    assert_asks(
        thread.begin(__NR_msync, &[START, 3 * PAGE, sync]),
        __NR_msync,
        &[TWIN, PAGE, sync],
    );
    assert_eq!(thread.answer(0), Returns(failure(ENOMEM)));
    let outcome = thread.begin(__NR_msync, &[START + 2 * PAGE, 1, sync]);
    assert_asks(outcome, __NR_msync, &[TWIN + 2 * PAGE, PAGE, sync]);
    assert_eq!(thread.answer(failure(EIO)), Returns(failure(EIO)));
    assert_eq!(thread.call(__NR_msync, &[DATA, 1, sync], &[]), 0);
    assert_eq!(
        thread.call(__NR_msync, &[DATA, 1, (MS_SYNC | MS_ASYNC).into()], &[]),
        failure(EINVAL)
    );

    // A mapping that finds no place does not stay in the twin.
    thread.begin(__NR_mmap, &[START, 1, 0, (MAP_PRIVATE | MAP_FIXED_NOREPLACE).into(), FILE]);
    assert_asks(thread.answer(0x9000), __NR_munmap, &[0x9000, 1]);
    assert_eq!(thread.answer(0), Returns(failure(EEXIST)));
}

#[test]
fn a_mapping_grows_with_the_twins_unless_another_has_taken_its_place() {
    const MOVED: u64 = 0x18_0000;
    for is_replaced in [false, true] {
        let machine = machine();
        let thread = machine.plain();
        let other = thread.spawn(THREAD);
        map(&thread, MAP_PRIVATE, 1);
        let outcome = thread.begin(__NR_mremap, &[START, PAGE, 2 * PAGE]);
        assert_asks(outcome, __NR_mremap, &[TWIN, PAGE, 2 * PAGE, 0]);
        if is_replaced {
            other.call(__NR_open, &[string(&other, DATA, CONFIG)], &[5]);
            let flags = (MAP_PRIVATE | MAP_FIXED).into();
            other.call(__NR_mmap, &[START, 1, PROT_READ.into(), flags, 5], &[0]);
            assert_eq!(thread.answer(MOVED as i64), Returns(failure(EFAULT)));
            assert_eq!(thread.load(START, CONFIG_TEXT.len()), CONFIG_TEXT);
        } else {
            assert_eq!(thread.answer(MOVED as i64), Returns(START as i64));
            supply(&machine, MOVED + PAGE, 1, READ, 7);
            assert_eq!(thread.get::<u8>(START + PAGE), 7);
            let outcome = thread.begin(__NR_mremap, &[START, 2 * PAGE, PAGE]);
            assert_asks(outcome, __NR_munmap, &[MOVED + PAGE, PAGE]);
        }
    }
}

#[test]
fn a_call_waits_for_the_pages_that_it_names() {
    let machine = machine();
    let thread = machine.plain();
    map(&thread, MAP_SHARED, 3);
    assert_wants(thread.begin(__NR_write, &[1, START, 1]), TWIN, MADV_POPULATE_READ);
    supply(&machine, TWIN, 1, READ, 7);
    assert_eq!(thread.shown::<u8>(thread.answer(0).asks(Op::InterruptibleCall).args[1]), 7);
    assert_eq!(thread.answer(1), Returns(1));

    // What has been read is not read again.
    thread.show(local(&thread, __NR_read, &[0, START, 1]).args[1], &8u8);
    assert_wants(thread.answer(1), TWIN, MADV_POPULATE_WRITE);
    supply(&machine, TWIN, 1, WRITE, 7);
    assert_eq!((thread.answer(0), thread.get(START)), (Returns(1), 8u8));

    assert_wants(thread.begin(__NR_write, &[1, START + PAGE, 1]), TWIN + PAGE, MADV_POPULATE_READ);
    assert_eq!(thread.answer(failure(EFAULT)), Returns(failure(EFAULT)));

    // Any other call starts again, by returning to its instruction.
    let outcome = thread.begin(__NR_getrandom, &[START + PAGE, 8]);
    assert_wants(outcome, TWIN + PAGE, MADV_POPULATE_WRITE);
    thread.answer(0);
    let registers = thread.registers();
    assert_eq!((registers.rip, registers.rax), (CODE, __NR_getrandom.into()));
}

#[test]
fn a_futex_in_a_shared_file_is_the_kernels_unless_it_is_private() {
    let machine = machine();
    supply(&machine, TWIN, 1, WRITE, 0);
    let thread = machine.plain();
    map(&thread, MAP_SHARED, 1);
    let futex = |op: u32, value, timeout| {
        thread.begin(__NR_futex, &[START + 4, op.into(), value, timeout, 7, 5])
    };
    let wait = futex(FUTEX_WAIT, 3, 0).asks(Op::InterruptibleCall);
    assert_eq!((wait.number, wait.args), (__NR_futex, [TWIN + 4, 0, 3, 0, 0, 0]));
    assert_eq!(thread.answer(1), Returns(failure(EIO)));
    let timeout = thread.put(DATA, &[1u64, 2]);
    let wait =
        futex(FUTEX_WAIT_BITSET | FUTEX_CLOCK_REALTIME, 3, timeout).asks(Op::InterruptibleCall);
    assert_eq!((thread.shown(wait.args[3]), wait.args[5]), ([1u64, 2], 5));
    assert_eq!(thread.answer(0), Returns(0));
    for (claimed, result) in [(2, 2), (3, failure(EIO))] {
        assert_asks(futex(FUTEX_WAKE, 2, timeout), __NR_futex, &[TWIN + 4, 1, 2, 0, 0, 0]);
        assert_eq!(thread.answer(claimed), Returns(result));
    }
    assert_eq!(futex(FUTEX_REQUEUE, 1, 0), Returns(failure(ENOSYS)));
    futex(FUTEX_WAIT | FUTEX_PRIVATE_FLAG, 0, 0).asks(Op::Park);
}

#[test]
fn linux_is_told_of_a_robust_lock_only_if_it_lies_in_a_shared_file() {
    for (sharing, told) in [(MAP_SHARED, TWIN + 8), (MAP_PRIVATE, 0)] {
        let machine = machine();
        let thread = machine.plain();
        map(&thread, sharing, 1);
        let head = thread.put(DATA, &[DATA, -32i64 as u64, START + 40]);
        assert_eq!(thread.call(__NR_set_robust_list, &[head, 24], &[]), 0);
        let shown = || thread.lane.get::<u64>(postern_abi::lane::HELD_LOCK_OFFSET);
        assert_eq!(shown(), told);
        thread.put(DATA + 16, &0u64);
        assert_eq!(shown(), 0);
    }
}

#[test]
fn a_full_heap_maps_and_awaits_no_more_shared_pages() {
    let machine = machine();
    let thread = machine.plain();
    map(&thread, MAP_SHARED, 2);
    supply(&machine, TWIN, 1, READ, 7);
    assert_eq!(thread.get::<u8>(START), 7);
    pool::set_limit(0);
    assert_eq!(thread.call(__NR_write, &[1, START + PAGE, 1], &[]), failure(EFAULT));
    assert_dies(thread.act(Action::Load(START, 1)), SIGKILL);
}

#[test]
fn only_the_part_that_grows_follows_the_twin() {
    const MOVED: u64 = 0x18_0000;
    let machine = machine();
    let thread = machine.plain();
    map(&thread, MAP_SHARED, 2);
    let grown = thread.call(__NR_mremap, &[START + PAGE, PAGE, 2 * PAGE], &[MOVED as i64]);
    supply(&machine, TWIN, 1, READ, 7);
    supply(&machine, MOVED, 2, READ, 8);
    assert_eq!([START, grown as u64].map(|it| thread.get::<u8>(it)), [7, 8]);
    assert_eq!(thread.call(__NR_mremap, &[START, PAGE, PAGE], &[]), START as i64);
    assert_eq!(thread.call(__NR_msync, &[DATA, DATA_SIZE], &[]), 0);
}

#[test]
fn a_call_starts_again_only_for_its_own_miss_and_before_it_has_had_an_effect() {
    let machine = machine();
    let thread = machine.plain();
    map(&thread, MAP_PRIVATE, 2);
    // This misses the first page, which it only tries to map ahead.
    assert_eq!(thread.call(__NR_mprotect, &[START, PAGE, PROT_READ.into()], &[]), 0);
    assert_eq!(thread.call(__NR_getrandom, &[PAGE, 8], &[]), failure(EFAULT));
    let args = [SIG_BLOCK.into(), thread.put(DATA, &1u64), START + PAGE, 8];
    assert_eq!(thread.call(__NR_rt_sigprocmask, &args, &[0]), failure(EFAULT));

    // The requests for a signal just before the call are not the call's.
    thread.catch(SIGUSR1.into(), [0; 4]);
    thread.begin(__NR_getrandom, &[START + PAGE, 8]).asks(Op::Raise);
    thread.answer(0);
    assert_wants(thread.answer(0), TWIN + PAGE, MADV_POPULATE_READ);
}
