//! The requests that are answered at once and concern one socket.

use crate::common::abi::ring::{Entry, Envelope, MAX_ADDRESS, MAX_CONTROL, Op};
use crate::connection::Connection;
use crate::interfaces;
use crate::scratch::Scratch;
use crate::socket::Socket;
use crate::store::{SOL_UDP, Store};
use core::mem::{size_of, transmute};
use kernel::prelude::*;

type EnvelopeBytes = [u8; size_of::<Envelope>()];

/// Returns the result, and how many bytes of [`Store::output`] go with it.
pub(crate) fn perform(
    op: Op,
    request: &Entry,
    connection: &mut Connection,
    store: &mut Store,
    scratch: &Scratch,
) -> Result<(usize, usize)> {
    let [first, second, ..] = request.args;
    // The program may cut its datagrams itself.
    connection.joins_datagrams &= (op, first as u32) != (Op::SetOption, SOL_UDP);
    let socket = connection.socket();
    let done = |()| (0, 0);
    match op {
        Op::Connect => socket.connect(store.input(request)?).map(done),
        Op::Bind => socket.bind(store.input(request)?).map(done),
        Op::Listen => socket.listen(first).map(done),
        Op::Shutdown => connection.shut_down(request).map(done),
        Op::Name => {
            let length = store.stage(socket.name(first != 0)?.bytes());
            Ok((length, length))
        }
        Op::SetOption => socket.set_option(first, second, store.input(request)?, scratch).map(done),
        Op::GetOption => {
            let length = socket.option(first, second, store.output(request), scratch)?;
            Ok((length, length))
        }
        Op::Query => Ok((socket.query(first as u32, scratch)?, 0)),
        Op::Interfaces => {
            let length = interfaces::ask_all(socket, first as u32, store.output(request), scratch)?;
            Ok((length, length))
        }
        Op::Send if connection.has_writes() => Err(EAGAIN),
        Op::Send => Ok((send(socket, store.input(request)?, first as u32)?, 0)),
        Op::Receive => receive(socket, store.output(request), first as u32, second as usize),
        _ => Err(EINVAL),
    }
}

/// Splits the input of a `Send`.
pub(crate) fn open_envelope(input: &[u8]) -> Result<(Envelope, &[u8])> {
    let (envelope, payload) = input.split_first_chunk().ok_or(EINVAL)?;
    // SAFETY: every bit pattern is an `Envelope`.
    Ok((unsafe { transmute::<EnvelopeBytes, Envelope>(*envelope) }, payload))
}

pub(crate) fn send(socket: &Socket, input: &[u8], flags: u32) -> Result<usize> {
    let (envelope, payload) = open_envelope(input)?;
    let address = envelope.address.get(..envelope.address_length as usize).ok_or(EINVAL)?;
    // The input is aligned to a word at least, so this copy of the control messages is aligned as they must be.
    let control = &input[core::mem::offset_of!(Envelope, control)..size_of::<Envelope>()];
    let control = control.get(..envelope.control_length as usize).ok_or(EINVAL)?;
    socket.send(payload, address, control, flags)
}

/// Returns the result, and how many bytes of `output` go with it.
pub(crate) fn receive(
    socket: &Socket,
    output: &mut [u8],
    flags: u32,
    room: usize,
) -> Result<(usize, usize)> {
    let (front, payload) = output.split_first_chunk_mut().ok_or(EINVAL)?;
    let mut control = Control([0; MAX_CONTROL]);
    let message = socket.receive(payload, &mut control.0[..room.min(MAX_CONTROL)], flags)?;
    let sender = message.sender.bytes();
    let address_length = sender.len().min(MAX_ADDRESS);
    let mut envelope = Envelope {
        address_length: address_length as u32,
        control_length: message.control_length as u32,
        flags: message.flags,
        address: [0; MAX_ADDRESS],
        control: control.0,
    };
    envelope.address[..address_length].copy_from_slice(&sender[..address_length]);
    // SAFETY: an `Envelope` has no padding.
    *front = unsafe { transmute::<Envelope, EnvelopeBytes>(envelope) };
    Ok((message.length, size_of::<Envelope>() + message.copied))
}

/// Aligned for `struct cmsghdr`.
#[repr(align(8))]
struct Control([u8; MAX_CONTROL]);
