//! The ways into and out of a guest and a trusted thread, with the constants that they use. They are
//! one unit of assembly because they share macros.

use core::mem::offset_of;

use postern_platform::errata::Barriers;
use postern_process::processor::{Registers, vector};

use super::{barriers, interrupts, ring3};

core::arch::global_asm!(
    include_str!("registers.s"),
    include_str!("svm.s"),
    include_str!("ring3.s"),
    CLEAR_BUFFERS = const Barriers::CLEAR_BUFFERS.bits(),
    FILL_RETURN_STACK = const Barriers::FILL_RETURN_STACK.bits(),
    IBPB_AT_EXIT = const Barriers::IBPB_AT_EXIT.bits(),
    PRED_CMD = const barriers::PRED_CMD,
    IBPB = const barriers::IBPB,
    RAX = const offset_of!(Registers, rax),
    RSP = const offset_of!(Registers, rsp),
    RIP = const offset_of!(Registers, rip),
    RFLAGS = const offset_of!(Registers, rflags),
    DEBUG = const vector::DEBUG,
    NMI = const vector::NMI,
    SECURITY = const vector::SECURITY,
    USER_CODE = const ring3::USER_CODE,
    USER_DATA = const ring3::USER_DATA,
    SYSTEM_CALL = const ring3::SYSTEM_CALL,
    GATE_SIZE = const ring3::GATE_SIZE,
    RING_0_STACK = const ring3::RING_0_STACK,
    TASK_STATE = sym ring3::TASK_STATE,
    HAS_NMI = sym ring3::HAS_NMI,
    exception = sym interrupts::exception,
    options(att_syntax),
);
