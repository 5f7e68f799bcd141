//! Trusted processes on a fake processor. The tests play the program and both kernels.

mod answers;
mod arguments;
mod clones;
mod event_loop;
mod files;
mod full_heap;
mod futexes;
mod handlers;
mod inherited;
mod interfaces;
mod mapped_files;
mod mappings;
mod memory;
mod memory_files;
mod messages;
mod own_files;
mod passing;
mod placeholders;
mod readiness;
mod remote;
mod results;
mod signal_values;
mod signals;
mod sockets;
mod start;
mod threads;
mod transfers;
mod unix;
mod view_edges;

use linux_raw_sys::general::*;
use postern_abi::lane::{Op, Request};
use postern_base::errno::*;
use postern_fuzz::rig::Outcome::{Asks, Gone, Returns};
use postern_fuzz::rig::bundle::*;
use postern_fuzz::rig::{Action, Machine, Outcome, SECRET, Thread, failure, pool};

const PAGE: u64 = 4096;
const BUFFER: u64 = DATA + PAGE;
const READ_WRITE: u64 = (PROT_READ | PROT_WRITE) as u64;
const THREAD: u32 = CLONE_VM | CLONE_FS | CLONE_FILES | CLONE_SIGHAND | CLONE_THREAD;

fn machine() -> Machine {
    Machine::new(&format!("trust={PLAIN}@10.0.0.1:80 trust={PINNED}@dns"))
}

/// Puts a string in the program's memory.
fn string(thread: &Thread, address: u64, text: &str) -> u64 {
    thread.put(address, format!("{text}\0").as_bytes())
}

/// The program makes a system call that goes to its twin as a system call.
#[track_caller]
fn local(thread: &Thread, number: u32, args: &[u64]) -> Request {
    thread.begin(number, args).asks(Op::InterruptibleCall)
}

/// Whether an access goes through. It is tried in a child, which a fault kills.
fn survives(thread: &Thread, action: Action) -> bool {
    let child = thread.spawn(SIGCHLD);
    let is_done = child.access(action).is_some();
    thread.machine.system().end(child.handle).ok();
    is_done
}
