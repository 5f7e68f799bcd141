//! Moves requests' bytes to and from the hypervisor's store, and answers them.

mod kept;
mod segments;
mod stream;

use crate::arrived::Arrived;
use crate::common::abi::hypercall::Hypercall;
use crate::common::abi::ring::{Entry, Envelope, MAX_PAYLOAD, Op, POCKETED, Span};
use crate::common::pages::Pages;
use crate::common::{errno, ring, sys};
use crate::departing::Departing;
use kept::Kept;
use kernel::page::PAGE_SIZE;
use kernel::prelude::*;

pub(crate) use segments::SOL_UDP;

/// The longest span of a request.
pub(crate) const MAX_SPAN: usize = core::mem::size_of::<Envelope>() + MAX_PAYLOAD as usize;

pub(crate) struct Store {
    input: Pages,
    /// The unanswered request whose bytes `input` holds, so that a partly sent `Write` is seldom
    /// fetched twice.
    fetched: Option<u64>,
    /// The same for a large `Write`.
    departing: Option<Departing>,
    /// Large `Write`s that were fetched along with an earlier one.
    ahead: [Option<Departing>; stream::AHEAD],
    kept: Kept,
    output: Pages,
    arrived: Arrived,
    /// The answer to a small `Write`. Nobody waits for it, so it rides with the next one.
    deferred: Option<Entry>,
    /// Whether the last `Read` was so small that a `Write` may well follow at once, and none has.
    pub(crate) expects_reply: bool,
    #[cfg(faults)]
    pub(crate) last_answered: u64,
}

impl Store {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self {
            input: Pages::new(MAX_SPAN)?,
            fetched: None,
            departing: None,
            ahead: Default::default(),
            kept: Kept::new()?,
            output: Pages::new(MAX_SPAN)?,
            arrived: Arrived::new()?,
            deferred: None,
            expects_reply: false,
            #[cfg(faults)]
            last_answered: 0,
        })
    }

    /// The next request. An input that came in its pocket is at hand until another is fetched.
    pub(crate) fn next_request(&mut self) -> Option<Entry> {
        let request = ring::take(self.input.bytes().first_chunk_mut())?;
        if request.args[POCKETED] != 0 {
            self.fetched = Some(request.tag);
        }
        Some(request)
    }

    /// Holds on to the input of the last request, if that came in its pocket.
    pub(crate) fn keep_input(&mut self, request: &Entry) {
        if self.fetched == Some(request.tag) {
            self.kept.insert(request.tag, &self.input.bytes()[..request.input.length as usize]);
        }
    }

    /// A request's input.
    pub(crate) fn input(&mut self, request: &Entry) -> Result<&[u8]> {
        let length = request.input.length as usize;
        if length > MAX_SPAN {
            return Err(errno(sys::EMSGSIZE));
        }
        if length != 0 && self.fetched != Some(request.tag) && self.kept.get(request.tag).is_none()
        {
            self.fetched = None;
            self.submit_deferred();
            copy(Hypercall::StoreRead, request.tag, request.input, &mut self.input)?;
            self.fetched = Some(request.tag);
        }
        Ok(self.kept.get(request.tag).unwrap_or(&self.input.bytes()[..length]))
    }

    fn submit_deferred(&mut self) {
        self.deferred.take().inspect(ring::submit);
    }

    /// Room for a request's output, which [`Self::answer`] passes on.
    pub(crate) fn output(&mut self, request: &Entry) -> &mut [u8] {
        &mut self.output.bytes()[..MAX_SPAN.min(request.output.length as usize)]
    }

    /// Makes a few bytes the output, and returns their length.
    pub(crate) fn stage(&mut self, bytes: &[u8]) -> usize {
        self.output.bytes()[..bytes.len()].copy_from_slice(bytes);
        bytes.len()
    }

    /// Answers a request, with as much of the first `output` bytes as it has room for.
    pub(crate) fn answer(
        &mut self,
        request: &Entry,
        ready: u16,
        result: Result<usize>,
        output: usize,
    ) {
        let Entry { socket, tag, .. } = *request;
        self.fetched.take_if(|fetched| *fetched == tag);
        self.departing.take_if(|departing| departing.tag == tag);
        self.take_ahead(tag);
        self.kept.remove(tag);
        self.submit_deferred();
        #[cfg(faults)]
        {
            self.last_answered = tag;
        }
        let result = result.map_or_else(|error| error.to_errno().into(), |count| count as i64);
        #[cfg(faults)]
        let result = crate::faults::lie(request, result, &mut self.output);
        let done = Entry { op: Op::Done as u16, ready, socket, tag, result, ..Entry::default() };
        if request.op == Op::Write as u16 && (1..=PAGE_SIZE as i64).contains(&result) {
            self.deferred = Some(done);
            return;
        }
        let length = output.min(self.output(request).len());
        // The answer goes first, so that the copy's kick carries it.
        if !ring::submit_with(&done, &self.output.bytes()[..length]) && length != 0 {
            let span = Span { length: length as u32, ..request.output };
            // It fails only if the request is gone, and then nobody wants the bytes.
            let _ = copy(Hypercall::StoreWrite, tag, span, &mut self.output);
        }
        #[cfg(faults)]
        crate::faults::repeat(request);
    }
}

/// Makes a `StoreRead` or a `StoreWrite` at the start of `buffer`.
pub(crate) fn copy(call: Hypercall, tag: u64, span: Span, buffer: &mut Pages) -> Result {
    if span.length as usize > buffer.bytes().len() {
        return Err(EINVAL);
    }
    let args = [tag, span.offset.into(), span.length.into(), buffer.address()];
    // SAFETY: the buffer is ours, and long enough.
    unsafe { ring::hypercall(call, args) }.map(drop).map_err(|_| EFAULT)
}
