//! Programs, twins and the comm VM, taking steps in any order.
//!
//! Beside the rig's own checks and those of `comm`: a page that no call names keeps its bytes, and
//! only the program changes the registers that a call must preserve.

use super::comm::Comm;
use super::input::Input;
use super::program::{self, DATAGRAM, DESCRIPTORS, PEER, RULES, STREAM};
use crate::rig::bundle::{self, OTHER, PINNED, PLAIN};
use crate::rig::{Action, Link, Machine, Outcome, SECRET, Thread, entry, failure, pool};
use linux_raw_sys::general::*;
use postern_abi::lane::{self, NEW_PROCESS, Op, Request};
use postern_abi::ring::{self, Entry};
use postern_base::address::GuestPhysical;
use postern_base::errno::{EAGAIN, EINTR};
use postern_base::frame::PAGE_SIZE;
use postern_config::Config;
use std::mem::offset_of;
use zerocopy::IntoBytes;

/// No input can name it: see `Input::byte`.
const VAULT: u64 = 0x20a7_a7a7_0000;
const PRESERVED: u64 = 0x1234_5678_9abc_def0;
pub const MAX_TWINS: usize = 8;
/// Few enough that a huge mapping runs out of memory quickly.
const PAGES: usize = 400;

#[derive(Clone, Copy)]
pub enum Step {
    /// A program makes a system call, a call on a socket, or an access.
    Call,
    Network,
    Touch,
    /// A twin starts a process, answers its request, writes to its lane, or catches a signal.
    Start,
    Twin,
    Lane,
    Signal,
    /// The comm VM answers a request.
    Comm,
    /// It offers answers to a thread that spins.
    Offer,
    /// Either kernel forges a ring entry or an index, or makes any hypercall.
    Entry,
    Hypercall,
    /// Pages run short, or the comm VM stops.
    Scarcity,
    /// The heap is full from here on, and the rest of the input chooses among these steps.
    FullHeap(&'static [Step]),
}

pub struct Twin<'a> {
    pub thread: Thread<'a>,
    pub last: Outcome,
    /// Its program has set the preserved registers, and not loaded them from a frame since.
    is_marked: bool,
}

pub struct World<'a> {
    pub machine: &'a Machine,
    pub input: Input<'a>,
    pub twins: Vec<Twin<'a>>,
    current: usize,
    pub comm: Comm,
    returns: usize,
    offers_taken: usize,
}

/// How far a play got.
pub struct Depth {
    /// How often a program ran on after a request to its twin.
    pub returns: usize,
    /// How often a spinning thread got bytes.
    pub offers_taken: usize,
}

impl<'a> World<'a> {
    pub fn play(bytes: &[u8], is_running: bool, steps: &[Step]) -> Depth {
        let mut input = Input::new(bytes);
        let line = format!("trust={PLAIN}@{RULES} trust={OTHER}@{RULES} trust={PINNED}@{RULES}");
        let link = Link::unregistered(input.pick(&[16, 1, 2]));
        let pages = if input.one_in(2) { bundle::with_view() } else { bundle::sample() };
        let machine = &Machine::with(pages, &Config::parse(&line).unwrap().trust, link);
        let (twins, comm) = Default::default();
        let mut world =
            World { machine, input, twins, current: 0, comm, returns: 0, offers_taken: 0 };
        pool::set_limit(PAGES);
        if is_running {
            world.set_up();
        }
        while !world.input.bytes.is_empty() {
            let step = world.input.pick(steps);
            world.take(step);
        }
        for Twin { thread, .. } in world.twins.iter().filter(|it| it.thread.is_idle()) {
            // A huge mapping may have replaced the page.
            let found = thread.access(Action::Load(VAULT, SECRET.len()));
            assert!(found.is_none_or(|it| it == SECRET || it == [0; 8]), "private bytes changed");
        }
        Depth { returns: world.returns, offers_taken: world.offers_taken }
    }

    /// Starts a program with a secret, a connected stream and a datagram socket.
    fn set_up(&mut self) {
        let link = &self.machine.link;
        link.compute.register().and(link.comm.register()).unwrap();
        self.machine.system().set_clock_page(GuestPhysical(0));
        let thread = self.machine.plain();
        thread.act(program::prepare());
        let flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED;
        thread.call(__NR_mmap, &[VAULT, 1, (PROT_READ | PROT_WRITE).into(), flags.into()], &[]);
        thread.put(VAULT, &SECRET);
        thread.change(|it| (it.registers.rbx, it.registers.r15) = (PRESERVED, PRESERVED));
        for (number, args, result) in [
            (__NR_socket, [2, 1, 0], STREAM),
            (__NR_socket, [2, 2, 0], DATAGRAM),
            (__NR_connect, [STREAM, PEER, 16], 0),
        ] {
            let Outcome::Asks(request) = thread.begin(number, &args) else { panic!("no request") };
            thread.forward(&request);
            self.comm.listen(link);
            link.answer(&self.comm.open.pop().unwrap(), 0);
            assert_eq!(thread.answer(result as i64), Outcome::Returns(result as i64));
        }
        self.twins.push(Twin { thread, last: Outcome::Returns(0), is_marked: true });
    }

    fn take(&mut self, step: Step) {
        let link = &self.machine.link;
        if self.input.one_in(4) {
            self.current = self.input.below(MAX_TWINS);
        }
        // Now and then the guests leave their rings to fill up.
        if !self.input.one_in(8) {
            link.compute.take();
            self.comm.listen(link);
        }
        match step {
            Step::Start => self.start(),
            Step::Comm => self.comm.answer(link, &mut self.input),
            Step::Offer => self.offer(),
            Step::FullHeap(steps) if self.input.one_in(4) => self.fill_heap(steps),
            Step::FullHeap(_) => {}
            Step::Entry => self.forge_entry(),
            Step::Hypercall => self.hypercall(),
            Step::Scarcity => match self.input.below(64) {
                63 => link.relay().lose_comm(),
                56.. => pool::set_limit(pool::used() + self.input.below(8)),
                _ => pool::set_limit(PAGES),
            },
            _ => self.step_thread(step),
        }
    }

    fn adopt(&mut self, handle: u64) -> Option<&mut Twin<'a>> {
        let has_room = self.twins.len() < MAX_TWINS;
        let thread = has_room.then(|| self.machine.attach(handle))?.ok()?;
        self.enlist(thread)
    }

    /// Takes on a thread that has just been attached, or ends it if there are too many.
    pub fn enlist(&mut self, thread: Thread<'a>) -> Option<&mut Twin<'a>> {
        if self.twins.len() == MAX_TWINS {
            return self.machine.system().end(thread.handle).ok().and(None);
        }
        assert!(self.twins.iter().all(|it| it.thread.handle != thread.handle), "attached twice");
        let id = self.input.instead_of(self.machine.fresh_number() as u64);
        thread.lane.put(offset_of!(lane::Header, result), &id);
        self.twins.push(Twin { thread, last: Outcome::Returns(0), is_marked: false });
        self.twins.last_mut()
    }

    fn start(&mut self) {
        let path = self.input.pick(&[PLAIN, PINNED, OTHER, "/bin/none"]);
        let arguments = &["name", "--safe", ""][..self.input.below(4)];
        let edit = self.input.one_in(4).then(|| (self.input.below(64), self.input.byte()));
        let Some(twin) = self.adopt(NEW_PROCESS) else { return };
        twin.thread.name_program(path, arguments, &["A=b", "LD_PRELOAD=c"]);
        edit.inspect(|(offset, byte)| twin.thread.lane.put(lane::DATA_OFFSET + offset, byte));
        twin.last = twin.thread.act(program::prepare());
    }

    fn step_thread(&mut self, step: Step) {
        self.twins.retain(|it| it.last != Outcome::Gone);
        let Some(index) = self.current.checked_rem(self.twins.len()) else { return };
        let (Twin { thread, last, is_marked }, input) = (&mut self.twins[index], &mut self.input);
        let outcome = match (step, *last) {
            (Step::Signal, _) => {
                let signal = input.pick(&[SIGUSR1, SIGSEGV]).into();
                return thread.catch(input.instead_of(signal), [signal, input.number(), 0, 0]);
            }
            (_, Outcome::Asks(request)) if request.number == __NR_madvise && input.one_in(2) => {
                let usual = (input.below(12) as u64 * PAGE_SIZE as u64)
                    | input.pick(&[entry::READ, entry::WRITE]);
                self.machine.set_twin_entry(request.args[0], input.instead_of(usual));
                thread.answer(0)
            }
            (Step::Lane, Outcome::Asks(request)) => {
                let pointer = input.pick(&request.args).wrapping_add(input.below(16) as u64 * 4);
                return thread.show(pointer, &input.number().as_bytes()[..input.pick(&[4, 8])]);
            }
            (_, Outcome::Asks(request)) => {
                let outcome = self.serve(index, &request);
                self.returns += usize::from(matches!(outcome, Outcome::Returns(_)));
                outcome
            }
            (Step::Network, _) => thread.act(Self::watch(program::network_call(input), is_marked)),
            (Step::Call, _) => thread.act(Self::watch(program::any_call(input), is_marked)),
            (Step::Touch, _) => thread.act(program::touch(input, thread)),
            _ => thread.run(),
        };
        let twin = &mut self.twins[index];
        twin.last = outcome;
        if twin.is_marked && twin.thread.is_idle() {
            let registers = twin.thread.registers();
            assert_eq!([registers.rbx, registers.r15], [PRESERVED; 2], "a register changed");
        }
    }

    fn watch(action: Action, is_marked: &mut bool) -> Action {
        *is_marked &= !matches!(action, Action::Call(linux_raw_sys::general::__NR_rt_sigreturn, _));
        action
    }

    /// A twin does what it is asked, mostly, and then reports anything.
    fn serve(&mut self, index: usize, request: &Request) -> Outcome {
        let (link, op) = (&self.machine.link, Op::from_raw(request.op));
        let descriptor = self.input.below(DESCRIPTORS) as u64;
        let usual = match op {
            _ if self.input.one_in(8) => {
                self.input.pick(&[lane::RESTART, failure(EINTR), failure(EAGAIN)]) as u64
            }
            Some(Op::Relay | Op::RelayOpen) => {
                self.twins[index].thread.forward(request);
                self.comm.listen(link);
                if !self.input.one_in(8) {
                    self.comm.answer(link, &mut self.input);
                }
                descriptor
            }
            Some(Op::Spawn | Op::Exec) => {
                let runs_first = self.input.one_in(2);
                let child = self.adopt(request.args[0]);
                if let Some(child) = child.filter(|_| runs_first) {
                    child.last = child.thread.run();
                }
                self.machine.fresh_number() as u64
            }
            _ => self.input.pick(&[
                0,
                0,
                1,
                descriptor,
                descriptor + self.input.round,
                request.args[2],
            ]),
        };
        self.twins[index].thread.answer(self.input.instead_of(usual) as i64)
    }

    fn forge_entry(&mut self) {
        let (link, input) = (&self.machine.link, &mut self.input);
        let is_comm = input.one_in(2);
        let guest = if is_comm { &link.comm } else { &link.compute };
        if input.one_in(8) {
            self.comm.is_confused |= is_comm;
            let offset = input.below(size_of::<ring::Header>() / 4) * 4;
            guest.ram.put(offset, &(input.number() as u32));
            guest.kick().ok();
            return;
        }
        let saved = self.twins.iter().find_map(|it| match it.last {
            Outcome::Asks(request) if !is_comm => Some(it.thread.shown(request.args[1])),
            _ => None,
        });
        let mut entry: Entry = saved.or(self.comm.open.last().copied()).unwrap_or_default();
        if is_comm {
            entry.op = input.pick(&[ring::Op::Done, ring::Op::Event]) as u16;
            (entry.ready, entry.result) = (input.below(32) as u16, input.number() as i64);
        }
        for _ in 0..input.below(3) {
            let offset = input.below(size_of::<Entry>() / 4) * 4;
            entry.as_mut_bytes()[offset..][..4].copy_from_slice(&input.number().as_bytes()[..4]);
        }
        guest.submit(&entry).ok();
    }

    /// The program asks over its stream, and spins while the comm VM offers what it likes.
    fn offer(&mut self) {
        let link = &self.machine.link;
        let Some(twin) = self.twins.first_mut().filter(|it| it.thread.is_idle()) else { return };
        twin.last = twin.thread.begin(__NR_write, &[STREAM, PEER, 1]);
        if !twin.thread.is_idle() {
            return;
        }
        self.comm.listen(link);
        for _ in 0..self.input.below(4).min(link.comm.capacity as usize) {
            if let Some(answer) = self.comm.prepare_answer(link, &mut self.input) {
                link.comm.offer(&answer);
            }
        }
        if self.input.one_in(8) {
            let tail = link.comm.ram.get::<ring::Header>(0).offer_tail;
            let forged = self.input.pick(&[tail.wrapping_add(1), tail.wrapping_sub(1), 1 << 31]);
            link.comm.ram.put(offset_of!(ring::Header, offer_tail), &forged);
        }
        let spins = self.machine.spins();
        twin.last = twin.thread.begin(__NR_read, &[STREAM, program::BUFFER, 9000]);
        self.offers_taken +=
            usize::from(self.machine.spins() > spins && matches!(twin.last, Outcome::Returns(1..)));
        link.comm.kick().ok();
    }

    /// With the heap full, the rest of the input is played over and over. Whatever it adds to the
    /// heap must come to an end: the hypervisor has only a reserve left.
    fn fill_heap(&mut self, steps: &[Step]) {
        const ROUNDS: u64 = 24;
        const LONGEST: usize = 64;
        let rest = std::mem::take(&mut self.input.bytes);
        pool::set_limit(0);
        let sizes = [0, 1, 2, 3].map(|period| {
            for round in period * ROUNDS..(period + 1) * ROUNDS {
                self.input = Input { bytes: &rest[..rest.len().min(LONGEST)], round };
                while !self.input.bytes.is_empty() {
                    let step = self.input.pick(steps);
                    self.take(step);
                }
                // Guests that fall behind are held to other limits, which the relay's tests check.
                self.machine.link.compute.take();
                self.comm.listen(&self.machine.link);
                self.comm
                    .open
                    .iter()
                    .for_each(|request| self.machine.link.answer(request, failure(EAGAIN)));
                self.comm.open.clear();
            }
            pool::object_bytes()
        });
        assert!(!sizes.is_sorted_by(|a, b| a < b), "a full heap keeps growing: {sizes:?}");
        pool::set_limit(PAGES);
    }
}
