//! One trusted thread, from both sides: what its program does, and what its twin answers.

use super::processor::Script;
use super::{Action, Machine, Ram};
use postern_abi::lane::{self, Header, Op, Request, Start, Stop};
use postern_abi::ring::Entry;
use postern_process::processor::{Context, Registers};
use std::cell::RefCell;
use std::mem::offset_of;
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// Where every twin has its lane.
const LANE: u64 = 0x7000_0000;

/// How `ThreadRun` came back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The program runs again, with this in RAX.
    Returns(i64),
    Asks(Request),
    /// There is no such thread.
    Gone,
}

impl Outcome {
    /// The request, which must be for `op`.
    #[track_caller]
    pub fn asks(self, op: Op) -> Request {
        match self {
            Self::Asks(request) if request.op == op as u32 => request,
            _ => panic!("expected {op:?}, found {self:?}"),
        }
    }
}

pub struct Thread<'a> {
    pub machine: &'a Machine,
    pub handle: u64,
    pub lane: Ram,
    script: RefCell<Script>,
}

impl<'a> Thread<'a> {
    pub(super) fn new(machine: &'a Machine, handle: u64, lane: Ram) -> Self {
        Self { machine, handle, lane, script: RefCell::default() }
    }

    /// `ThreadRun`.
    pub fn run(&self) -> Outcome {
        self.script.borrow_mut().is_idle = false;
        self.machine.core.0.borrow_mut().script = self.script.take();
        let stop = self.machine.system().run(self.handle, LANE);
        self.script.replace(std::mem::take(&mut self.machine.core.0.borrow_mut().script));
        assert_eq!(self.machine.core.0.borrow().xmm0, None, "the compute VM gets vector registers");
        self.script.borrow_mut().has_asked |= stop == Ok(Stop::Request);
        match stop {
            Ok(Stop::Interrupt) => Outcome::Returns(self.registers().rax as i64),
            Ok(Stop::Request) => Outcome::Asks(self.lane.get(offset_of!(Header, request))),
            Err(_) => Outcome::Gone,
        }
    }

    /// Whether the program ran out of things to do, and is not in a call.
    pub fn is_idle(&self) -> bool {
        self.script.borrow().is_idle
    }

    pub fn registers(&self) -> Registers {
        self.script.borrow().registers
    }

    /// The program does something.
    pub fn act(&self, action: Action) -> Outcome {
        let registers = self.registers();
        self.script.replace(Script { action: Some(action), registers, ..Script::default() });
        self.run()
    }

    /// The program makes a system call.
    pub fn begin(&self, number: u32, given: &[u64]) -> Outcome {
        let args = std::array::from_fn(|index| given.get(index).copied().unwrap_or(0));
        self.act(Action::Call(number, args))
    }

    /// The program makes a system call, and the twin gives these results to its requests.
    #[track_caller]
    pub fn call(&self, number: u32, args: &[u64], results: &[i64]) -> i64 {
        let mut outcome = self.begin(number, args);
        for result in results {
            assert!(matches!(outcome, Outcome::Asks(_)), "no request for {result}: {outcome:?}");
            outcome = self.answer(*result);
        }
        let Outcome::Returns(result) = outcome else { panic!("the call goes on: {outcome:?}") };
        result
    }

    pub fn change(&self, change: impl FnOnce(&mut Context) + 'static) {
        self.act(Action::Change(Box::new(change)));
    }

    /// The program touches its memory; `None` if that raises a signal.
    pub fn access(&self, action: Action) -> Option<Vec<u8>> {
        self.act(action);
        self.script.borrow_mut().accessed.take()
    }

    #[track_caller]
    pub fn load(&self, address: u64, length: usize) -> Vec<u8> {
        self.access(Action::Load(address, length)).expect("readable memory")
    }

    #[track_caller]
    pub fn get<T: FromBytes>(&self, address: u64) -> T {
        T::read_from_bytes(&self.load(address, size_of::<T>())).unwrap()
    }

    /// Returns the address.
    #[track_caller]
    pub fn put<T: IntoBytes + Immutable + ?Sized>(&self, address: u64, value: &T) -> u64 {
        self.access(Action::Store(address, value.as_bytes().into())).expect("writable memory");
        address
    }

    /// The twin reports a result.
    pub fn answer(&self, result: i64) -> Outcome {
        self.lane.put(offset_of!(Header, result), &result);
        self.run()
    }

    /// The twin reads from a pointer in a request.
    pub fn shown<T: FromBytes + IntoBytes>(&self, pointer: u64) -> T {
        self.lane.get(pointer.wrapping_sub(LANE) as usize)
    }

    /// The twin writes to a pointer in a request.
    pub fn show<T: IntoBytes + Immutable + ?Sized>(&self, pointer: u64, value: &T) {
        self.lane.put(pointer.wrapping_sub(LANE) as usize, value);
    }

    /// The client module submits the entry of a request to relay.
    pub fn forward(&self, request: &Request) {
        self.machine.link.compute.submit(&self.shown::<Entry>(request.args[1])).ok();
    }

    /// The twin says that it has caught a signal.
    pub fn catch(&self, signal: u64, info: [u64; 4]) {
        self.lane.put(offset_of!(Header, signal), &signal);
        self.lane.put(offset_of!(Header, signal_info), &info);
    }

    /// The twin prepares the first run of a new process.
    pub fn name_program(&self, path: &str, arguments: &[&str], environment: &[&str]) {
        let text = [&[path], arguments, environment, &[""]].concat().join("\0");
        let (argument_count, length) = (arguments.len() as u32, text.len() as u32);
        let start = Start { blocked: 0, ignored: 0, ids: [0; 4], argument_count, length };
        self.lane.put(lane::DATA_OFFSET, &[start.as_bytes(), text.as_bytes()].concat()[..]);
    }

    /// The program calls `clone`, and both twins are honest. Returns the child.
    pub fn spawn(&self, flags: u32) -> Thread<'a> {
        let request =
            self.begin(linux_raw_sys::general::__NR_clone, &[flags.into()]).asks(Op::Spawn);
        let (child, id) =
            (self.machine.attach(request.args[0]).unwrap(), self.machine.fresh_number());
        assert_eq!(
            (self.answer(id), child.answer(id)),
            (Outcome::Returns(id), Outcome::Returns(0))
        );
        child
    }
}
