//! What the twin and the client module agree on. The hypervisor has no part in it.
//!
//! The twin shares its descriptor table with the trusted program, so everything starts from
//! `socket(ring::FAMILY, kind, argument)`, and some kinds do their work without a descriptor.
//! An address that is passed as the argument must be below 2 GiB.

/// The argument is a remote socket's number. The socket is dead until [`IOCTL_OPEN`] succeeds.
pub(crate) const REMOTE: u16 = 1;
/// The argument is the address of a thread handle. The socket is that thread's lane, to be mapped.
pub(crate) const LANE: u16 = 3;
/// As [`LANE`], but the lane is mapped over the handle's address. Ends in [`DONE`].
pub(crate) const MAP_LANE: u16 = 4;
/// The argument is how many bytes to drop from the start of `/proc/self/cmdline`. Ends in [`DONE`].
pub(crate) const TRIM_COMMAND_LINE: u16 = 5;

/// `EALREADY`: the errno with which a kind that makes no descriptor reports success.
pub(crate) const DONE: u32 = 114;

/// `ioctl(new socket, IOCTL_OPEN, &[descriptor or -1, address of an entry])`, with 64-bit words:
/// as `ring::IOCTL_CALL` on the descriptor, or on the new socket. If the hypervisor accepts the
/// entry, the new socket comes alive, and any older one with its number dies.
pub(crate) const IOCTL_OPEN: u32 = 0x89e1;
