//! Trusted processes on the fake processor, with a relay behind them.

use super::processor::Core;
use super::{Link, Outcome, Ram, Thread, bundle, pool};
use postern_abi::bundle::Bundle;
use postern_abi::hypercall::Error;
use postern_abi::lane::{self, NEW_PROCESS};
use postern_base::frame::Page;
use postern_config::{Config, Trust};
use postern_process::System;
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use zerocopy::IntoBytes;

/// Dropping it ends every thread, and checks that all pages come back.
pub struct Machine {
    /// It borrows from the fields below, so it comes first and is dropped first.
    system: Rc<System>,
    pub link: Link,
    _bundle: Vec<Page>,
    pub(super) core: Core,
    pub(super) handles: RefCell<Vec<u64>>,
    last_number: Cell<i64>,
    pages_before: usize,
}

/// # Safety
/// The result must not be used once `value` is gone.
unsafe fn extend<T: ?Sized>(value: &T) -> &'static T {
    // SAFETY: as the caller promised.
    unsafe { &*std::ptr::from_ref(value) }
}

impl Machine {
    /// The sample bundle under this command line.
    pub fn new(command_line: &str) -> Self {
        let trust = Config::parse(command_line).unwrap().trust;
        Self::with(bundle::sample(), &trust, Link::new(16))
    }

    pub fn with(pages: Vec<Page>, trust: &[Trust], link: Link) -> Self {
        // SAFETY: both are on the heap, and the machine keeps them for longer than the system.
        let (bytes, relay) = unsafe { (extend(pages.as_bytes()), extend(&*link.relay)) };
        let (core, handles, last_number) = (Core::default(), RefCell::default(), Cell::new(100));
        let system =
            System::new(Bundle::parse(bytes).unwrap(), trust, relay, Box::new(core.clone()));
        let (system, pages_before) = (Rc::new(system), pool::used());
        Self { system, link, _bundle: pages, core, handles, last_number, pages_before }
    }

    pub fn system(&self) -> &System {
        &self.system
    }

    /// For attaching threads, whose handles must then be added to `handles`.
    pub(super) fn lasting_system(&self) -> &'static System {
        // SAFETY: only threads keep the reference, and `drop` ends them all.
        unsafe { extend(&*self.system) }
    }

    /// The thread that a hypercall has attached to this lane.
    pub fn thread(&self, handle: u64, lane: Ram) -> Thread {
        Thread::new(self, handle, lane)
    }

    /// How often a thread has spun.
    pub fn spins(&self) -> usize {
        self.core.0.borrow().spins
    }

    /// A number that no thread and no descriptor has had.
    pub fn fresh_number(&self) -> i64 {
        self.last_number.replace(self.last_number.get() + 1)
    }

    /// `ThreadAttach`, with a new lane.
    pub fn attach(&self, handle: u64) -> Result<Thread, Error> {
        let lane = Ram::new(lane::SIZE);
        let handle = self.lasting_system().attach(handle, Box::new(lane.clone()))?;
        self.handles.borrow_mut().push(handle);
        Ok(Thread::new(self, handle, lane))
    }

    /// Starts a process as a twin would; `None` if it is refused.
    pub fn start(&self, path: &str, arguments: &[&str], environment: &[&str]) -> Option<Thread> {
        let thread = self.attach(NEW_PROCESS).ok()?;
        thread.name_program(path, arguments, environment);
        matches!(thread.answer(self.fresh_number()), Outcome::Returns(_)).then_some(thread)
    }

    /// Starts [`bundle::PLAIN`].
    pub fn plain(&self) -> Thread {
        self.start(bundle::PLAIN, &["plain"], &[]).unwrap()
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        pool::set_limit(pool::PAGES);
        if std::thread::panicking() {
            return;
        }
        for handle in self.handles.take() {
            self.system.end(handle).ok();
        }
        self.link.relay().lose_comm();
        assert_eq!(pool::used(), self.pages_before, "pages outlive their processes");
    }
}
