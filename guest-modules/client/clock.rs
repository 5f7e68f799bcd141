//! Copies Linux's timekeeping to the ring whenever it changes, for the vDSO of trusted processes.

use crate::common::abi::ring::Clock;
use crate::common::registered::Registered;
use crate::common::{ring, sys};
use core::ffi::c_void;

static NOTIFIER: Registered<sys::notifier_block> = Registered::new(sys::notifier_block {
    notifier_call: Some(on_change),
    // SAFETY: Linux sets the other fields.
    ..unsafe { core::mem::zeroed() }
});

pub(crate) fn follow() {
    // SAFETY: the notifier is static, and registered once.
    unsafe { sys::pvclock_gtod_register_notifier(NOTIFIER.get()) };
}

unsafe extern "C" fn on_change(_: *mut sys::notifier_block, _: usize, keeper: *mut c_void) -> i32 {
    // SAFETY: Linux passes its timekeeper, locked, which always has a clock source.
    let (keeper, mode) = unsafe {
        let keeper = &*keeper.cast::<sys::timekeeper>();
        (keeper, (*keeper.tkr_mono.clock).vdso_clock_mode)
    };
    let clock = |time: &sys::tk_read_base, bases| Clock {
        sequence: 0,
        cycles: time.cycle_last,
        multiplier: if mode == sys::VDSO_CLOCKMODE_TSC { time.mult.into() } else { 0 },
        fraction: time.xtime_nsec,
        shift: time.shift.into(),
        bases,
    };
    let (time, raw) = (&keeper.tkr_mono, &keeper.tkr_raw);
    let bases = [time.base.wrapping_add(keeper.offs_real), time.base];
    ring::set_clocks(&[clock(time, bases), clock(raw, [raw.base, 0])]);
    0
}
