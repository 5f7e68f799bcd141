//! Either VM makes a hypercall that would work, with its number, its privilege level or any
//! argument replaced.

use super::world::{MAX_TWINS, Twin, World};
use crate::rig::{LANES, MEMORY, Outcome, SCRATCH};
use postern_abi::hypercall::{Error, Hypercall, Hypercall::*, MAX_PIECES};
use postern_abi::lane::{self, NEW_PROCESS};
use postern_abi::ring::{Entry, Span};
use postern_hypercall::Call;
use postern_relay::Side::{self, Comm, Compute};

/// Where the comm VM keeps a list of pieces.
const LIST: u64 = LANES;
const VECTOR: u64 = 0xf0;

/// Who may make a call, by `docs/abi.md`.
pub fn is_allowed(kind: Hypercall, side: Side, cpl: u8) -> bool {
    match kind {
        Version => true,
        ThreadRun | Counter => side == Compute,
        RingRegister | RingKick => cpl == 0,
        ProgramPath | ThreadAttach | ThreadEnd | Status => (side, cpl) == (Compute, 0),
        StoreRead | StoreWrite | StoreReadList | StoreWriteList | LinkReport | PocketsRegister => {
            (side, cpl) == (Comm, 0)
        }
    }
}

impl World<'_> {
    pub(super) fn hypercall(&mut self) {
        let (link, kind) = (&self.machine.link, self.input.pick(Hypercall::ALL));
        let sides = if is_allowed(kind, Comm, 0) {
            [Comm, Comm, Compute]
        } else {
            [Compute, Compute, Comm]
        };
        let (side, cpl) = (self.input.pick(&sides), self.input.pick(&[0, 0, 0, 3]));
        let request = self.comm.open.last().copied().unwrap_or_default();
        let span =
            if matches!(kind, StoreRead | StoreReadList) { request.input } else { request.output };
        let (tag, offset, mut length) = (request.tag, span.offset.into(), span.length.into());
        let usual = match kind {
            RingRegister => [0, link.guest(side).capacity.into(), VECTOR, 0],
            StoreRead | StoreWrite => [tag, offset, length, SCRATCH],
            StoreReadList | StoreWriteList => [tag, offset, self.list_pieces(&mut length), LIST],
            ProgramPath => [self.input.below(4) as u64, SCRATCH, 0, 0],
            // Two threads may be given one lane.
            ThreadAttach => [
                self.pick_handle(),
                LANES + (self.input.below(MAX_TWINS) * lane::SIZE) as u64,
                0,
                0,
            ],
            ThreadRun | ThreadEnd => [self.pick_handle(), 0, 0, 0],
            _ => [0, 0, SCRATCH, 0],
        };
        let args = usual.map(|it| {
            if self.input.one_in(32) {
                MEMORY - self.input.number() % MEMORY
            } else {
                self.input.instead_of(it)
            }
        });
        let number = self.input.instead_of(kind as u64);
        let result = self.machine.hypercall(Call { side, cpl, number, args });

        let decoded = Hypercall::from_raw(number).filter(|it| is_allowed(*it, side, cpl));
        assert_eq!(result == Err(Error::Denied), decoded.is_none(), "{number:#x} from {side:?}");
        if side == Comm && decoded.is_some() {
            // It may have had its own ring written to, or a new ring may have stale indices.
            let is_stale = decoded == Some(RingRegister) && !self.comm.open.is_empty();
            // The rig keeps its pockets apart from the VM's memory.
            let has_moved = decoded == Some(PocketsRegister) && result.is_ok();
            self.comm.is_confused |= is_stale
                || has_moved
                || decoded != Some(kind)
                || args != usual && may_confuse(kind, args);
        }
        match (decoded.filter(|it| *it == kind), result) {
            (Some(StoreRead | StoreWrite), Ok(_)) => self.check_span(&request, span, args),
            (Some(StoreReadList | StoreWriteList), Ok(_)) if args[2..] == usual[2..] => {
                self.check_span(&request, span, [args[0], args[1], length, 0]);
            }
            (Some(ProgramPath), Ok(_)) => assert!(args[0] < 3, "a program too many"),
            (Some(ThreadAttach), Ok(handle)) => {
                let lane = link.compute.memory.part(args[1] as usize, lane::SIZE).unwrap();
                self.enlist(self.machine.thread(handle, lane));
            }
            _ => {}
        }
    }

    fn check_span(&self, request: &Entry, span: Span, [tag, offset, length, _]: [u64; 4]) {
        let (start, end) =
            (u64::from(span.offset), u64::from(span.offset) + u64::from(span.length));
        let is_inside = offset >= start && offset + length <= end;
        assert!(is_inside || tag != request.tag || self.comm.is_confused, "out of bounds");
    }

    /// Lists pieces of about `length` bytes in all, and sets that to their sum. Returns how many.
    fn list_pieces(&mut self, length: &mut u64) -> u64 {
        let count = self.input.pick(&[1, 2, 7, MAX_PIECES, MAX_PIECES + 1]);
        let size = *length / count as u64;
        let mut pieces: Vec<_> =
            (0..count as u64).rev().map(|it| [SCRATCH + it * size, size]).collect();
        let odd = self.input.below(count);
        pieces[odd] = pieces[odd].map(|it| self.input.instead_of(it));
        self.comm.is_confused |= pieces[odd][0] < SCRATCH;
        *length = pieces.iter().fold(0, |sum, piece| piece[1].wrapping_add(sum));
        self.machine.link.comm.memory.put(LIST as usize, &pieces[..]);
        count as u64
    }

    /// A twin's handle, or that of a thread which it was asked to start.
    fn pick_handle(&mut self) -> u64 {
        match self.twins.get(self.input.below(MAX_TWINS)) {
            Some(Twin { last: Outcome::Asks(request), .. }) if self.input.one_in(2) => {
                request.args[0]
            }
            twin => twin.map_or(NEW_PROCESS, |it| it.thread.handle),
        }
    }
}

/// Whether a call with these unusual arguments may leave the comm VM's ring other than it expects.
fn may_confuse(kind: Hypercall, [.., address]: [u64; 4]) -> bool {
    matches!(kind, RingRegister | StoreReadList) || kind == StoreRead && address < SCRATCH
}
