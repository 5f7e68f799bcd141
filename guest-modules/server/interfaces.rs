//! Puts one question to every network interface, for the hypervisor to pick an answer from.

use crate::common::sys;
use crate::scratch::Scratch;
use crate::socket::Socket;
use core::mem::size_of;
use kernel::prelude::*;

const SIZE: usize = size_of::<sys::ifreq>();
const NAME_SIZE: usize = sys::IFNAMSIZ as usize;
/// An adapter gets a new index each time that it is plugged in.
const MAX_INDEX: i32 = 255;
const REQUESTS: [u32; 9] = [
    sys::SIOCGIFADDR,
    sys::SIOCGIFBRDADDR,
    sys::SIOCGIFDSTADDR,
    sys::SIOCGIFFLAGS,
    sys::SIOCGIFHWADDR,
    sys::SIOCGIFINDEX,
    sys::SIOCGIFMTU,
    sys::SIOCGIFNETMASK,
    sys::SIOCGIFTXQLEN,
];

/// Fills `output` as `Op::Interfaces` says, and returns how many bytes that took.
pub(crate) fn ask_all(
    socket: &Socket,
    request: u32,
    output: &mut [u8],
    scratch: &Scratch,
) -> Result<usize> {
    if !REQUESTS.contains(&request) {
        return Err(ENOTTY);
    }
    let answers = (1..=MAX_INDEX).filter_map(|index| ask(socket, request, index, scratch).ok());
    let written =
        output.chunks_exact_mut(SIZE).zip(answers).map(|(room, it)| room.copy_from_slice(&it));
    Ok(written.count() * SIZE)
}

fn ask(socket: &Socket, request: u32, index: i32, scratch: &Scratch) -> Result<[u8; SIZE]> {
    let mut interface = [0; SIZE];
    interface[NAME_SIZE..][..size_of::<i32>()].copy_from_slice(&index.to_ne_bytes());
    socket.control(sys::SIOCGIFNAME, &mut interface, scratch)?;
    interface[NAME_SIZE..].fill(0);
    socket.control(request, &mut interface, scratch).map(|()| interface)
}
