//! Signal frames, laid out as Linux does. They are built and read in private memory only.

use crate::calls::signal::{Action, Stack};
use crate::calls::signal_info::Info;
use crate::prelude::*;
use crate::processor::Registers;

const RED_ZONE: u64 = 128;
/// The flags that a program may change: CF, PF, AF, ZF, SF, TF, DF, OF, RF and AC.
const USER_FLAGS: u64 = 0x5_0dd5;
/// TF, DF and RF.
const CLEARED_FOR_HANDLER: u64 = 0x1_0500;
/// CS, GS, FS and SS as a Linux process sees them.
const SELECTORS: [u16; 4] = [0x33, 0, 0, 0x2b];

/// An exception's vector, error code and address.
pub type Trap = (u8, u32, u64);

#[derive(Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct UserContext {
    flags: u64,
    link: u64,
    stack: Stack,
    registers: Registers,
    selectors: [u16; 4],
    error_code: u64,
    vector: u64,
    old_mask: u64,
    fault_address: u64,
    vector_state: u64,
    reserved: [u64; 8],
    pub blocked: u64,
}

#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct SignalFrame {
    return_address: u64,
    context: UserContext,
    info: Info,
}

const _: () = assert!(size_of::<SignalFrame>() == 440);

impl Thread {
    /// Saves the context on the stack and points the thread at the handler.
    pub fn push_frame(&self, action: &Action, info: Info, trap: Trap) -> Result<()> {
        require(USER.contains(&action.handler), EFAULT)?;
        let context = &mut *self.whole_context();
        let (rsp, stack) = (context.registers.rsp, self.signals.stack.get());
        let switches = action.has(SA_ONSTACK) && stack.size != 0 && !stack.holds(rsp);
        let own_top = rsp.wrapping_sub(RED_ZONE);
        let top = if switches { stack.start.wrapping_add(stack.size) } else { own_top };
        let (_, vector_size) = self.system.processor.vector_format();
        let vector_state = top.wrapping_sub(vector_size as u64) & !63;
        // As after a call: 8 below a 16-byte boundary.
        let address =
            (vector_state.wrapping_sub(size_of::<SignalFrame>() as u64) & !15).wrapping_sub(8);
        require(stack.holds(address) || !(switches || stack.holds(rsp)), EFAULT)?;
        let saved = UserContext {
            stack: stack.as_seen_from(rsp),
            registers: context.registers,
            selectors: SELECTORS,
            vector: trap.0.into(),
            error_code: trap.1.into(),
            fault_address: trap.2,
            vector_state,
            blocked: self.signals.blocked.get(),
            ..UserContext::default()
        };
        self.memory().write(vector_state, frame::first(&context.vector.0, vector_size))?;
        let frame = SignalFrame { return_address: action.restorer, context: saved, info };
        self.memory().put(address, &frame)?;
        if stack.flags & SS_AUTODISARM != 0 {
            self.signals.stack.take();
        }
        context.reset_vector();
        let registers = &mut context.registers;
        (registers.rip, registers.rsp, registers.rax) = (action.handler, address, 0);
        registers.rdi = frame.info.signal.into();
        registers.rsi = address + offset_of!(SignalFrame, info) as u64;
        registers.rdx = address + offset_of!(SignalFrame, context) as u64;
        registers.rflags &= !CLEARED_FOR_HANDLER;
        Ok(())
    }

    /// Goes back to a saved context, which the handler may have changed. Returns its RAX.
    pub fn pop_frame(&self, saved: &UserContext) -> Result<u64> {
        let context = &mut *self.whole_context();
        let (features, vector_size) = self.system.processor.vector_format();
        if saved.vector_state == 0 {
            context.reset_vector();
        } else {
            let area = context.vector.0.get_mut(..vector_size).unwrap_or_default();
            let read = self.memory().read(saved.vector_state, area);
            context.sanitize_vector(features);
            read?;
        }
        self.signals.set_stack(saved.stack, context.registers.rsp).ok();
        let rflags = context.registers.rflags & !USER_FLAGS | saved.registers.rflags & USER_FLAGS;
        context.registers = Registers { rflags, ..saved.registers };
        Ok(saved.registers.rax)
    }
}
