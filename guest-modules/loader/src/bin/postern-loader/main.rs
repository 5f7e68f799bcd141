//! The first code of each VM. The hypervisor carries its flat image, and starts it as a guest:
//! `postern_platform::loader` has the contract.

#![no_std]
#![no_main]

extern crate alloc;

mod devices;
mod memory;

use alloc::format;
use core::arch::{asm, global_asm};
use core::fmt::{self, Display, Write};
use core::ops::Range;

use multiboot2::BootInformation;
use postern_loader::linux::{Firmware, Image, Inputs};
use postern_loader::nic::{Nic, Reset};
use postern_loader::{comm, compute, cpuid};
use postern_platform::bytes::get;
use postern_platform::loader::{AREA, ENTRY, Handover, Report, Span};
use postern_platform::memory::{PAGE, RangeSet, pages_around};
use postern_platform::{Result, Role};
use zerocopy::FromZeros;

use self::devices::{Clock, Ports};

/// This makes Cargo link the program again when the script changes.
const _: &str = include_str!("../../../link.ld");

global_asm!(
    include_str!("entry.s"),
    main = sym main,
    ENTRY = const ENTRY,
    PAGES = const AREA / PAGE,
    options(att_syntax),
);

extern "sysv64" fn main(handover: *const Handover, is_restart: bool) -> ! {
    // SAFETY: `entry.s` calls this once, with the address that the hypervisor gave.
    let handover = unsafe {
        memory::start_heap();
        handover.read()
    };
    let mut report = Report::new_zeroed();
    let role = if range(handover.firmware_tags).is_empty() { Role::Comm } else { Role::Compute };
    report.cpuid = cpuid::table(role);
    let image = match role {
        Role::Compute => plan_compute(&handover),
        Role::Comm => {
            let nic = Nic::new(Ports, &handover);
            report.resets_bus = (nic.reset == Reset::Bus).into();
            if is_restart {
                reset(&nic, Clock(handover.tsc_khz));
            }
            plan_comm(&handover)
        }
    };
    let image = image.unwrap_or_else(|error| give_up(error.0));

    // SAFETY: the plan leaves the loader's area alone, and nothing that lies elsewhere is read again.
    unsafe {
        let code = (handover.kernel[0] as *const u8).add(image.code.start);
        code.copy_to(image.code_address as *mut u8, image.code.len());
        for (address, bytes) in &image.contents {
            bytes.as_ptr().copy_to(*address as *mut u8, bytes.len());
        }
    }
    if !is_restart {
        send(&report);
    }
    // SAFETY: the state is that of the 64-bit boot protocol.
    unsafe { asm!("jmp {}", in(reg) image.entry(), in("rsi") image.zero_page, options(noreturn)) }
}

fn plan_compute(handover: &Handover) -> Result<Image> {
    let words = compute::boot_information(bytes(handover.firmware_tags));
    // SAFETY: the words are aligned, as long as the first one says, and outlive `tags`.
    let tags = unsafe { BootInformation::load(words.as_ptr().cast()) };
    let tags = tags.or(Err("GRUB's boot information is malformed"))?;
    // SAFETY: nothing is written until the plan is complete.
    let read = |address, length| unsafe { memory::read(address, length) };
    compute::plan(inputs(handover)?, &tags, &set(handover.private), handover.apic_id as u32, read)
}

fn plan_comm(handover: &Handover) -> Result<Image> {
    let ram = set(handover.free).iter().next().ok_or("it has no memory")?;
    let (apic_id, tsc_khz) = (handover.apic_id as u8, handover.tsc_khz as u32);
    let apic_khz = Clock(handover.tsc_khz).apic_khz()?;
    comm::plan(inputs(handover)?, ram, Firmware::Jailhouse { apic_id, tsc_khz, apic_khz })
}

fn reset(nic: &Nic<Ports>, clock: Clock) {
    nic.reset(|ms| clock.wait(ms));
    for register in nic.queue_switches() {
        // SAFETY: zero only stops a queue.
        unsafe { memory::clear_register(register) };
    }
    devices::say(&format!("loader: the NIC has had a {} reset", nic.reset.name()));
}

/// Only the initrd and the loader itself have to outlast the plan.
fn inputs(handover: &Handover) -> Result<Inputs> {
    let initrd = range(handover.initrd);
    let in_use = RangeSet::from_iter([memory::area(), pages_around(&initrd)]);
    let arguments = core::str::from_utf8(bytes(handover.arguments))?;
    let free = set(handover.free).without(&in_use);
    Ok(Inputs { kernel: bytes(handover.kernel), initrd, arguments, free })
}

fn range([start, end]: Span) -> Range<u64> {
    start..end
}

fn bytes([start, end]: Span) -> &'static [u8] {
    // SAFETY: nothing is written until the plan is complete, and that refers to none of this.
    unsafe { memory::read(start, (end - start) as usize) }.unwrap_or_default()
}

fn set(list: Span) -> RangeSet {
    bytes(list).chunks(size_of::<Span>()).filter_map(|span| get(span, 0)).map(range).collect()
}

/// Only the VM's first life is heard: in a later one this is a hypercall that does not exist.
fn send(report: &Report) {
    let address = memory::address_of(report);
    // SAFETY: the hypervisor only reads the report.
    unsafe {
        asm!("vmmcall", inout("rax") 0u64 => _, in("rdi") address, options(nostack, readonly))
    };
}

/// Stops the boot with this cause. After a restart, it ends this life with a triple fault.
fn give_up(cause: impl Display) -> ! {
    let mut report = Report::new_zeroed();
    let _ = write!(Filler(report.error.iter_mut()), "{cause}");
    send(&report);
    // SAFETY: there is no interrupt table, so nothing runs after this.
    unsafe { asm!("ud2", options(noreturn)) }
}

/// Takes as much text as fits, and needs no heap.
struct Filler<'a>(core::slice::IterMut<'a, u8>);

impl Write for Filler<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        text.bytes().zip(&mut self.0).for_each(|(byte, slot)| *slot = byte);
        Ok(())
    }
}

#[panic_handler]
fn panic(info: &core::panic::PanicInfo) -> ! {
    give_up(format_args!("its loader {info}"))
}
