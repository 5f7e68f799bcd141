//! Follows the NIC's carrier and addresses: for the log, the DHCP client and `postern status`.
//!
//! The NIC is whichever interface is named `eth0`. While there is none, the link counts as down.
//!
//! Linux's notices start a timer, which does the looking. It stops when the link has settled.

use crate::common::abi::hypercall::Hypercall;
use crate::common::lock::IrqLock;
use crate::common::registered::Registered;
use crate::common::{ring, sys};
use core::ffi::c_void;
use core::mem::zeroed;
use kernel::prelude::*;

/// A new IPv6 address is of use only after a second or two, and no notice says when.
const LOOKS: u32 = 5;
const PERIOD_MS: u32 = 1000;
/// `RT_SCOPE_UNIVERSE`.
const GLOBAL_SCOPE: i32 = 0;
/// Stands for any distant IPv6 peer. Nothing is sent to it.
const DISTANT: u128 = 0x2000 << 112;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Carrier {
    Down,
    /// The count of changes shows a loss that fell between two looks.
    Up {
        changes: u32,
    },
}

struct State {
    looks_left: u32,
    carrier: Option<Carrier>,
    reported: Option<[u64; 4]>,
}

static STATE: IrqLock<State> = IrqLock::new(State { looks_left: 0, carrier: None, reported: None });
static TIMER: Registered<sys::timer_list> = Registered::new(
    // SAFETY: a timer is zeros until it is set up.
    unsafe { zeroed() },
);
/// Of devices, IPv4 addresses and IPv6 addresses.
static NOTIFIERS: [Registered<sys::notifier_block>; 3] = [const {
    // SAFETY: Linux sets the other fields.
    Registered::new(sys::notifier_block { notifier_call: Some(on_notice), ..unsafe { zeroed() } })
}; 3];

/// Follows the link until it is dropped. There is one at most.
pub(crate) struct Follower(());

impl Follower {
    pub(crate) fn start() -> Self {
        let [devices, ipv4, ipv6] = NOTIFIERS.each_ref().map(Registered::get);
        // SAFETY: all are static, and not in use. Registering fails only if `on_notice` does. It
        // tells of the devices that exist, so the first look follows.
        unsafe {
            sys::helper_timer_setup(TIMER.get(), Some(look));
            sys::register_inetaddr_notifier(ipv4);
            sys::register_inet6addr_notifier(ipv6);
            sys::register_netdevice_notifier(devices);
        }
        Self(())
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        let [devices, ipv4, ipv6] = NOTIFIERS.each_ref().map(Registered::get);
        // SAFETY: this undoes `start`.
        unsafe {
            sys::unregister_netdevice_notifier(devices);
            sys::unregister_inet6addr_notifier(ipv6);
            sys::unregister_inetaddr_notifier(ipv4);
            sys::timer_shutdown_sync(TIMER.get());
        }
    }
}

extern "C" fn on_notice(_: *mut sys::notifier_block, _: usize, _: *mut c_void) -> i32 {
    STATE.with(|state| state.looks_left = LOOKS);
    look_in(0);
    0
}

fn look_in(milliseconds: u32) {
    // SAFETY: the timer was set up before any notice.
    unsafe { sys::mod_timer(TIMER.get(), sys::helper_jiffies_in(milliseconds)) };
}

extern "C" fn look(_: *mut sys::timer_list) {
    let (carrier, report) = read().unwrap_or((Carrier::Down, [0; 4]));
    STATE.with(|state| {
        let before = state.carrier.replace(carrier);
        match carrier {
            _ if before == Some(carrier) => {}
            Carrier::Down => pr_info!("link is down\n"),
            Carrier::Up { .. } if before.is_some() => welcome_back(),
            Carrier::Up { .. } => {}
        }
        // SAFETY: the call names no memory.
        let tell = || unsafe { ring::hypercall(Hypercall::LinkReport, report) };
        if state.reported == Some(report) || tell().is_ok() {
            state.reported = Some(report);
            state.looks_left = state.looks_left.saturating_sub(1);
        }
        if state.looks_left != 0 {
            look_in(PERIOD_MS);
        }
    });
}

fn welcome_back() {
    pr_info!("link is up\n");
    // Linux reads the words after this function has returned.
    static WORDS: Registered<[*const u8; 2]> =
        Registered::new([c"/bin/link-back".as_ptr().cast(), core::ptr::null()]);
    // SAFETY: the list is static and only read, and its end serves as an empty environment.
    unsafe {
        let words = WORDS.get().cast::<*mut _>();
        sys::call_usermodehelper(*words, words, words.add(1), sys::UMH_NO_WAIT as i32);
    }
}

/// The carrier and the arguments of `Hypercall::LinkReport`, if there is an interface.
fn read() -> Option<(Carrier, [u64; 4])> {
    let (network, distant, mut ipv6) = (&raw mut sys::init_net, DISTANT.to_be(), 0u128);
    // SAFETY: the device is held until `dev_put`, and a `u128` can stand for an `in6_addr`.
    let (changes, is_up, ipv4) = unsafe {
        let nic = sys::dev_get_by_name(network, c"eth0".as_ptr().cast());
        if nic.is_null() {
            return None;
        }
        sys::ipv6_dev_get_saddr(
            network,
            nic,
            (&raw const distant).cast(),
            0,
            (&raw mut ipv6).cast(),
        );
        let found = (
            sys::helper_carrier_changes(nic),
            sys::helper_netif_carrier_ok(nic),
            sys::inet_select_addr(nic, 0, GLOBAL_SCOPE),
        );
        sys::helper_dev_put(nic);
        found
    };
    // Without an address of the NIC's own, Linux offers the loopback's.
    let ipv6 = Some(u128::from_be(ipv6)).filter(|address| *address != 1).unwrap_or(0);
    let (ipv4, ipv6_high) = (u32::from_be(ipv4).into(), (ipv6 >> u64::BITS) as u64);
    let carrier = if is_up { Carrier::Up { changes } } else { Carrier::Down };
    Some((carrier, [is_up.into(), ipv4, ipv6_high, ipv6 as u64]))
}
