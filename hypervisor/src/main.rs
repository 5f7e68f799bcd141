//! The Postern hypervisor. `boot` divides the machine; then each of two cores runs one `vm` for
//! good, and leaves it only to handle an exit.
//!
//! All physical memory is mapped in the upper half of the address space, for ring 0 alone. The
//! hypervisor runs with interrupts off and uses no FS, GS, debug or vector register, so a guest's
//! values stay in them across exits.

#![no_std]
#![no_main]
#![feature(abi_x86_interrupt)]
#![deny(clippy::unwrap_used)]

extern crate alloc;

mod allocator;
mod boot;
mod guest_memory;
mod hardware;
mod heap;
mod hypercall;
mod logger;
mod machine;
mod recent_log;
mod status;
mod trusted;
mod vm;

#[panic_handler]
fn panic(info: &core::panic::PanicInfo) -> ! {
    logger::last_words(format_args!("the hypervisor {info}"));
    // Later, the compute VM could read the message.
    if !boot::is_over() {
        hardware::screen::show(format_args!("the hypervisor {info}"));
    }
    hardware::cpu::halt()
}
