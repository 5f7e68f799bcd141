//! What the guests can make the relay allocate once `require_room` refuses must fit in the heap's
//! reserve (G7). This binary runs on the hypervisor's own allocator, so it has one test only.

#[allow(dead_code)]
#[path = "../../src/allocator.rs"]
mod allocator;
// The rig as a whole would bring an allocator of its own.
#[allow(dead_code)]
#[path = "../../../fuzz/src/rig/link.rs"]
mod link;
#[allow(dead_code)]
#[path = "../../../fuzz/src/rig/ram.rs"]
mod ram;

use allocator::{Allocator, SPARE};
use link::{Link, address};
use linux_raw_sys::general::POLLOUT;
use postern_abi::lane::MAX_THREADS;
use postern_abi::ring::{Entry, MAX_SOCKETS, Op};
use postern_base::errno::{EINPROGRESS, encode};
use postern_base::frame::require_room;
use postern_config::Config;
use postern_relay::{Call, Kind, Store};
use ram::Ram;
use spin::Mutex;
use std::alloc::{GlobalAlloc, Layout, System};
use std::hint::black_box;
use std::sync::Arc;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;
/// The size of each VM, for `link`.
const MEMORY: u64 = 1 << 20;

struct Global(Mutex<Option<Allocator>>);

#[global_allocator]
static GLOBAL: Global = Global(Mutex::new(None));

fn start() -> Allocator {
    let memory = |size| {
        // SAFETY: the layout is not empty.
        let start = unsafe { System.alloc(Layout::from_size_align(size, 4 * KIB).unwrap()) };
        start as usize..start as usize + size
    };
    let mut allocator = Allocator::new();
    // SAFETY: the memory is new, and is never freed.
    unsafe {
        allocator.add_first_arena(memory(MIB));
        allocator.add_heap_and_pool(memory(16 * MIB + SPARE), memory(MIB));
    }
    allocator
}

// SAFETY: `Allocator` hands out each block once, with the size and alignment asked for.
unsafe impl GlobalAlloc for Global {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        self.0.lock().get_or_insert_with(start).allocate(layout)
    }

    unsafe fn dealloc(&self, object: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise is the same.
        unsafe { self.0.lock().get_or_insert_with(start).free(object, layout) }
    }
}

/// Takes heap for as long as `is_wanted` holds and there is any, and adds it to `taken`.
fn fill(taken: &mut Vec<Vec<u8>>, is_wanted: impl Fn() -> bool) {
    let mut block = Vec::new();
    while is_wanted() && block.try_reserve_exact(32 * KIB).is_ok() {
        taken.push(black_box(std::mem::take(&mut block)));
    }
}

#[test]
fn all_sockets_can_connect_and_close_on_a_full_heap_with_undrained_rings() {
    let trust = Config::parse("trust=/bin/a").unwrap().trust.remove(0);
    let (link, store) = (Link::new(1), Arc::<Store>::default());
    let call = |call, result| {
        let saved = link.relay().save(&trust, call).unwrap();
        link.compute.submit(&saved).unwrap();
        let request = link.comm.take_one();
        link.comm.submit(&Entry { op: Op::Done as u16, result, ..request }).unwrap();
        assert!(link.relay().finish(saved.tag).is_some());
        link.compute.take();
    };
    let sockets = Vec::from_iter((0..MAX_SOCKETS).map(|_| {
        let socket = link.relay().open(Kind::Tcp, &store).unwrap();
        call(Call::new(Op::Socket, socket), 0);
        let input = store.keep(&address("10.0.0.1:80")).ok();
        call(Call { input, ..Call::new(Op::Connect, socket) }, encode(Err(EINPROGRESS)));
        socket
    }));
    let held = Vec::from_iter(
        sockets[..MAX_THREADS]
            .iter()
            .map(|socket| link.relay().save(&trust, Call::new(Op::Query, *socket)).unwrap()),
    );
    let (mut ballast, mut spare) = (Vec::with_capacity(1024), Vec::with_capacity(1024));
    fill(&mut ballast, || require_room().is_ok());
    fill(&mut spare, || true);
    let reserve = spare.drain(..).count() * 32;

    // From here on, neither guest takes an entry. Each forged one earns a notice.
    for socket in 0..MAX_SOCKETS {
        let event =
            Entry { op: Op::Event as u16, socket, ready: POLLOUT as u16, ..Entry::default() };
        link.comm.submit(&event).unwrap();
    }
    let forged = std::iter::repeat_n(Entry::default(), MAX_SOCKETS as usize);
    held.into_iter().chain(forged).for_each(|entry| link.compute.submit(&entry).unwrap());
    assert!(sockets.iter().all(|socket| link.relay().is_stream(*socket)));
    sockets.iter().for_each(|socket| link.relay().close(*socket));

    fill(&mut spare, || true);
    let left = spare.drain(..).count() * 32;
    drop(ballast);
    println!("{left} KiB of {reserve} are left");
    assert!(left >= 512, "only {left} KiB of {reserve} are left for the rest of the hypervisor");
    assert!(reserve - left > 2048, "the relay hardly grew: {left} KiB of {reserve} are left");
    assert_eq!(link.comm.take().len(), 2 * sockets.len() + MAX_THREADS);
}
