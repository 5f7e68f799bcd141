//! The table of trusted threads, and the hypercalls that attach, run and end them.

use crate::net::passing::Passed;
use crate::prelude::*;
use crate::process::{Process, Program};
use crate::processor::Processor;
use alloc::collections::{BTreeMap, VecDeque};
use core::cell::OnceCell;
use core::pin::Pin;
use core::task::{Context, Waker};
use postern_abi::bundle::Bundle;
use postern_abi::hypercall::Error;
use postern_abi::lane::{self, MAX_THREADS, Stop};
use postern_base::{address::GuestPhysical, window::Window};
use postern_config::Trust;
use postern_relay::Relay;
use spin::Mutex;

type Life = Pin<Box<dyn Future<Output = ()>>>;

struct Slot {
    thread: Rc<Thread>,
    /// Absent until the thread has a lane, and while it runs.
    life: Option<Life>,
}

pub struct System {
    pub(crate) bundle: Bundle<'static>,
    pub(crate) relay: &'static Mutex<Relay>,
    /// The page that the vDSO reads the time from.
    pub(crate) clock: OnceCell<GuestPhysical>,
    /// The latest first.
    pub(crate) passed: RefCell<VecDeque<Passed>>,
    programs: Vec<Program>,
    slots: RefCell<BTreeMap<usize, Slot>>,
    /// Last, since a process needs it as it is dropped.
    pub(crate) processor: Box<dyn Processor>,
}

impl System {
    pub fn new(
        bundle: Bundle<'static>,
        trust: &[Trust],
        relay: &'static Mutex<Relay>,
        processor: Box<dyn Processor>,
    ) -> Self {
        let programs = bundle.programs.iter().filter_map(|it| Program::new(&bundle, it, trust));
        let (programs, (clock, passed, slots)) = (programs.collect(), Default::default());
        Self { bundle, relay, processor, clock, passed, programs, slots }
    }

    /// Takes the address of the compute VM's ring.
    pub fn set_clock_page(&self, address: GuestPhysical) {
        self.clock.get_or_init(|| address);
    }

    /// `Hypercall::ProgramPath`.
    pub fn program_path(&self, index: u64) -> Option<&'static [u8]> {
        self.programs.get(to_usize(index)).map(|program| program.real_path)
    }

    /// The trusted program that has this name in the bundle.
    pub(crate) fn program(&self, path: &[u8]) -> Option<&Program> {
        self.program_in(self.bundle.program(path)?.image.file)
    }

    /// The trusted program whose file has this index.
    pub(crate) fn program_in(&self, file: u32) -> Option<&Program> {
        self.programs.iter().find(|program| program.sealed.image.file == file)
    }

    /// The rules of the program at `path`, with those given under its other paths.
    pub fn trust(&self, path: &str) -> Option<&Trust> {
        self.program(path.as_bytes()).map(|program| &program.trust)
    }

    /// Makes a thread, which can run once it has a lane.
    pub(crate) fn add(&'static self, process: Rc<Process>) -> Result<Rc<Thread>> {
        frame::require_room()?;
        let mut slots = self.slots.borrow_mut();
        let slot = (0..MAX_THREADS).find(|slot| !slots.contains_key(slot)).ok_or(EAGAIN)?;
        // Never zero, and never mistaken for an error.
        let secret = (self.processor.random() >> 2) | (1 << 62);
        let handle = secret - lane::slot(secret) as u64 + slot as u64;
        let thread = Rc::new(Thread::new(self, handle, process)?);
        slots.insert(slot, Slot { thread: thread.clone(), life: None });
        Ok(thread)
    }

    fn with_slot<T>(&self, handle: u64, action: impl FnOnce(&mut Slot) -> T) -> Result<T, Error> {
        let mut slots = self.slots.borrow_mut();
        let slot = slots.get_mut(&lane::slot(handle)).filter(|it| it.thread.handle == handle);
        slot.map(action).ok_or(Error::NotFound)
    }

    /// `Hypercall::ThreadAttach`: `window` has `lane::SIZE` bytes.
    pub fn attach(&'static self, handle: u64, window: Box<dyn Window>) -> Result<u64, Error> {
        frame::require_room().or(Err(Error::Exhausted))?;
        let thread = if handle == lane::NEW_PROCESS {
            Process::empty(self).and_then(|process| self.add(process)).or(Err(Error::Exhausted))?
        } else {
            self.with_slot(handle, |slot| slot.thread.clone())?
        };
        // One lane and one life for each thread: it cannot be resumed twice.
        thread.lane.attach(window)?;
        let handle = thread.handle;
        let life: Life = Box::pin(async move { thread.live().await });
        self.with_slot(handle, |slot| slot.life = Some(life)).map(|()| handle)
    }

    /// `Hypercall::ThreadRun`.
    pub fn run(&self, handle: u64, lane_address: u64) -> Result<Stop, Error> {
        let (thread, life) = self.with_slot(handle, |it| (it.thread.clone(), it.life.take()))?;
        let mut life = life.ok_or(Error::Invalid)?;
        thread.lane.address.set(lane_address);
        thread.memory().forget_guest_pages();
        let is_alive = life.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending();
        self.processor.unload(&mut thread.context.borrow_mut());
        thread.show_held_lock();
        let mut life = is_alive.then_some(life);
        // A thread that has just ended has no slot, and its life is dropped here.
        self.with_slot(handle, |slot| slot.life = life.take()).ok();
        Ok(thread.lane.stop.get())
    }

    /// `Hypercall::ThreadEnd`.
    pub fn end(&self, handle: u64) -> Result<(), Error> {
        // A thread that ends itself has one request left, which must not go to a `close`.
        self.with_slot(handle, |slot| slot.thread.lane.placeholder.take())?;
        // Dropping a life may end other threads, so the table must be free by then.
        let slot = self.slots.borrow_mut().remove(&lane::slot(handle));
        drop(slot);
        let has_receiver =
            |it: &Passed| !self.find(|to| it.can_reach(to.process.family.get())).is_empty();
        self.passed.borrow_mut().retain(has_receiver);
        Ok(())
    }

    /// The threads that pass `test`.
    pub(crate) fn find(&self, test: impl Fn(&Thread) -> bool) -> Vec<Rc<Thread>> {
        let slots = self.slots.borrow();
        slots.values().map(|slot| &slot.thread).filter(|it| test(it)).cloned().collect()
    }

    /// Ends all threads of a process.
    pub(crate) fn end_process(&self, process: &Rc<Process>) {
        for thread in self.find(|thread| Rc::ptr_eq(&thread.process, process)) {
            self.end(thread.handle).ok();
        }
    }
}
