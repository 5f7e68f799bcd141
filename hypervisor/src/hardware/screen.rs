//! Shows why the machine stops, for those without a serial port. Nothing else is ever drawn: the
//! screen is the compute VM's.

use core::fmt::Arguments;

use postern_base::address::HostPhysical;
use postern_platform::memory::{LOW, pages_around};
use postern_platform::page_table::{Format, PageTable, WRITABLE};
use postern_platform::screen::Screen;
use spin::Mutex;

use super::cpu;
use crate::heap;

static SCREEN: Mutex<Option<Screen>> = Mutex::new(None);

/// # Safety
/// `screen` must be the machine's. Nothing above 4 GiB may be in use yet, and every later page
/// table must map the screen too.
pub unsafe fn start(screen: Screen) {
    let pages = pages_around(&screen.range());
    if pages.end > LOW.end {
        let mut table = PageTable::new(Format::Processor, heap::permanent);
        table.map_direct(LOW, WRITABLE);
        table.map_direct(pages, WRITABLE);
        // SAFETY: the table maps all that is in use.
        unsafe { cpu::set_page_table(table.root()) };
    }
    *SCREEN.lock() = Some(screen);
}

/// The compute VM can read `message` afterwards.
pub fn show(message: Arguments) {
    // The lock is held only if drawing itself has failed.
    let guard = SCREEN.try_lock();
    let Some(Some(screen)) = guard.as_deref() else { return };
    screen.draw(format_args!("postern: error: {message}\n\n"), |offset, byte| {
        // SAFETY: the offset lies in the screen's memory, which is mapped and holds no Rust value.
        unsafe {
            HostPhysical(screen.address + u64::from(offset)).pointer::<u8>().write_volatile(byte)
        }
    });
}
