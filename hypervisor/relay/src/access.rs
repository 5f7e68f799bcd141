//! The comm VM's access to stores, by hypercall or through a pocket: only to the spans of a request
//! in flight.

use crate::prelude::*;
use crate::{Side, request::Request};
use alloc::boxed::Box;
use postern_abi::hypercall::Error;
use postern_abi::ring::{POCKET_SIZE, POCKETED, pockets_size};
use postern_base::window::Window;

impl Relay {
    /// `Hypercall::PocketsRegister`: `window` is told how many bytes it must have.
    pub fn add_pockets(
        &mut self,
        window: impl FnOnce(usize) -> Result<Box<dyn Window>, Error>,
    ) -> Result<(), Error> {
        let ring = self.comm.as_mut().filter(|it| it.pockets.is_none()).ok_or(Error::Invalid)?;
        window(pockets_size(ring.capacity)).map(|it| ring.pockets = Some(it.into()))
    }

    /// `Hypercall::StoreRead`: `window` has `length` bytes.
    pub fn read_store(
        &mut self,
        [tag, offset, length]: [u64; 3],
        window: &dyn Window,
    ) -> Result<(), Error> {
        let read = self.owner(tag).and_then(|request| {
            let (extent, start) = locate(&mut request.call.input, offset, length)?;
            extent.parts(start, to_usize(length)).for_each(|(at, part)| window.write(at, part));
            Ok(())
        });
        self.kick(Side::Comm).and(read)
    }

    /// `Hypercall::StoreWrite`: `window` has `length` bytes.
    pub fn write_store(
        &mut self,
        [tag, offset, length]: [u64; 3],
        window: &dyn Window,
    ) -> Result<(), Error> {
        let written = self.fill_output([tag, offset, length], |at, part| window.read(at, part));
        self.kick(Side::Comm).and(written)
    }

    fn fill_output(
        &mut self,
        [tag, offset, length]: [u64; 3],
        source: impl Fn(usize, &mut [u8]),
    ) -> Result<(), Error> {
        let request = self.owner(tag)?;
        let (extent, start) = locate(&mut request.call.output, offset, length)?;
        request.is_starved |= extent.back(start + to_usize(length)).is_err();
        extent.parts_mut(start, to_usize(length)).for_each(|(at, part)| source(at, part));
        if request.is_starved { Err(Error::Exhausted) } else { Ok(()) }
    }

    /// Does the `StoreWrite` that an answer with bytes in the pocket of its slot stands for.
    pub(crate) fn empty_pocket(&mut self, answer: &Entry, slot: usize) {
        let length = (answer.args[POCKETED] as u64).min(POCKET_SIZE as u64);
        let ring = self.comm.as_ref().filter(|_| length != 0);
        let Some(pockets) = ring.and_then(|ring| ring.pockets.clone()) else { return };
        let output = self.in_flight(answer.tag).and_then(|request| request.call.output.as_ref());
        let args = [answer.tag, output.map_or(0, |it| it.span().offset.into()), length];
        // A refusal is logged, and the answer is then judged as one without bytes.
        self.fill_output(args, |at, part| pockets.read(slot * POCKET_SIZE + at, part)).ok();
    }

    /// A request that the comm VM has been given and has not answered.
    pub(crate) fn in_flight(&mut self, tag: u64) -> Option<&mut Request> {
        let is_delivered = self.comm.as_ref()?.has_delivered(tag);
        self.requests.get_mut(&tag).filter(|_| is_delivered).map(|request| &mut **request)
    }

    fn owner(&mut self, tag: u64) -> Result<&mut Request, Error> {
        self.in_flight(tag).ok_or_else(|| {
            refuse!("a store access for request {tag}, which is not in flight");
            Error::NotFound
        })
    }
}

fn locate(
    extent: &mut Option<Extent>,
    offset: u64,
    length: u64,
) -> Result<(&mut Extent, usize), Error> {
    let start = extent.as_ref().and_then(|extent| extent.locate(offset, length));
    extent.as_mut().zip(start).ok_or_else(|| {
        refuse!("a store access of {length} bytes at {offset:#x}: out of the request's bounds");
        Error::OutOfBounds
    })
}
