//! Signals. Linux decides when one comes; the hypervisor keeps the handlers and the mask, so the
//! most that the kernel can do is what `kill` can.

use super::signal_info::Info;
use crate::prelude::*;
use crate::signal_frame::{Trap, UserContext};
use postern_abi::lane::Op;

const SIGNALS: usize = 64;

const DEFAULT: u64 = 0;
const IGNORE: u64 = 1;
const CATCH: u64 = 2;
/// The flags of an action that the kernel must act on.
const SHOWN_FLAGS: u64 = (SA_RESTART | SA_NOCLDSTOP | SA_NOCLDWAIT) as u64;
const UNBLOCKABLE: u64 = bit(SIGKILL) | bit(SIGSTOP);
/// glibc's signals for `pthread_cancel` and `setuid`. Their handlers act on what the sending thread
/// has prepared, and know it by `SI_TKILL`.
pub const INTERNAL: u64 = bit(32) | bit(33);

/// A signal's bit in a mask.
pub const fn bit(signal: u32) -> u64 {
    1 << (signal - 1)
}

/// `struct sigaction` as the kernel has it.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Action {
    pub handler: u64,
    flags: u64,
    pub restorer: u64,
    mask: u64,
}

impl Action {
    pub fn has(&self, flag: u32) -> bool {
        self.flags & u64::from(flag) != 0
    }
}

/// The action of each signal. All zeros are the defaults.
#[derive(Clone, FromZeros)]
pub struct Actions([Action; SIGNALS]);

impl Actions {
    fn get(&mut self, signal: u64) -> Result<&mut Action> {
        self.0.get_mut(to_usize(signal.wrapping_sub(1))).ok_or(EINVAL)
    }

    fn handler(&mut self, signal: u64) -> Option<Action> {
        self.get(signal).ok().copied().filter(|action| action.handler >= CATCH)
    }

    pub fn ignored(&self) -> u64 {
        (1..).zip(&self.0).filter(|(_, it)| it.handler == IGNORE).map(|(it, _)| bit(it)).sum()
    }

    /// As a new program finds them.
    pub fn reset(&mut self, ignored: u64) {
        for (signal, action) in (1..).zip(&mut self.0) {
            let handler = if ignored & bit(signal) == 0 { DEFAULT } else { IGNORE };
            *action = Action { handler, ..Action::default() };
        }
    }
}

/// `stack_t`. A size of 0 stands for none.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Stack {
    pub start: u64,
    pub flags: u32,
    padding: u32,
    pub size: u64,
}

impl Stack {
    pub fn holds(&self, rsp: u64) -> bool {
        rsp > self.start && rsp - self.start <= self.size
    }

    pub fn as_seen_from(self, rsp: u64) -> Self {
        let state =
            if self.size == 0 { SS_DISABLE } else { u32::from(self.holds(rsp)) * SS_ONSTACK };
        Self { flags: self.flags | state, ..self }
    }
}

/// A thread's part of the signal state.
#[derive(Default)]
pub struct Signals {
    pub blocked: Cell<u64>,
    /// The mask of a `sigsuspend` or its kin that a signal has just interrupted.
    pub suspended: Cell<Option<u64>>,
    pub stack: Cell<Stack>,
    /// The `INTERNAL` signals that a thread of this process has sent to this one.
    announced: Cell<u64>,
}

impl Signals {
    /// Whether a thread of this process has sent this signal since it was last delivered.
    pub fn take_announced(&self, signal: u32) -> bool {
        self.announced.replace(self.announced.get() & !bit(signal)) & bit(signal) != 0
    }

    pub fn set_stack(&self, new: Stack, rsp: u64) -> Result<()> {
        require(!self.stack.get().holds(rsp), EPERM)?;
        self.stack.set(match new.flags & !SS_AUTODISARM {
            SS_DISABLE => Stack::default(),
            0 | SS_ONSTACK if new.size < MINSIGSTKSZ.into() => return Err(ENOMEM),
            0 | SS_ONSTACK => Stack { flags: new.flags & SS_AUTODISARM, padding: 0, ..new },
            _ => return Err(EINVAL),
        });
        Ok(())
    }
}

impl Thread {
    pub async fn sigaction(&self, signal: u64, new: u64, old: u64) -> Result<u64> {
        let signal = u64::from(uint(signal));
        let previous = *self.process.actions.borrow_mut().get(signal)?;
        let new: Option<Action> = self.memory().get_optional(new)?;
        if let Some(new) = new {
            require(bit(uint(signal)) & UNBLOCKABLE == 0, EINVAL)?;
            self.set_action(signal, new).await?;
        }
        self.memory().put_optional(old, &previous).map(|()| 0)
    }

    async fn set_action(&self, signal: u64, new: Action) -> Result<()> {
        // The twin learns whether there is a handler, not where.
        let shown = |it: Action| [signal, it.handler.min(CATCH), it.flags & SHOWN_FLAGS];
        let old = core::mem::replace(self.process.actions.borrow_mut().get(signal)?, new);
        // Ignoring a signal discards a pending one. While it is ignored, only a mask keeps one pending.
        let may_be_pending =
            !self.is_alone() || self.signals.blocked.get() & bit(uint(signal)) != 0;
        if shown(old) != shown(new) || new.handler == IGNORE && may_be_pending {
            self.lane.ask(Op::Action, &shown(new), 0).await?;
        }
        Ok(())
    }

    pub async fn sigprocmask(&self, how: u64, new: u64, old: u64) -> Result<u64> {
        let previous = self.signals.blocked.get();
        let blocked = match (self.memory().get_optional::<u64>(new)?, uint(how)) {
            (None, _) => previous,
            (Some(set), SIG_BLOCK) => previous | set,
            (Some(set), SIG_UNBLOCK) => previous & !set,
            (Some(set), SIG_SETMASK) => set,
            _ => return Err(EINVAL),
        };
        self.block(blocked).await?;
        self.memory().put_optional(old, &previous).map(|()| 0)
    }

    /// Changes the mask, unless a signal came under the old one and must be handled first.
    async fn block(&self, blocked: u64) -> Result<()> {
        let blocked = blocked & !UNBLOCKABLE;
        if blocked != self.signals.blocked.get() {
            require(self.show_mask(blocked).await != Err(RESTART), RESTART)?;
            self.signals.blocked.set(blocked);
        }
        Ok(())
    }

    async fn show_mask(&self, blocked: u64) -> Result<u64> {
        let args = [SIG_SETMASK.into(), self.lane.keep(&blocked)?.address, 0, 8];
        self.lane.call(__NR_rt_sigprocmask, &args, 0).await
    }

    pub fn sigaltstack(&self, new: u64, old: u64) -> Result<u64> {
        let rsp = self.context.borrow().registers.rsp;
        let previous = self.signals.stack.get().as_seen_from(rsp);
        let new = self.memory().get_optional(new)?;
        new.map_or(Ok(()), |new| self.signals.set_stack(new, rsp))?;
        self.memory().put_optional(old, &previous).map(|()| 0)
    }

    pub async fn sigreturn(&self) -> Result<u64> {
        let rsp = self.context.borrow().registers.rsp;
        let saved = self.memory().get::<UserContext>(rsp);
        if let Ok(saved) = saved {
            self.block(saved.blocked).await?;
            if let Ok(rax) = self.pop_frame(&saved) {
                return Ok(rax);
            }
        }
        log::warn!("{} is killed: it returned to a damaged signal frame", self.name());
        self.die(SIGSEGV).await
    }

    pub async fn tgkill(&self, process: u64, thread: u64, signal: u64) -> Result<u64> {
        if let number @ 32..=33 = uint(signal) {
            let is_target = |it: &Thread| self.is_sibling(it) && it.id.get() == uint(thread);
            for target in self.system.find(is_target) {
                target.signals.announced.set(target.signals.announced.get() | bit(number));
            }
        }
        self.lane.call(__NR_tgkill, &[process, thread, signal], 0).await
    }

    /// Whether a wait that the caught signal has interrupted should start again.
    pub fn should_restart(&self) -> bool {
        let action = self.process.actions.borrow_mut().handler(self.lane.caught());
        action.is_none_or(|action| action.has(SA_RESTART))
    }

    /// Takes the signal that the twin has caught.
    pub async fn deliver_caught_signal(&self) {
        let (number, claimed) = (self.lane.caught(), self.lane.take_signal_info());
        let blocked = self.signals.suspended.take().unwrap_or(self.signals.blocked.get());
        let (signal, action) = (uint(number), self.process.actions.borrow_mut().handler(number));
        match action {
            Some(action) if blocked & bit(signal) == 0 => {
                if let Some(info) = self.check_info(signal, &claimed) {
                    return self.enter_handler(action, info, Trap::default(), blocked).await;
                }
            }
            // The mask or the action changed while it was on its way: Linux takes it back.
            _ => drop(self.lane.ask(Op::Raise, &[number], 0).await),
        }
        self.show_mask(self.signals.blocked.get()).await.ok();
    }

    async fn enter_handler(&self, action: Action, info: Info, trap: Trap, blocked: u64) {
        let signal = info.signal;
        if self.push_frame(&action, info, trap).is_err() {
            log::warn!("{} is killed: no room for the frame of signal {signal}", self.name());
            self.die(SIGSEGV).await;
        }
        if action.has(SA_RESETHAND) {
            self.set_action(signal.into(), Action { handler: DEFAULT, ..action }).await.ok();
        }
        let own = if action.has(SA_NODEFER) { 0 } else { bit(signal) };
        self.signals.blocked.set((blocked | action.mask | own) & !UNBLOCKABLE);
        self.show_mask(self.signals.blocked.get()).await.ok();
    }

    /// Turns an exception other than a page fault into its signal.
    pub async fn exception(&self, vector: u8, error_code: u32) {
        let rip = self.context.borrow().registers.rip;
        let (signal, code, address) = match vector {
            0 => (SIGFPE, FPE_INTDIV, rip),
            1 => (SIGTRAP, TRAP_TRACE, rip),
            3 => (SIGTRAP, SI_KERNEL, 0),
            6 => (SIGILL, ILL_ILLOPN, rip),
            12 => (SIGBUS, SI_KERNEL, 0),
            16 | 19 => (SIGFPE, FPE_FLTUNK, rip),
            17 => (SIGBUS, BUS_ADRALN, 0),
            _ => (SIGSEGV, SI_KERNEL, 0),
        };
        self.raise_fault(signal, code, (vector, error_code, address)).await;
    }

    pub async fn raise_fault(&self, signal: u32, code: u32, trap: Trap) {
        let blocked = self.signals.blocked.get();
        let action = self.process.actions.borrow_mut().handler(signal.into());
        let Some(action) = action.filter(|_| blocked & bit(signal) == 0) else {
            // No address: the compute VM can read the log, and must not learn the layout.
            log::warn!("{} is killed by signal {signal}, from exception {}", self.name(), trap.0);
            self.die(signal).await
        };
        self.enter_handler(action, Info::new(signal, code, trap.2), trap, blocked).await;
    }
}
