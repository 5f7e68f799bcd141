//! The Rust side of `entry.s`: where each core arrives.

use core::arch::global_asm;
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use postern_base::address::{DIRECT_MAP, HostPhysical};
use postern_platform::{Result, Role, fail};
use spin::Once;

use crate::hardware::apic::{self, Core};
use crate::hardware::{clock, cpu, interrupts, screen};
use crate::machine::Machine;
use crate::vm::Vm;
use crate::{heap, logger};

global_asm!(
    include_str!("entry.s"),
    DIRECT_MAP = const DIRECT_MAP,
    boot_main = sym boot_main,
    comm_main = sym comm_main,
    parked_main = sym parked_main,
    comm_core_is_up = sym COMM_CORE_IS_UP,
    options(att_syntax),
);

unsafe extern "C" {
    safe static trampoline: u8;
    safe static trampoline_end: u8;
}

/// For the second core.
static HANDOVER: Once<&'static Machine> = Once::new();
/// From then on, `entry.s` parks every core that starts.
static COMM_CORE_IS_UP: AtomicBool = AtomicBool::new(false);
/// What the comm VM's loader has reported.
static COMM_START: Once<Result<()>> = Once::new();
static PARKED: AtomicUsize = AtomicUsize::new(0);

/// Whether a guest's kernel may have run.
pub fn is_over() -> bool {
    COMM_CORE_IS_UP.load(SeqCst)
}

extern "sysv64" fn boot_main(magic: u32, information: u32) -> ! {
    logger::start();
    interrupts::prepare();
    interrupts::catch();
    // SAFETY: GRUB enters here once, with these values.
    let compute = unsafe {
        heap::start();
        super::boot(magic, HostPhysical(information.into()))
    };
    match compute {
        Ok(compute) => compute.run_once(),
        Err(error) => {
            logger::last_words(format_args!("{}", error.0));
            screen::show(format_args!("{}\npostern: error: boot stopped", error.0));
            logger::last_words(format_args!("boot stopped"));
            cpu::halt()
        }
    }
}

extern "sysv64" fn comm_main() -> ! {
    interrupts::catch();
    let &machine = HANDOVER.wait();
    // SAFETY: this core is like the first, which was checked and runs on the same table.
    unsafe { cpu::start(machine.page_table) };
    apic::enable(apic::mode());
    COMM_CORE_IS_UP.store(true, SeqCst);
    let mut comm = Vm::new(machine, Role::Comm);
    if COMM_START.call_once(|| comm.start()).is_ok() {
        comm.keep_running();
    }
    cpu::halt()
}

/// A core that is held in reset keeps its SMIs pending, and the firmware waits for it at each one.
/// So a parked core halts here, in private memory, with a tiny stack and with interrupts off.
extern "sysv64" fn parked_main() -> ! {
    interrupts::catch();
    PARKED.fetch_add(1, SeqCst);
    cpu::halt()
}

/// Starts the comm VM on its core, and parks all others, of which ACPI lists `parked`.
///
/// # Safety
/// The cores must be reset, and `page` private RAM below 1 MiB.
pub unsafe fn start_other_cores(
    machine: &'static Machine,
    page: HostPhysical,
    parked: usize,
) -> Result<()> {
    HANDOVER.call_once(|| machine);
    let code = &raw const trampoline;
    // SAFETY: the trampoline is far shorter than the free page.
    unsafe { code.copy_to(page.pointer(), (&raw const trampoline_end).addr() - code.addr()) };
    // SAFETY: the page holds the trampoline.
    if !start_up(|| unsafe { machine.comm.core.start(page) }, is_over) {
        let Core(id) = machine.comm.core;
        fail!("the second core, with APIC ID {id}, does not start");
    }
    // SAFETY: the same.
    if !start_up(|| unsafe { apic::start_other_cores(page) }, || PARKED.load(SeqCst) >= parked) {
        log::warn!("only {} of {parked} unused cores answer SMIs", PARKED.load(SeqCst));
    }
    COMM_START.wait().clone()
}

/// A core may miss the first start-up IPI, and ignores one once it runs.
fn start_up(send: impl Fn(), has_started: impl Fn() -> bool) -> bool {
    [10, 10_000].into_iter().any(|limit_ms| {
        send();
        clock::wait_until(limit_ms, &has_started)
    })
}
