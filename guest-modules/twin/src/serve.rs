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
    let [a, b, c, d, ..] = request.args;
    match Op::from_raw(request.op).ok_or(Errno(ENOSYS))? {
        Op::Call => call(request),
        // SAFETY: the hypervisor's pointers are to the lane's data.
        Op::InterruptibleCall => unsafe {
            signal::interruptible(lane, request.number, request.args)
        },
        Op::Relay => relay::relay(a, b),
        Op::RelayOpen => relay::open(a, b, c, d),
        Op::Park => park::park(lane, a, [b, c]),
        Op::Unpark => {
            // SAFETY: the hypervisor has put the slots in the lane.
            unsafe { park::unpark(a, b) };
            Ok(0)
        }
        Op::Spawn => spawn::spawn(a, b, c),
        Op::Exec => exec::exec(lane, a, b, c),
        Op::ExitThread => {
            signal::block_all();
            // SAFETY: the hypervisor has put the slots in the lane, and signals are blocked.
            unsafe {
                park::unpark(a, b);
                block::exit_thread(c)
            }
        }
        Op::Action => signal::set_action(a, b, c),
        Op::Raise => signal::raise(a),
        // No hypervisor that the modules accept asks for it.
        Op::Pin => Err(Errno(ENOSYS)),
        Op::Die => signal::die(a),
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
