//! What the threads of a trusted process share.

use crate::calls::signal::Actions;
use crate::calls::signal_info::Values;
use crate::calls::view::Place;
use crate::descriptors::Descriptors;
use crate::prelude::*;
use crate::system::System;
use alloc::sync::Arc;
use core::cell::OnceCell;
use postern_abi::bundle::{self, Bundle};
use postern_config::Trust;
use postern_relay::Store;

/// A sealed program that the command line trusts.
pub struct Program {
    pub sealed: &'static bundle::Program,
    pub real_path: &'static [u8],
    pub trust: Trust,
    /// The place of the first `trust=` path that names it.
    pub number: u16,
}

impl Program {
    /// `None` unless some `trust=` names the program, by any of its paths.
    pub fn new(
        bundle: &Bundle<'static>,
        sealed: &'static bundle::Program,
        trust: &[Trust],
    ) -> Option<Self> {
        let names_it = |it: &Trust| bundle.program(it.path.as_bytes()) == Some(sealed);
        let number = bounded(trust.iter().position(names_it)?);
        let mut named = trust.iter().filter(|it| names_it(it));
        let mut trust = named.next()?.clone();
        named.for_each(|other| trust.policy.merge(&other.policy));
        Some(Self { sealed, real_path: bundle.text(sealed.real_path), trust, number })
    }
}

pub struct Process {
    /// Set when the image is loaded, before the first instruction.
    pub program: OnceCell<&'static Program>,
    /// Shared with a child of `vfork` until that ends.
    pub memory: Rc<RefCell<Memory>>,
    pub descriptors: RefCell<Descriptors>,
    /// The working directory, unless only the kernel knows it.
    pub folder: Cell<Option<Place>>,
    pub actions: RefCell<Actions>,
    pub signal_values: RefCell<Values>,
    pub store: Arc<Store>,
    /// The kernel's number for it, as first reported.
    pub id: Cell<u32>,
    /// The ID of the process that it was forked from, or 0.
    pub parent: u32,
    /// Shared by the trusted processes that descend from one start, by `fork` and `execve`.
    pub family: Cell<u64>,
    /// Real and effective user and group when the first program started, for the auxiliary vector.
    pub credentials: Cell<[u32; 4]>,
}

impl Process {
    pub fn empty(system: &'static System) -> Result<Rc<Self>> {
        Ok(Rc::new(Self {
            program: OnceCell::new(),
            memory: Rc::new(RefCell::new(Memory::new(&*system.processor)?)),
            descriptors: RefCell::default(),
            folder: Cell::new(None),
            actions: RefCell::new(Actions::new_zeroed()),
            signal_values: RefCell::default(),
            store: Arc::default(),
            id: Cell::new(0),
            parent: 0,
            family: system.processor.random().into(),
            credentials: Cell::default(),
        }))
    }

    /// A copy of this process that lives in `memory`.
    pub fn fork(&self, memory: Rc<RefCell<Memory>>) -> Result<Rc<Self>> {
        Ok(Rc::new(Self {
            program: self.program.clone(),
            memory,
            descriptors: RefCell::new(self.descriptors.borrow().fork()?),
            folder: self.folder.clone(),
            actions: self.actions.clone(),
            signal_values: RefCell::default(),
            store: Arc::default(),
            id: Cell::new(0),
            parent: self.id.get(),
            family: self.family.clone(),
            credentials: self.credentials.clone(),
        }))
    }
}
