//! Who may make each hypercall, and on which memory (G1, G2).

use postern_abi::hypercall::{Error, Hypercall, Hypercall::*, MAX_PIECES};
use postern_abi::ring::{Entry, MAX_CAPACITY, Op, pockets_size};
use postern_abi::{lane, status};
use postern_config::Config;
use postern_fuzz::rig::bundle::{self, PLAIN};
use postern_fuzz::rig::{LANES, Link, MEMORY, Machine, SCRATCH};
use postern_fuzz::targets::is_allowed;
use postern_hypercall::Call;
use postern_relay::Side::{self, Comm, Compute};
use postern_relay::{Kind, Store};
use std::sync::Arc;

const LINE: &str = "trust=/bin/plain";

fn call(machine: &Machine, side: Side, kind: Hypercall, args: [u64; 4]) -> Result<u64, Error> {
    machine.hypercall(Call { side, cpl: 0, number: kind as u64, args })
}

#[test]
fn each_call_is_denied_to_all_but_its_callers() {
    let machine = Machine::new(LINE);
    let numbers = Hypercall::ALL.iter().map(|it| *it as u64).chain([0, 0x4fff, 0x1_0000_5000]);
    for number in numbers {
        for (side, cpl) in [(Compute, 0), (Compute, 3), (Comm, 0), (Comm, 3)] {
            let result = machine.hypercall(Call { side, cpl, number, args: [1; 4] });
            let is_allowed =
                Hypercall::from_raw(number).is_some_and(|it| is_allowed(it, side, cpl));
            assert_eq!(result != Err(Error::Denied), is_allowed, "{number:#x} {side:?} {cpl}");
        }
    }
}

#[test]
fn a_ring_is_aligned_in_memory_and_registered_once() {
    let machine =
        Machine::with(bundle::sample(), &Config::parse(LINE).unwrap().trust, Link::unregistered(4));
    let register = |[address, capacity, vector]: [u64; 3]| {
        call(&machine, Comm, RingRegister, [address, capacity, vector, 0])
    };
    let most = u64::from(MAX_CAPACITY);
    for args in
        [[8, 4, 32], [0, 0, 32], [0, 3, 32], [0, 2 * most, 32], [0, (1 << 32) + 4, 32], [0, 4, 256]]
    {
        assert_eq!(register(args), Err(Error::Invalid), "{args:?}");
    }
    assert_eq!(register([MEMORY - 4096, 4, 32]), Err(Error::OutOfBounds));
    assert_eq!(call(&machine, Comm, RingKick, [0; 4]), Err(Error::Invalid));
    assert_eq!([0; 2].map(|_| register([0, most, 255])), [Ok(0), Err(Error::Invalid)]);
    assert_eq!(call(&machine, Comm, RingKick, [0; 4]), Ok(0));
}

#[test]
fn pockets_are_aligned_in_memory_and_registered_once_after_the_ring() {
    let machine =
        Machine::with(bundle::sample(), &Config::parse(LINE).unwrap().trust, Link::unregistered(4));
    let register = |address| call(&machine, Comm, PocketsRegister, [address, 0, 0, 0]);
    let last = MEMORY - pockets_size(4) as u64;
    assert_eq!(register(last), Err(Error::Invalid));
    call(&machine, Comm, RingRegister, [0, 4, 32, 0]).unwrap();
    assert_eq!(
        [last - 8, last + 4096].map(register),
        [Error::Invalid, Error::OutOfBounds].map(Err)
    );
    assert_eq!([last; 2].map(register), [Ok(0), Err(Error::Invalid)]);
}

#[test]
fn what_the_hypervisor_writes_to_lies_in_the_callers_memory() {
    let machine = Machine::new(LINE);
    let fits = |kind, size: usize, args: fn(u64) -> [u64; 4]| {
        let last = MEMORY - size as u64;
        assert_eq!(call(&machine, Compute, kind, args(last + 4096)), Err(Error::OutOfBounds));
        call(&machine, Compute, kind, args(last)).unwrap()
    };
    let length = fits(ProgramPath, PLAIN.len(), |address| [0, address, 0, 0]) as usize;
    assert_eq!(
        machine.link.compute.memory.bytes(MEMORY as usize - length, length),
        PLAIN.as_bytes()
    );
    assert_eq!(call(&machine, Compute, ProgramPath, [1, SCRATCH, 0, 0]), Err(Error::NotFound));
    fits(Status, status::MAX_RECORD, |address| [0, 0, address, 0]);
    let thread = fits(ThreadAttach, lane::SIZE, |address| [lane::NEW_PROCESS, address, 0, 0]);
    assert_eq!(call(&machine, Compute, ThreadAttach, [0, LANES + 8, 0, 0]), Err(Error::Invalid));
    let end = || call(&machine, Compute, ThreadEnd, [thread, 0, 0, 0]);
    assert_eq!([end(), end()], [Ok(0), Err(Error::NotFound)]);
}

/// A request in flight, with these bytes as its input and as much room for output.
fn request(machine: &Machine, bytes: &[u8]) -> (u64, Entry) {
    let (link, store) = (&machine.link, Arc::<Store>::default());
    let socket = link.relay().open(Kind::Udp, &store).unwrap();
    let (input, output) = (store.keep(bytes).ok(), store.reserve(bytes.len()).ok());
    let call =
        postern_relay::Call { input, output, ..postern_relay::Call::new(Op::Socket, socket) };
    let saved = link.relay().save(&Config::parse(LINE).unwrap().trust[0], call).unwrap();
    link.compute.submit(&saved).unwrap();
    (saved.tag, link.comm.take_one())
}

#[test]
fn a_list_of_pieces_is_one_run_of_bytes() {
    let machine = Machine::new(LINE);
    let bytes: Vec<_> = (0..10_000).map(|at| (at % 101) as u8).collect();
    let ((ticket, request), memory) = (request(&machine, &bytes), &machine.link.comm.memory);
    let access = |kind, pieces: &[[u64; 2]]| {
        let span = if kind == StoreReadList { request.input } else { request.output };
        memory.put(LANES as usize, pieces);
        call(&machine, Comm, kind, [request.tag, span.offset.into(), pieces.len() as u64, LANES])
    };
    let pieces = [
        [SCRATCH + 20_000, 5],
        [SCRATCH, 0],
        [SCRATCH + 10_000, 4092],
        [SCRATCH + 30_000, 4094],
        [SCRATCH, 1809],
    ];
    assert_eq!((access(StoreReadList, &pieces), access(StoreWriteList, &pieces)), (Ok(0), Ok(0)));
    let found = pieces.map(|[address, length]| memory.bytes(address as usize, length as usize));
    assert!(found.concat() == bytes);

    assert_eq!(access(StoreReadList, &[[SCRATCH, 1]; MAX_PIECES]), Ok(0));
    for pieces in [
        &[[SCRATCH, 1]; MAX_PIECES + 1][..],
        &[[MEMORY - 1, 2]],
        &[[1, u64::MAX]],
        &[[SCRATCH, 5001]; 2],
    ] {
        assert_eq!(access(StoreReadList, pieces), Err(Error::OutOfBounds));
    }
    machine.link.answer(&request, 0);
    let output = machine.link.relay().finish(ticket).unwrap().1.unwrap();
    assert!(output.get::<[u8; 10_000]>(0) == bytes[..]);
}

#[test]
fn programs_get_a_clock_page_from_the_compute_vms_ring_only() {
    let stack_words = |side| {
        let machine = Machine::with(
            bundle::sample(),
            &Config::parse(LINE).unwrap().trust,
            Link::unregistered(4),
        );
        call(&machine, side, RingRegister, [0, 4, 32, 0]).unwrap();
        let thread = machine.plain();
        thread.get::<[u64; 5]>(thread.registers().rsp)
    };
    // After one argument and no environment comes the first key of the auxiliary vector.
    const AT_IGNORE: u64 = 1;
    const AT_SYSINFO_EHDR: u64 = 33;
    assert_eq!([Comm, Compute].map(|side| stack_words(side)[4]), [AT_IGNORE, AT_SYSINFO_EHDR]);
}
