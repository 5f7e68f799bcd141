//! A thread's life: run the trusted thread, do what the hypervisor asks, and again.

use crate::lane::Lane;
use crate::sys::{self, Errno, Result};
use crate::{block, exec, fail, park, relay, signal, spawn};
use linux_raw_sys::errno::{EINTR, ENOSYS};
use linux_raw_sys::general::{__NR_close, __NR_nanosleep, SIGKILL};
use postern_abi::lane::{Op, Request};

/// How long a thread of an ended process waits for another thread's `exit_group` or `execve`.
const GRACE_SECONDS: u64 = 5;

/// Serves the thread whose block this is. `is_new` marks the first thread of a new process.
pub fn begin(is_new: bool) -> ! {
    let lane = block::current_lane();
    lane.set_result(sys::thread_id() as i64);
    lane.register_held_lock();
    let mut next = lane.run();
    if let (true, Err(error)) = (is_new, next) {
        fail(format_args!("the hypervisor did not start the program ({error:?}): see its log"));
    }
    while let Ok(request) = next {
        lane.set_result(sys::encode(perform(lane, &request)));
        next = lane.run();
    }
    // Dying at once would replace the status that the other thread is about to exit with.
    signal::block_all();
    let time = [GRACE_SECONDS, 0];
    // SAFETY: the call only reads the time.
    let _ = unsafe { sys::call(__NR_nanosleep, [&raw const time as u64]) };
    signal::die(SIGKILL.into())
}

fn perform(lane: Lane, request: &Request) -> Result {
    match (Op::from_raw(request.op).ok_or(Errno(ENOSYS))?, request.args) {
        (Op::Call, _) => call(request),
        // SAFETY: the hypervisor's pointers are to the lane's data.
        (Op::InterruptibleCall, args) => unsafe {
            signal::interruptible(lane, request.number, args)
        },
        (Op::Relay, [descriptor, entry, ..]) => relay::relay(descriptor, entry),
        (Op::RelayOpen, [descriptor, entry, socket, flags, ..]) => {
            relay::open(descriptor, entry, socket, flags)
        }
        (Op::Park, [timeout, seconds, nanoseconds, ..]) => {
            park::park(lane, timeout, [seconds, nanoseconds])
        }
        (Op::Unpark, [slots, count, ..]) => {
            // SAFETY: the hypervisor has put the slots in the lane.
            unsafe { park::unpark(slots, count) };
            Ok(0)
        }
        (Op::Spawn, [thread, kind, blocked, ..]) => spawn::spawn(thread, kind, blocked),
        (Op::Exec, [thread, path, argv, ..]) => exec::exec(lane, thread, path, argv),
        (Op::ExitThread, [slots, count, status, ..]) => {
            signal::block_all();
            // SAFETY: the hypervisor has put the slots in the lane, and signals are blocked.
            unsafe {
                park::unpark(slots, count);
                block::exit_thread(status)
            }
        }
        (Op::Action, [number, handler, flags, ..]) => signal::set_action(number, handler, flags),
        (Op::Raise, [number, ..]) => signal::raise(number),
        // No hypervisor that the modules accept asks for it.
        (Op::Pin, _) => Err(Errno(ENOSYS)),
        (Op::Die, [number, ..]) => signal::die(number),
    }
}

fn call(request: &Request) -> Result {
    loop {
        // SAFETY: the hypervisor's pointers are to the lane's data.
        match unsafe { sys::call(request.number, request.args) } {
            // The descriptor is gone all the same, and its number may be in use again.
            Err(Errno(EINTR)) if request.number == __NR_close => return Ok(0),
            Err(Errno(EINTR)) => {}
            result => return result,
        }
    }
}
