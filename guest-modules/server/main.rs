//! `postern_server`: performs the hypervisor's requests on the comm VM's sockets.
//!
//! One kernel thread does all the work and never waits for a socket. The hypervisor has checked
//! each request against the policy already.

mod arrived;
mod batch;
#[path = "../common/mod.rs"]
mod common;
mod connection;
mod departing;
mod dns;
#[cfg(faults)]
mod faults;
mod fifo;
mod interfaces;
mod link;
mod lookup;
mod requests;
mod scratch;
mod server;
mod socket;
mod store;
mod wake;
mod watch;

use common::{ring, sys};
use core::ffi::c_void;
use kernel::error::from_err_ptr;
use kernel::prelude::*;
use server::Server;

module! {
    type: ServerModule,
    name: "postern_server",
    description: "The sockets of Postern's comm VM",
    license: "GPL",
}

const ANY_NODE: i32 = -1;

struct ServerModule {
    thread: *mut sys::task_struct,
    server: *mut Server,
    _link: link::Follower,
}

// SAFETY: only `drop` uses the pointers, and it may run on any thread.
unsafe impl Send for ServerModule {}
// SAFETY: a shared reference gives access to nothing.
unsafe impl Sync for ServerModule {}

impl kernel::Module for ServerModule {
    fn init(_: &'static ThisModule) -> Result<Self> {
        if !ring::add_pockets() {
            pr_err!("no memory for the ring's pockets, so small messages will be slow\n");
        }
        let link = link::Follower::start();
        let server = KBox::into_raw(KBox::new(Server::new()?, GFP_KERNEL)?);
        let name = c"postern".as_ptr().cast();
        // SAFETY: the thread has the server to itself until it is stopped, if it starts at all.
        let thread = unsafe {
            from_err_ptr(sys::kthread_create_on_node(Some(run), server.cast(), ANY_NODE, name))
                .inspect_err(|_| drop(KBox::from_raw(server)))?
        };
        socket::allow_echo();
        ring::listen(Some(wake::on_interrupt));
        // SAFETY: the thread lives until it is stopped.
        unsafe { sys::wake_up_process(thread) };
        Ok(Self { thread, server, _link: link })
    }
}

impl Drop for ServerModule {
    fn drop(&mut self) {
        ring::listen(None);
        // SAFETY: the thread runs until this call, and then the server is ours again.
        unsafe {
            sys::kthread_stop(self.thread);
            drop(KBox::from_raw(self.server));
        }
    }
}

unsafe extern "C" fn run(server: *mut c_void) -> i32 {
    // SAFETY: `init` lends the server to this thread, which is a kernel thread.
    unsafe { (*server.cast::<Server>()).run() };
    0
}
