//! Reads a `sockaddr` exactly as Linux will, so that a rule is checked against the real peer.

use crate::prelude::*;
use linux_raw_sys::net::{AF_INET, AF_INET6};
use zerocopy::FromZeros;

const IPV4_LENGTH: usize = 16;
/// Linux accepts `sockaddr_in6` without its scope.
const IPV6_LENGTH: usize = 24;

pub fn field<const N: usize>(bytes: &[u8], offset: usize) -> Result<[u8; N]> {
    after(bytes, offset).first_chunk().copied().ok_or(EINVAL)
}

pub fn family(bytes: &[u8]) -> Result<u32> {
    Ok(u16::from_le_bytes(field(bytes, 0)?).into())
}

/// `AF_UNSPEC` is an error here: Linux reads it as IPv4 in some calls and not in others.
pub fn parse(bytes: &[u8]) -> Result<SocketAddr> {
    let (ip, length) = match family(bytes)? {
        AF_INET => (IpAddr::from(field::<4>(bytes, 4)?), IPV4_LENGTH),
        AF_INET6 => (IpAddr::from(field::<16>(bytes, 8)?), IPV6_LENGTH),
        _ => return Err(EAFNOSUPPORT),
    };
    require(bytes.len() >= length, EINVAL)?;
    Ok(SocketAddr::new(ip.to_canonical(), u16::from_be_bytes(field(bytes, 2)?)))
}

/// As many bytes as Linux gives for an address of this family.
pub fn trim(name: &[u8; MAX_ADDRESS]) -> &[u8] {
    first(name, if family(name) == Ok(AF_INET) { IPV4_LENGTH } else { MAX_ADDRESS })
}

/// An envelope with this address and nothing else.
pub fn envelope(name: &[u8; MAX_ADDRESS]) -> Envelope {
    Envelope { address: *name, address_length: bounded(trim(name).len()), ..Envelope::new_zeroed() }
}
