//! What wakes the server's thread: the ring's interrupt, and sockets that have stirred.

use crate::common::abi::ring::{MAX_LOOKUPS, MAX_SOCKETS};
use crate::common::lock::IrqLock;
use crate::common::sys;
use crate::common::task::{self, Sleeper};

/// Lookups have the numbers after those of remote sockets.
const SOCKETS: usize = MAX_SOCKETS as usize + MAX_LOOKUPS;

static STATE: IrqLock<State> = IrqLock::new(State {
    thread: None,
    interrupted: false,
    queue: [0; SOCKETS],
    head: 0,
    length: 0,
    queued: [false; SOCKETS],
    arrival: [false; SOCKETS],
});

struct State {
    thread: Option<Sleeper>,
    interrupted: bool,
    /// Circular. A socket is in it once at most, so it cannot overflow.
    queue: [u16; SOCKETS],
    head: usize,
    length: usize,
    queued: [bool; SOCKETS],
    arrival: [bool; SOCKETS],
}

pub(crate) fn set_thread(thread: Option<Sleeper>) {
    STATE.with(|state| state.thread = thread);
}

pub(crate) extern "C" fn on_interrupt() {
    STATE.with(|state| {
        state.interrupted = true;
        state.thread.map(Sleeper::wake)
    });
}

/// Asks for attention to a socket. `arrival` says that it may have something new to receive.
pub(crate) fn stir(socket: u32, arrival: bool) {
    STATE.with(|state| {
        state.arrival[socket as usize] |= arrival;
        if !core::mem::replace(&mut state.queued[socket as usize], true) {
            state.queue[(state.head + state.length) % SOCKETS] = socket as u16;
            state.length += 1;
            if let Some(thread) = state.thread {
                thread.wake();
            }
        }
    });
}

/// The socket that has waited longest for attention, and whether anything arrived for it.
pub(crate) fn next() -> Option<(u32, bool)> {
    STATE.with(|state| {
        state.length = state.length.checked_sub(1)?;
        let socket = usize::from(state.queue[state.head]);
        state.head = (state.head + 1) % SOCKETS;
        state.queued[socket] = false;
        Some((socket as u32, core::mem::take(&mut state.arrival[socket])))
    })
}

/// For the server's thread only.
pub(crate) fn should_stop() -> bool {
    // SAFETY: the server's thread is a kernel thread.
    unsafe { sys::kthread_should_stop() }
}

/// Sleeps until there may be work.
pub(crate) fn sleep() {
    task::sleep_until(sys::TASK_IDLE, || {
        STATE.with(|state| core::mem::take(&mut state.interrupted) || state.length != 0)
            || should_stop()
    });
}
