//! The hypervisor's own table of a process's descriptors.
//!
//! The twin holds a real descriptor for each but the loader's. Only this table says which of them
//! stand for remote sockets or sealed files, so the kernel cannot make a local write a remote one.

use crate::calls::epoll::Watch;
use crate::calls::memory_file::MemoryFile;
use crate::heap;
use crate::net::Remote;
use crate::prelude::*;
use alloc::collections::BTreeMap;
use core::ops::RangeInclusive;
use postern_abi::bundle::Node;

/// The largest descriptor that the kernel may choose.
pub const MAX_DESCRIPTOR: u64 = (1 << 30) - 1;
/// Descriptors above it have no counterpart in the twin. The dynamic loader gets those: it only
/// reads, maps and closes them, and each trip to the twin would slow every start. So does a sealed
/// file for which the kernel has no number.
const UNBACKED: RangeInclusive<u32> = 1 << 30..=(1 << 30) + 1023;

#[derive(Clone)]
pub enum Description {
    /// The compute kernel's own. Descriptors that the table lacks are such too.
    Local,
    Sealed(Rc<OpenFile>),
    /// `/dev/random` or `/dev/urandom`.
    Random,
    Remote(Rc<Remote>),
    Memory(Rc<MemoryFile>),
}

impl Description {
    /// Opens an entry of the bundle. See [`OpenFile`].
    pub fn sealed(node: Node, flags: u32, is_real: bool) -> Self {
        let (position, unsealed_seen) = Default::default();
        Self::Sealed(Rc::new(OpenFile { node, flags, position, is_real, unsealed_seen }))
    }
}

/// An open file, folder or link of the bundle.
pub struct OpenFile {
    pub node: Node,
    /// As `open` was given them.
    pub flags: u32,
    /// In bytes, or for a folder in entries.
    pub position: Cell<u64>,
    /// Whether the twin has this folder open for reading, and not only as a placeholder.
    pub is_real: bool,
    /// How many unsealed entries the twin has read from it.
    pub unsealed_seen: Cell<u64>,
}

#[derive(Clone)]
struct Descriptor {
    description: Description,
    closes_on_exec: bool,
    /// Shared with its duplicates: see [`Descriptors::identity`].
    identity: u32,
    /// Whether `epoll` registrations may have to end with it.
    is_epoll: bool,
    /// Whether it is a Unix socket from `connect` or `accept`, and not one of a pair.
    is_named: bool,
    /// The `S_IFMT` bits of a local file, once the kernel has given them.
    file_type: Option<u32>,
}

pub struct Descriptors {
    table: BTreeMap<u32, Descriptor>,
    /// Each `epoll` registration, by [`watch_key`]. Programs keep pointers in its data, so the
    /// kernel gets the key in their place.
    pub watches: BTreeMap<u64, Watch>,
    /// Whether the kernel's registrations may be out of date.
    pub has_changed_watches: bool,
    last_identity: u32,
}

/// `epoll` is an identity.
fn watch_key(descriptor: u32, epoll: u32) -> u64 {
    (u64::from(descriptor) << 32) | u64::from(epoll)
}

/// Standard input, output and error, which the twin keeps open at every start. If the kernel could
/// hand out one of them for a socket, all that the program prints would go there.
const STANDARD: RangeInclusive<u32> = 0..=2;

impl Default for Descriptors {
    fn default() -> Self {
        let (table, watches) = Default::default();
        let mut this = Self { table, watches, has_changed_watches: false, last_identity: 0 };
        STANDARD.for_each(|number| this.replace(number.into(), Description::Local, false));
        this
    }
}

impl Descriptors {
    /// What a descriptor and its duplicates have in common. An inherited one has its number, and
    /// all others have the top bit set.
    pub fn identity(&self, descriptor: u64) -> u32 {
        self.table.get(&uint(descriptor)).map_or(uint(descriptor), |it| it.identity)
    }

    /// Marks a descriptor as a duplicate.
    pub fn set_identity(&mut self, descriptor: u64, identity: u32) {
        let is_named = self.table.values().any(|it| it.identity == identity && it.is_named);
        self.table
            .entry(uint(descriptor))
            .and_modify(|it| (it.identity, it.is_named) = (identity, is_named));
    }

    /// Notes that a Unix socket has its peer by a name.
    pub fn set_named(&mut self, descriptor: u64) {
        self.table.entry(uint(descriptor)).and_modify(|it| it.is_named = true);
    }

    pub fn is_named(&self, descriptor: u64) -> bool {
        self.table.get(&uint(descriptor)).is_some_and(|it| it.is_named)
    }

    /// The key for registering `descriptor` with `epoll`.
    pub fn key(&mut self, descriptor: u64, epoll: u64) -> u64 {
        self.table.entry(uint(epoll)).and_modify(|it| it.is_epoll = true);
        watch_key(uint(descriptor), self.identity(epoll))
    }

    /// A registration, if the `epoll` of this identity may report it.
    pub fn watch(&mut self, key: u64, epoll: u32) -> Option<&mut Watch> {
        self.watches.get_mut(&key).filter(|_| uint(key) == epoll)
    }

    /// Where the type of a descriptor's file is noted.
    pub fn file_type(&mut self, descriptor: u64) -> Option<&mut Option<u32>> {
        self.table.get_mut(&uint(descriptor)).map(|it| &mut it.file_type)
    }

    pub fn get(&self, descriptor: u64) -> Description {
        match self.table.get(&uint(descriptor)).map(|it| &it.description) {
            Some(Description::Memory(file)) if file.pages.is_published.get() => Description::Local,
            description => description.cloned().unwrap_or(Description::Local),
        }
    }

    /// Says what a descriptor that was recorded as local stands for.
    pub fn describe(&mut self, descriptor: u64, description: Description) {
        self.table.entry(uint(descriptor)).and_modify(|it| it.description = description);
    }

    /// The first memory file that `execve` would leave open.
    pub fn inheritable_memory(&self) -> Option<(u64, Rc<MemoryFile>)> {
        let kept = self.table.iter().filter(|(_, it)| !it.closes_on_exec);
        kept.map(|(number, _)| u64::from(*number)).find_map(|number| match self.get(number) {
            Description::Memory(file) => Some((number, file)),
            _ => None,
        })
    }

    /// Records a descriptor that the kernel has just chosen. It cannot be one that is open.
    pub fn add(&mut self, number: u64, description: Description, closes: bool) -> Result<u64> {
        if self.is_open(number) {
            return Err(forged(format_args!("descriptor {number}, which is in use")));
        }
        frame::require_room()?;
        self.replace(number, description, closes);
        Ok(number)
    }

    /// Records a descriptor that the process has inherited, so that nothing new can get its number.
    pub fn adopt(&mut self, number: u64, closes: bool) -> Result<()> {
        if !self.is_open(number) {
            self.add(uint(number).into(), Description::Local, closes)?;
            self.set_identity(number, uint(number));
        }
        Ok(())
    }

    pub fn is_open(&self, descriptor: u64) -> bool {
        self.table.contains_key(&uint(descriptor))
    }

    pub fn closes_on_exec(&self, descriptor: u64) -> bool {
        self.table.get(&uint(descriptor)).is_some_and(|it| it.closes_on_exec)
    }

    pub fn add_unbacked(&mut self, description: Description, closes: bool) -> Result<u64> {
        let mut numbers = UNBACKED;
        let number = numbers.find(|number| !self.table.contains_key(number));
        self.add(number.ok_or(EMFILE)?.into(), description, closes)
    }

    pub fn is_unbacked(&self, descriptor: u32) -> bool {
        UNBACKED.contains(&descriptor) && self.table.contains_key(&descriptor)
    }

    /// Records a descriptor that the process has chosen.
    pub fn replace(&mut self, number: u64, description: Description, closes_on_exec: bool) {
        self.remove(uint(number)..=uint(number));
        self.last_identity = self.last_identity.wrapping_add(1) | (1 << 31);
        let (identity, (is_epoll, is_named, file_type)) = (self.last_identity, Default::default());
        let descriptor =
            Descriptor { description, closes_on_exec, identity, is_epoll, is_named, file_type };
        self.table.insert(uint(number), descriptor);
    }

    pub fn remove(&mut self, range: RangeInclusive<u32>) {
        while let Some((&number, _)) = self.table.range(range.clone()).next() {
            let Some(epoll) = self.table.remove(&number).filter(|it| it.is_epoll) else { continue };
            match self.table.values_mut().find(|it| it.identity == epoll.identity) {
                Some(duplicate) => duplicate.is_epoll = true,
                None => self.watches.retain(|key, _| uint(*key) != epoll.identity),
            }
        }
        let keys = watch_key(*range.start(), 0)..=watch_key(*range.end(), u32::MAX);
        while let Some((&key, _)) = self.watches.range(keys.clone()).next() {
            self.watches.remove(&key);
        }
    }

    pub fn set_close_on_exec(&mut self, range: RangeInclusive<u32>, closes: bool) {
        self.table.range_mut(range).for_each(|(_, it)| it.closes_on_exec = closes);
    }

    pub fn fork(&self) -> Result<Self> {
        let (table, watches) = (heap::clone_map(&self.table)?, heap::clone_map(&self.watches)?);
        Ok(Self { table, watches, ..*self })
    }

    /// What the next program gets. A socket that `keeps` turns down is dead to it.
    pub fn exec(&self, keeps: impl Fn(&Remote) -> bool) -> Result<Self> {
        let mut table = heap::clone_map(&self.table)?;
        table.retain(|_, it| !it.closes_on_exec);
        for it in table.values_mut() {
            if matches!(&it.description, Description::Remote(socket) if !keeps(socket)) {
                it.description = Description::Local;
            }
        }
        let mut inherited = Self { last_identity: self.last_identity, ..Self::default() };
        inherited.table.extend(table);
        Ok(inherited)
    }
}
