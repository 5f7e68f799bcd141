//! The life of a trusted thread: run, handle what stopped it, run again.

use crate::calls::futex::Waiter;
use crate::calls::signal::Signals;
use crate::descriptors::Descriptors;
use crate::lane::Lane;
use crate::memory::Fault;
use crate::prelude::*;
use crate::process::{Process, Program};
use crate::processor::{Context, Exit, vector::PAGE_FAULT};
use crate::system::System;
use alloc::rc::Weak;
use core::cell::RefMut;
use postern_abi::lane::{Op, Stop};
use postern_base::address::Virtual;
use postern_base::counters::{self, Counter};

/// The length of the instruction.
const SYSCALL: u64 = 2;

/// What is left to do when a thread first runs.
#[derive(Default)]
pub enum Birth {
    /// The twin names a program to load.
    #[default]
    Start,
    /// By `clone`: its ID goes to these addresses, where they are not null.
    Clone { write_id: [u64; 2] },
    /// By `execve`, which has therefore succeeded.
    Exec { predecessor: Weak<Process> },
}

pub struct Thread {
    pub system: &'static System,
    pub handle: u64,
    pub process: Rc<Process>,
    pub lane: Lane,
    pub context: RefCell<Context>,
    pub birth: Cell<Birth>,
    /// The kernel's number for it; 0 until its twin or its parent's has reported one.
    pub id: Cell<u32>,
    /// Cleared, and woken as a futex, when it exits.
    pub clear_id: Cell<u64>,
    /// The address of the C library's list of robust locks, or 0.
    pub robust_list: Cell<u64>,
    pub waiter: Cell<Option<Waiter>>,
    pub signals: Signals,
}

impl Thread {
    pub fn new(system: &'static System, handle: u64, process: Rc<Process>) -> Result<Self> {
        let context = RefCell::new(Context::new()?);
        let (birth, id, clear_id, robust_list, waiter, signals) = Default::default();
        counters::add(Counter::Threads, 1);
        let lane = Lane::new();
        Ok(Self {
            system,
            handle,
            process,
            lane,
            context,
            birth,
            id,
            clear_id,
            robust_list,
            waiter,
            signals,
        })
    }

    pub fn memory(&self) -> RefMut<Memory> {
        self.process.memory.borrow_mut()
    }

    pub fn descriptors(&self) -> RefMut<Descriptors> {
        self.process.descriptors.borrow_mut()
    }

    pub fn description(&self, descriptor: u64) -> Description {
        self.descriptors().get(descriptor)
    }

    pub fn program(&self) -> Result<&'static Program> {
        self.process.program.get().copied().ok_or(EPERM)
    }

    /// Whether its process has no other thread.
    pub fn is_alone(&self) -> bool {
        Rc::strong_count(&self.process) == 1
    }

    /// For the log.
    pub fn name(&self) -> &'static str {
        self.program().map_or("a new process", |program| &program.trust.path)
    }

    /// The context with the vector state in it.
    pub fn whole_context(&self) -> RefMut<Context> {
        let mut context = self.context.borrow_mut();
        self.system.processor.unload(&mut context);
        context
    }

    pub async fn live(&self) {
        if self.begin().is_err() {
            const CANNOT_EXECUTE: u64 = 126;
            self.exit_group(CANNOT_EXECUTE).await;
        }
        loop {
            if self.lane.caught() != 0 {
                Box::pin(self.deliver_caught_signal()).await;
                continue;
            }
            match self.run() {
                Exit::Interrupt => self.lane.suspend(Stop::Interrupt).await,
                Exit::SystemCall => self.system_call().await,
                Exit::Exception { vector: PAGE_FAULT, error_code, address: Virtual(address) } => {
                    self.page_fault(error_code, address).await;
                }
                Exit::Exception { vector, error_code, .. } => {
                    Box::pin(self.exception(vector, error_code)).await;
                }
            }
        }
    }

    fn begin(&self) -> Result<()> {
        self.accept_id(self.lane.result())?;
        match self.birth.take() {
            Birth::Start => return self.start(),
            Birth::Clone { write_id } => write_id.into_iter().for_each(|it| self.write_id(it)),
            Birth::Exec { predecessor } => {
                predecessor.upgrade().inspect(|old| self.system.end_process(old));
                log::info!("{} starts as a trusted process", self.name());
            }
        }
        Ok(())
    }

    fn run(&self) -> Exit {
        counters::add(Counter::TrustedExits, 1);
        self.memory().run(&mut self.context.borrow_mut())
    }

    async fn system_call(&self) {
        counters::add(Counter::SystemCalls, 1);
        let (number, args) = {
            let it = &self.context.borrow().registers;
            (uint(it.rax), [it.rdi, it.rsi, it.rdx, it.r10, it.r8, it.r9])
        };
        self.lane.stop.set(Stop::Interrupt);
        let mut result = self.dispatch(number, args).await;
        // A call that has missed a page of a file can start again, if it has asked for nothing yet.
        let has_asked = self.lane.stop.get() == Stop::Request;
        if result == Err(EFAULT) && !has_asked && self.bring_page().await {
            result = Err(RESTART);
        }
        self.lane.clear();
        let registers = &mut self.context.borrow_mut().registers;
        match result {
            Err(RESTART) => registers.rip -= SYSCALL,
            _ => registers.rax = errno::encode(result) as u64,
        }
    }

    async fn page_fault(&self, error_code: u32, address: u64) {
        counters::add(Counter::PageFaults, 1);
        let outcome = self.memory().fault(address, Access::of_page_fault(error_code));
        let (signal, code) = match outcome {
            Ok(()) => return,
            Err(Fault::Unmapped) if self.grow_stack(address).await.is_some() => return,
            Err(Fault::Unmapped) => (SIGSEGV, SEGV_MAPERR),
            Err(Fault::Forbidden) => (SIGSEGV, SEGV_ACCERR),
            Err(Fault::Absent) if self.bring_page().await => return,
            Err(Fault::PastEnd | Fault::Absent) => (SIGBUS, BUS_ADRERR),
            Err(Fault::NoMemory) => {
                log::warn!("{} is killed: trusted_mem is used up", self.name());
                self.die(SIGKILL).await
            }
        };
        Box::pin(self.raise_fault(signal, code, (PAGE_FAULT, error_code, address))).await;
    }

    /// Ends the whole process at once, whatever the twin goes on to do.
    pub async fn exit_group(&self, status: u64) -> ! {
        Box::pin(self.abandon_locks()).await;
        self.system.end_process(&self.process);
        loop {
            self.lane.step(__NR_exit_group, &[status], 0).await.ok();
        }
    }

    /// As [`Self::exit_group`], by a signal.
    pub async fn die(&self, signal: u32) -> ! {
        self.system.end_process(&self.process);
        loop {
            self.lane.ask(Op::Die, &[signal.into()], 0).await.ok();
        }
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        counters::subtract(Counter::Threads, 1);
    }
}
