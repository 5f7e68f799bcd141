//! The single accesses. An exception ends the access, and not the kernel.
//!
//! No function here is safe for any argument: the caller answers for the machine.

#![allow(unsafe_op_in_unsafe_fn)]

use crate::abi::{hypercall::Hypercall, lane::Stop};
use core::arch::asm;
use kernel::bindings::{MEMREMAP_WB, memremap, memunmap};

/// A value, or the vector of an exception.
pub(crate) type Outcome = Result<u64, u64>;

const STAR: u64 = 0xc000_0081;

/// Runs one instruction with this RAX, and gives the new RAX. Linux's exception table, with type
/// EX_TYPE_FAULT, resumes at label 3 with the vector in RAX.
macro_rules! attempt {
    ($instruction:literal, $rax:expr $(, $($operands:tt)*)?) => {{
        let (rax, done): (u64, u64);
        asm!(
            "2:", $instruction, "mov {done}, 1", "3:",
            ".pushsection __ex_table, \"a\"", ".balign 4", ".long 2b - .", ".long 3b - .",
            ".long 2", ".popsection",
            done = inout(reg) 0u64 => done, inout("rax") $rax => rax, $($($operands)*)?
        );
        if done == 1 { Ok(rax) } else { Err(rax) }
    }};
}

pub(crate) unsafe fn perform(name: &str, [a, b, c, d, e]: [u64; 5]) -> Option<Outcome> {
    Some(match name {
        "read" => mapped(a, 4, |at| attempt!("mov eax, [rdi]", 0u64, in("rdi") at))?,
        "write" => mapped(a, 4, |at| attempt!("mov [rdi], eax", b, in("rdi") at))?,
        "inb" => attempt!("in al, dx", 0u64, in("rdx") a),
        "inl" => attempt!("in eax, dx", 0u64, in("rdx") a),
        "insd" => {
            let mut word = 0u32;
            attempt!("insd", 0u64, in("rdx") a, inout("rdi") &raw mut word => _)
                .map(|_| word.into())
        }
        "outb" => attempt!("out dx, al", b, in("rdx") a),
        "outl" => attempt!("out dx, eax", b, in("rdx") a),
        "rdmsr" => read_msr(a),
        "wrmsr" => write_msr(a, b),
        "change-msr" => uninterrupted(|| change_msr(a, b)),
        "vmsave" => attempt!("vmsave rax", a),
        "vmload" => uninterrupted(|| load_star(a, b)),
        "clgi" => attempt!("clgi", 0u64).and_then(|_| attempt!("stgi", 0u64)),
        "stgi" => attempt!("stgi", 0u64),
        "invlpga" => attempt!("invlpga rax, ecx", 0u64, in("rcx") a),
        "invd" => attempt!("invd", 0u64),
        "hypercall" => hypercall(a, [b, c, d, e]),
        "run-thread" => uninterrupted(|| run_thread(a, b, c)),
        "storm" => {
            mapped(c, super::storm::SCRATCH, |at| Ok(super::storm::run(a, b, c, at.cast())))?
        }
        _ => return None,
    })
}

pub(crate) unsafe fn hypercall(number: u64, [a, b, c, d]: [u64; 4]) -> Outcome {
    attempt!("vmmcall", number, in("rdi") a, in("rsi") b, in("rdx") c, in("rcx") d)
}

/// Runs a thread many times, with an interrupt of this vector pending at the lowest task priority.
/// Gives 1 if the host has taken that interrupt, and 2 if a run has ended otherwise than by one.
unsafe fn run_thread(thread: u64, lane: u64, vector: u64) -> Outcome {
    const TASK_PRIORITY: u64 = 0x808;
    const IN_SERVICE: u64 = 0x810;
    const SELF_IPI: u64 = 0x83f;
    write_msr(TASK_PRIORITY, 0)?;
    write_msr(SELF_IPI, vector)?;
    for _ in 0..100 {
        if hypercall(Hypercall::ThreadRun as u64, [thread, lane, 0, 0])? != Stop::Interrupt as u64 {
            return Ok(2);
        }
    }
    read_msr(IN_SERVICE + vector / 32).map(|bits| (bits >> (vector % 32)) & 1)
}

unsafe fn mapped(address: u64, size: usize, f: impl FnOnce(*mut u8) -> Outcome) -> Option<Outcome> {
    let at = memremap(address, size as _, MEMREMAP_WB as _);
    let outcome = (!at.is_null()).then(|| f(at.cast()))?;
    memunmap(at);
    Some(outcome)
}

unsafe fn uninterrupted(f: impl FnOnce() -> Outcome) -> Outcome {
    asm!("cli");
    let outcome = f();
    asm!("sti");
    outcome
}

unsafe fn read_msr(number: u64) -> Outcome {
    let high: u64;
    attempt!("rdmsr", 0u64, in("rcx") number, out("rdx") high).map(|low| (high << 32) | low)
}

unsafe fn write_msr(number: u64, value: u64) -> Outcome {
    attempt!("wrmsr", value, in("rcx") number, in("rdx") value >> 32)
}

/// Writes an MSR and puts it back before any exit. Gives 0 if it is seen to have kept its value.
unsafe fn change_msr(number: u64, value: u64) -> Outcome {
    let before = read_msr(number);
    write_msr(number, value)?;
    let Ok(before) = before else { return Ok(1) };
    let after = read_msr(number);
    let _ = write_msr(number, before);
    Ok((after != Ok(before)).into())
}

/// The STAR that VMLOAD finds in `page`. The real state waits in `spare`.
unsafe fn load_star(page: u64, spare: u64) -> Outcome {
    let saved = attempt!("vmsave rax", spare);
    let star = attempt!("vmload rax", page).and_then(|_| read_msr(STAR));
    let _ = saved.and_then(|_| attempt!("vmload rax", spare));
    star
}
