//! Where a mapping may lie, and what it holds.

use crate::*;

const ANONYMOUS: u32 = MAP_PRIVATE | MAP_ANONYMOUS;
const FIXED: u32 = ANONYMOUS | MAP_FIXED;
const FREE: u64 = 0x80_0000;
const AFTER_DATA: u64 = DATA + DATA_SIZE;
/// The addresses that a process may map.
const LOWEST: u64 = 0x1_0000;
const END: u64 = (1 << 47) - PAGE;

fn map(thread: &Thread, address: u64, length: u64, flags: u32) -> i64 {
    thread.call(__NR_mmap, &[address, length, READ_WRITE, flags.into()], &[])
}

fn is_mapped(thread: &Thread, address: u64) -> bool {
    survives(thread, Action::Load(address, 1))
}

#[test]
fn arguments_out_of_range_are_refused() {
    let machine = machine();
    let thread = machine.plain();
    let (anonymous, fixed) = (ANONYMOUS.into(), FIXED.into());
    let calls: [(u32, &[u64], Errno); 18] = [
        (__NR_mmap, &[0, 0, 0, anonymous], EINVAL),
        (__NR_mmap, &[0, 1, 0, anonymous, 0, 1], EINVAL),
        (__NR_mmap, &[0, 1, 0, MAP_ANONYMOUS.into()], EINVAL),
        (__NR_mmap, &[0, 1, 0, (ANONYMOUS | MAP_HUGETLB).into()], ENOMEM),
        (__NR_mmap, &[0, END - FREE, 0, anonymous], ENOMEM),
        (__NR_mmap, &[FREE + 1, 1, 0, fixed], EINVAL),
        (__NR_mmap, &[LOWEST - PAGE, 1, 0, fixed], EPERM),
        (__NR_mmap, &[END, 1, 0, fixed], ENOMEM),
        (__NR_mmap, &[DATA, 1, 0, (ANONYMOUS | MAP_FIXED_NOREPLACE).into()], EEXIST),
        (__NR_munmap, &[DATA, 0], EINVAL),
        (__NR_munmap, &[DATA + 1, 1], EINVAL),
        (__NR_munmap, &[END, 1], EINVAL),
        (__NR_mprotect, &[DATA, 1, 8], EINVAL),
        (__NR_mremap, &[DATA, 0, 1, 1], EINVAL),
        (__NR_mremap, &[DATA, 1, 0, 1], EINVAL),
        (__NR_mremap, &[DATA, 1, 1, 2], EINVAL),
        (__NR_mremap, &[DATA, DATA_SIZE + 1, 1, 1], EFAULT),
        (__NR_msync, &[DATA + 1, 1], EINVAL),
    ];
    for (number, args, errno) in calls {
        assert_eq!(thread.call(number, args, &[]), failure(errno), "{number} {args:x?}");
    }
    for address in [LOWEST, END - PAGE] {
        assert_eq!(map(&thread, address, PAGE, FIXED), address as i64);
        assert_eq!(thread.call(__NR_munmap, &[address, 1], &[]), 0);
    }
}

#[test]
fn a_new_mapping_takes_the_place_of_no_other() {
    let machine = machine();
    let thread = machine.plain();
    assert_eq!(map(&thread, AFTER_DATA, 1, ANONYMOUS | MAP_FIXED_NOREPLACE), AFTER_DATA as i64);
    for (hint, is_taken) in [(LOWEST, true), (LOWEST - PAGE, false), (DATA, false), (FREE, true)] {
        let address = map(&thread, hint, 1, ANONYMOUS);
        assert_eq!((address > 0, address == hint as i64), (true, is_taken));
    }
    let [_, hole, lowest] = [0; 3].map(|_| map(&thread, 0, PAGE, ANONYMOUS));
    thread.call(__NR_munmap, &[hole as u64, PAGE], &[]);
    assert_eq!(
        [2 * PAGE, PAGE].map(|it| map(&thread, 0, it, ANONYMOUS)),
        [lowest - 2 * PAGE as i64, hole]
    );
}

#[test]
fn the_lowest_pages_are_never_chosen() {
    let machine = machine();
    let thread = machine.plain();
    let top = map(&thread, 0, PAGE, ANONYMOUS) as u64;
    map(&thread, AFTER_DATA, top - AFTER_DATA, FIXED);
    map(&thread, CODE + PAGE, DATA - CODE - PAGE, FIXED);
    map(&thread, LOWEST + PAGE, CODE - LOWEST - PAGE, FIXED);
    assert_eq!([0; 2].map(|_| map(&thread, 0, PAGE, ANONYMOUS)), [LOWEST as i64, failure(ENOMEM)]);
}

#[test]
fn mremap_shrinks_and_grows_in_place_where_it_can() {
    let machine = machine();
    let thread = machine.plain();
    let remap = |address, old, new| thread.call(__NR_mremap, &[address, old, new, 0], &[]);
    map(&thread, FREE, 2 * PAGE, FIXED);
    thread.put(FREE, &7u8);
    assert_eq!([remap(FREE, 2 * PAGE, 2 * PAGE), remap(FREE, 2 * PAGE, 1)], [FREE as i64; 2]);
    assert!(!is_mapped(&thread, FREE + PAGE));
    assert_eq!((remap(FREE, 1, 3 * PAGE), thread.get::<u8>(FREE)), (FREE as i64, 7));
    assert!(is_mapped(&thread, FREE + 2 * PAGE) && !is_mapped(&thread, FREE + 3 * PAGE));
    map(&thread, END - 2 * PAGE, PAGE, FIXED);
    let grown = [3 * PAGE, 2 * PAGE].map(|new| remap(END - 2 * PAGE, PAGE, new));
    assert_eq!(grown, [failure(ENOMEM), (END - 2 * PAGE) as i64]);
}

#[test]
fn moving_part_of_a_mapping_leaves_the_rest_and_no_translation() {
    let machine = machine();
    let thread = machine.plain();
    thread.put(BUFFER - 1, &[1u8, 2]);
    let moved = thread.call(__NR_mremap, &[BUFFER, PAGE, 2 * PAGE, MREMAP_MAYMOVE.into()], &[]);
    assert_eq!([BUFFER - 1, moved as u64, BUFFER + PAGE].map(|it| thread.get::<u8>(it)), [1, 2, 0]);
    assert!(thread.access(Action::Load(BUFFER, 1)).is_none());
}

#[test]
fn the_break_moves_only_over_free_pages() {
    let machine = machine();
    let thread = machine.plain();
    let brk = |end| thread.call(__NR_brk, &[end], &[]) as u64;
    let start = brk(0);
    assert_eq!(
        [brk(start + 1), brk(start + 2), brk(start + PAGE + 1)],
        [start + 1, start + 2, start + PAGE + 1]
    );
    assert!(start >= AFTER_DATA && is_mapped(&thread, start + PAGE));
    assert_eq!(brk(start + 1), start + 1);
    assert!(is_mapped(&thread, start) && !is_mapped(&thread, start + PAGE));
    thread.put(map(&thread, start + 2 * PAGE, 1, FIXED) as u64, &7u8);
    assert_eq!([brk(start + 3 * PAGE), brk(DATA), brk(u64::MAX)], [start + 1; 3]);
    assert_eq!(thread.get::<u8>(start + 2 * PAGE), 7);
}

#[test]
fn a_fault_or_an_unmapping_leaves_the_neighbours_as_they_are() {
    const TABLE_SPAN: u64 = 2 << 20;
    for (page, neighbour) in [(FREE + PAGE, FREE), (FREE, FREE + PAGE)] {
        let machine = machine();
        let thread = machine.plain();
        thread.put(map(&thread, neighbour, 1, FIXED) as u64, &1u8);
        thread.call(__NR_mprotect, &[neighbour, 1, 0], &[]);
        thread.put(map(&thread, page, 1, FIXED) as u64, &1u8);
        assert!(thread.access(Action::Load(neighbour, 1)).is_none());
    }
    // A fault at the end of a page table's span must not fill the entries of another.
    let machine = machine();
    let thread = machine.plain();
    map(&thread, FREE, 2 * TABLE_SPAN, FIXED);
    let pages = [FREE, FREE + TABLE_SPAN];
    for page in pages {
        thread.put(page, &page);
    }
    thread.put(FREE + TABLE_SPAN - PAGE, &1u8);
    thread.put(FREE + 2 * TABLE_SPAN - PAGE, &2u8);
    assert_eq!(
        (pages.map(|page| thread.get(page)), thread.get(FREE + TABLE_SPAN - PAGE)),
        (pages, 1u8)
    );
}

#[test]
fn a_fork_keeps_the_parents_later_writes_from_the_child() {
    let machine = machine();
    let parent = machine.plain();
    parent.put(DATA, &[1u8, 2]);
    let child = machine.attach(parent.begin(__NR_fork, &[]).asks(Op::Spawn).args[0]).unwrap();
    parent.answer(7);
    parent.put(DATA, &3u8);
    child.answer(7);
    assert_eq!([&parent, &child].map(|it| it.get::<[u8; 2]>(DATA)), [[3, 2], [1, 2]]);
}

#[test]
fn a_sealed_file_is_mapped_from_its_offset_and_never_written() {
    let machine = machine();
    let thread = machine.plain();
    thread.call(__NR_open, &[string(&thread, DATA, CONFIG)], &[5]);
    let map = |address, rights, kind: u32, offset| {
        thread.call(__NR_mmap, &[address, 1, rights, (kind | MAP_FIXED).into(), 5, offset], &[])
    };
    assert_eq!(map(FREE, READ_WRITE, MAP_SHARED, 0), failure(EACCES));
    map(FREE, PROT_READ.into(), MAP_SHARED, 0);
    assert_eq!(thread.load(FREE, CONFIG_TEXT.len()), CONFIG_TEXT);
    // Zeros with the same rights, on either side, stay zeros.
    for (address, is_file) in [(FREE, false), (FREE + PAGE, true), (FREE + 2 * PAGE, false)] {
        map(address, READ_WRITE, if is_file { MAP_PRIVATE } else { ANONYMOUS }, 0);
        assert_eq!(thread.get::<u8>(address), if is_file { CONFIG_TEXT[0] } else { 0 });
    }
    map(FREE, PROT_READ.into(), MAP_PRIVATE, PAGE);
    assert_eq!(thread.act(Action::Load(FREE, 1)).asks(Op::Die).args[0], SIGBUS.into());
}

#[test]
fn a_call_that_finds_no_page_to_write_to_fails_for_lack_of_memory() {
    let machine = machine();
    let thread = machine.plain();
    pool::set_limit(0);
    assert_eq!(thread.call(__NR_getrandom, &[DATA + DATA_SIZE / 2, 1], &[]), failure(ENOMEM));
}

#[test]
fn adjacent_mappings_shrink_as_one_and_leave_no_translation() {
    let machine = machine();
    let thread = machine.plain();
    for page in [FREE, FREE + PAGE] {
        thread.put(map(&thread, page, 1, FIXED) as u64, &1u8);
    }
    assert_eq!(thread.call(__NR_mremap, &[FREE, 2 * PAGE, PAGE], &[]), FREE as i64);
    assert!(thread.access(Action::Load(FREE + PAGE, 1)).is_none());
}

#[test]
fn new_page_tables_are_kept_and_a_vast_range_is_unmapped_at_once() {
    const FAR: u64 = 1 << 45;
    let machine = machine();
    let thread = machine.plain();
    map(&thread, FAR, 1, FIXED);
    let freed = pool::freed();
    thread.put(FAR, &1u8);
    assert_eq!(pool::freed(), freed);
    assert_eq!(thread.call(__NR_munmap, &[FAR / 2, FAR], &[]), 0);
    assert!(thread.access(Action::Load(FAR, 1)).is_none());
}

#[test]
fn a_mapping_moves_to_a_fixed_place_that_does_not_overlap_it() {
    const OLD: u64 = 0x80_0000;
    const NEW: u64 = OLD + 2 * PAGE;
    const FIXED: u64 = (MREMAP_MAYMOVE | MREMAP_FIXED) as u64;
    let machine = machine();
    let thread = machine.plain();
    thread.call(
        __NR_mmap,
        &[OLD, 4 * PAGE, READ_WRITE, (MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED).into()],
        &[],
    );
    for (page, byte) in (0..4).zip(1u8..) {
        thread.put(OLD + page * PAGE, &byte);
    }
    let remap =
        |length, flags, to| thread.call(__NR_mremap, &[OLD, 2 * PAGE, length, flags, to], &[]);
    for (flags, to) in
        [(MREMAP_FIXED.into(), NEW), (FIXED, NEW - PAGE), (FIXED, NEW + 1), (FIXED, 0)]
    {
        assert_eq!(remap(PAGE, flags, to), failure(EINVAL));
    }
    assert_eq!(remap(PAGE, FIXED, NEW), NEW as i64);
    assert_eq!([NEW, NEW + PAGE].map(|it| thread.get::<u8>(it)), [1, 4]);
    assert_eq!(
        [OLD, OLD + PAGE, NEW + 1].map(|it| thread.call(__NR_mlock, &[it, 1], &[]) == 0),
        [false, false, true]
    );
}

#[test]
fn the_stack_grows_as_far_as_the_limit_that_linux_reports() {
    const MIB: u64 = 1 << 20;
    for (depth, limit, grows) in
        [(9, 8 * MIB, false), (9, 16 * MIB, true), (17, 16 * MIB, false), (8000, u64::MAX, true)]
    {
        let machine = machine();
        let thread = machine.plain();
        thread.put(DATA, &0u8);
        let address = thread.registers().rsp - depth * MIB;
        let request = thread.act(Action::Store(address, vec![1])).asks(Op::Call);
        assert_eq!((request.number, request.args[0]), (__NR_getrlimit, RLIMIT_STACK.into()));
        thread.show(request.args[1], &limit);
        assert_eq!(matches!(thread.answer(0), Returns(_)), grows, "{depth}");
    }
}
