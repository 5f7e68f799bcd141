//! Address spaces, seen through the page tables.

use crate::*;
use std::collections::BTreeMap;

const START: u64 = 0x80_0000 - 8 * PAGE;
const FIXED: u64 = (MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED) as u64;

/// For each mapped page, its rights and its first byte.
type Model = BTreeMap<u64, (u64, u8)>;

fn step(thread: &Thread, model: &mut Model, random: &mut fastrand::Rng) {
    let (start, count) = (START + random.u64(..16) * PAGE, random.u64(1..6));
    let (pages, length) = ((0..count).map(|index| start + index * PAGE), count * PAGE);
    let rights = random.choice([0, PROT_READ.into(), READ_WRITE, READ_WRITE]).unwrap();
    let is_mapped = pages.clone().all(|page| model.contains_key(&page));
    let expected = if is_mapped { 0 } else { failure(ENOMEM) };
    let touched = model.range_mut(start..start + length).filter(|_| is_mapped).map(|(_, it)| it);
    match random.u8(..12) {
        0 | 1 => {
            assert_eq!(thread.call(__NR_mmap, &[start, length, rights, FIXED], &[]), start as i64);
            model.extend(pages.map(|page| (page, (rights, 0))));
        }
        2 => {
            assert_eq!(thread.call(__NR_munmap, &[start, length], &[]), 0);
            model.retain(|page, _| !(start..start + length).contains(page));
        }
        3 => {
            assert_eq!(thread.call(__NR_mprotect, &[start, length, rights], &[]), expected);
            touched.for_each(|page| page.0 = rights);
        }
        4 => {
            let args = [start, length, MADV_DONTNEED.into()];
            assert_eq!(thread.call(__NR_madvise, &args, &[]), expected);
            touched.for_each(|page| page.1 = 0);
        }
        kind => match (kind, model.get_mut(&start)) {
            (5 | 6, Some((READ_WRITE, byte))) => {
                *byte = random.u8(1..);
                thread.put(start, byte);
            }
            // The hypervisor writes, on the kernel's behalf.
            (7, page) => {
                let byte = page.filter(|it| it.0 == READ_WRITE).map(|it| &mut it.1);
                let room = local(thread, __NR_read, &[0, start, 1]).args[1];
                thread.show(room, &7u8);
                // With no room, Linux can have read nothing.
                let result = if byte.is_some() { 1 } else { failure(EIO) };
                assert_eq!((room != 0, thread.answer(1)), (byte.is_some(), Returns(result)));
                byte.into_iter().for_each(|byte| *byte = 7);
            }
            (_, Some((1.., byte))) => assert_eq!(thread.get::<u8>(start), *byte),
            _ => assert!(!survives(thread, Action::Load(start, 1))),
        },
    }
}

#[test]
fn address_spaces_follow_a_model_through_forks() {
    for seed in 0..10 {
        let (machine, mut random) = (machine(), fastrand::Rng::with_seed(seed));
        let mut processes = vec![(machine.plain(), Model::new())];
        for _ in 0..400 {
            let index = random.usize(..processes.len());
            let (thread, model) = &mut processes[index];
            step(thread, model, &mut random);
            if random.u8(..30) == 0 {
                let child = (thread.spawn(SIGCHLD), model.clone());
                processes.push(child);
            } else if processes.len() > 3 {
                machine.system().end(processes.swap_remove(index).0.handle).unwrap();
            }
        }
    }
}

#[test]
fn a_right_that_is_taken_away_is_gone_from_the_tlb() {
    for (number, argument, is_kept) in [
        (__NR_mprotect, READ_WRITE, true),
        (__NR_mprotect, PROT_READ.into(), false),
        (__NR_munmap, 0, false),
    ] {
        let machine = machine();
        let thread = machine.plain();
        thread.put(DATA, &1u8);
        assert_eq!(thread.call(number, &[DATA, PAGE, argument], &[]), 0);
        assert_eq!(thread.access(Action::Store(DATA, vec![2])).is_some(), is_kept);
    }
}

#[test]
fn fork_copies_a_page_only_when_it_is_written_and_never_a_shared_one() {
    let machine = machine();
    let parent = machine.plain();
    let args = [0, PAGE, READ_WRITE, (MAP_SHARED | MAP_ANONYMOUS).into()];
    let shared = parent.call(__NR_mmap, &args, &[]) as u64;
    parent.put(DATA, &vec![1u8; DATA_SIZE as usize][..]);
    let before = pool::used();
    let child = parent.spawn(SIGCHLD);
    assert_eq!(child.load(DATA, DATA_SIZE as usize), vec![1; DATA_SIZE as usize]);
    assert!(pool::used() < before + 8);
    child.put(DATA, &2u8);
    child.put(shared, &3u8);
    parent.put(BUFFER, &4u8);
    let view = |thread: &Thread| [DATA, shared, BUFFER].map(|address| thread.get::<u8>(address));
    assert_eq!((view(&parent), view(&child)), ([1, 3, 4], [2, 3, 1]));
}

#[test]
fn mremap_moves_the_bytes_and_unmaps_the_old_range() {
    let machine = machine();
    let thread = machine.plain();
    thread.put(DATA, b"moved");
    assert_eq!(thread.call(__NR_mremap, &[DATA, PAGE, 2 * PAGE, 0], &[]), failure(ENOMEM));
    assert!(survives(&thread, Action::Load(DATA, 1)));
    let new = thread.call(__NR_mremap, &[DATA, PAGE, 2 * PAGE, MREMAP_MAYMOVE.into()], &[]) as u64;
    assert_eq!((thread.load(new, 5), thread.get::<u8>(new + PAGE)), (b"moved".into(), 0));
    assert!(thread.access(Action::Load(DATA, 1)).is_none());
}

#[test]
fn a_sealed_file_can_be_executed_and_the_kernels_cannot() {
    let machine = machine();
    let thread = machine.plain();
    let (executable, private) = ((PROT_READ | PROT_EXEC).into(), MAP_PRIVATE.into());
    assert_eq!(thread.call(__NR_open, &[string(&thread, DATA, OTHER)], &[5]), 5);
    let sealed = thread.call(__NR_mmap, &[0, 1, executable, private, 5], &[]) as u64;
    assert!(survives(&thread, Action::Fetch(sealed)));
    assert_eq!(thread.call(__NR_mmap, &[0, 1, executable, private, 6], &[]), failure(EACCES));
}

#[test]
fn running_out_of_pages_ends_only_the_process_that_needs_one() {
    let machine = machine();
    let (greedy, modest) = (machine.plain(), machine.plain());
    modest.put(DATA, &1u8);
    pool::set_limit(pool::used() + 10);
    assert_eq!(
        greedy.act(Action::Store(DATA, vec![1; DATA_SIZE as usize])).asks(Op::Die).args[0],
        SIGKILL.into()
    );
    modest.put(DATA + DATA_SIZE - 1, &2u8);
    assert_eq!(modest.get::<u8>(DATA), 1);
}

#[test]
fn a_page_that_the_hypervisor_copies_is_unmapped_first() {
    let machine = machine();
    let parent = machine.plain();
    parent.put(DATA, &1u8);
    let child = parent.spawn(SIGCHLD);
    assert_eq!(child.get::<u8>(DATA), 1);
    child.show(local(&child, __NR_read, &[0, DATA, 1]).args[1], &2u8);
    assert_eq!((child.answer(1), child.get(DATA), parent.get(DATA)), (Returns(1), 2u8, 1u8));
}
