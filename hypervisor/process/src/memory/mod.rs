//! A trusted process's address space: which ranges exist, and what stands behind them.

mod access;
mod pages;
mod shared;
mod tables;
mod twin;

pub use pages::{Access, Fault};
pub use shared::Shared;
pub use twin::FILE_AROUND;

use crate::heap;
use crate::prelude::*;
use crate::processor::{Context, Exit, Processor};
use alloc::collections::{BTreeMap, BTreeSet, LinkedList};
use postern_base::address::GuestPhysical;
use postern_base::frame::{Frame, PAGE_SIZE};
use tables::Tables;

pub const PAGE: u64 = PAGE_SIZE as u64;
/// The addresses that a process may map.
pub const USER: Range<u64> = 0x1_0000..(1 << 47) - PAGE;

/// Where a page's first contents come from.
#[derive(Clone)]
pub enum Backing {
    Zero,
    /// Whole pages of the bundle.
    Sealed(&'static [u8]),
    /// The twin's address space, where it maps a file. Each page is copied when the process first
    /// touches it, and can never be made executable.
    Copied,
    /// Pages that stay shared through `fork`.
    Shared {
        pages: Rc<Shared>,
        is_writable: bool,
    },
    /// As `Copied`, but the pages stay the compute VM's.
    Guest {
        is_writable: bool,
    },
    /// The compute VM's page from which the vDSO reads the time.
    Clock(GuestPhysical),
}

#[derive(Clone)]
pub struct Region {
    pub end: u64,
    /// `PROT_*` bits.
    pub protection: u32,
    pub backing: Backing,
    /// Where the backing's first byte would be mapped, modulo 2^64. Splitting leaves it as it is.
    pub origin: u64,
}

impl Region {
    pub fn zeros(end: u64, protection: u32) -> Self {
        Self { end, protection, backing: Backing::Zero, origin: 0 }
    }

    fn allows(&self, protection: u32) -> Result<()> {
        let forbidden = match &self.backing {
            Backing::Guest { is_writable: false } | Backing::Clock(_) => PROT_EXEC | PROT_WRITE,
            Backing::Guest { is_writable: true } | Backing::Copied => PROT_EXEC,
            Backing::Shared { is_writable: false, .. } => PROT_WRITE,
            Backing::Zero | Backing::Sealed(_) | Backing::Shared { .. } => 0,
        };
        require(protection & forbidden == 0, EACCES)
    }
}

pub struct Memory {
    /// By start address. They do not overlap.
    regions: BTreeMap<u64, Region>,
    /// Pages that the process has written. After `fork`, the next writer gets a copy.
    pages: BTreeMap<u64, Rc<Frame>>,
    tables: Tables,
    pub layout: Layout,
    processor: &'static dyn Processor,
    /// The spans in which `tables` map pages of the compute VM's files.
    borrowed: BTreeSet<u64>,
    /// The arguments of `madvise` by which the twin brings in the page that was last missed.
    pub wanted: Cell<Option<[u64; 3]>>,
    /// The arguments of `munmap` for the twin's mappings that no region uses any more.
    pub unused: LinkedList<[u64; 2]>,
}

/// Landmarks, chosen when the image is loaded.
#[derive(Clone, Default)]
pub struct Layout {
    /// From the start of the heap to the program break.
    pub heap: Range<u64>,
    /// New mappings go below this.
    pub mapping_top: u64,
    /// The dynamic loader.
    pub loader: Range<u64>,
    /// The first thread's stack, as far as it has grown.
    pub stack: Range<u64>,
    /// Where that stack holds the environment's strings, and the auxiliary vector.
    pub environment: Range<u64>,
    pub auxiliary: Range<u64>,
}

/// The pages that cover `length` bytes from the page boundary `start`.
pub fn page_range(start: u64, length: u64) -> Result<Range<u64>> {
    require(start % PAGE == 0, EINVAL)?;
    let end = start.checked_add(length).filter(|end| *end <= USER.end).ok_or(ENOMEM)?;
    Ok(start..end.next_multiple_of(PAGE))
}

/// Removes the entries of a range, in time that depends only on how many there are.
fn drain<T>(map: &mut BTreeMap<u64, T>, range: Range<u64>) -> impl Iterator<Item = (u64, T)> {
    core::iter::from_fn(move || {
        let key = *map.range(range.clone()).next()?.0;
        map.remove_entry(&key)
    })
}

impl Memory {
    pub fn new(processor: &'static dyn Processor) -> Result<Self> {
        let (regions, pages, layout, borrowed, wanted, unused) = Default::default();
        let tables = Tables::new(processor)?;
        Ok(Self { regions, pages, tables, layout, processor, borrowed, wanted, unused })
    }

    /// Runs a thread in this address space.
    pub fn run(&mut self, context: &mut Context) -> Exit {
        self.tables.run(context)
    }

    /// Must follow when pages that this process may have mapped are freed by another.
    pub fn clear_tables(&mut self) {
        self.tables.clear();
    }

    /// A copy for a child. From now on both sides fault before they write.
    pub fn fork(&mut self) -> Result<Self> {
        self.tables.clear();
        let (regions, pages) = (heap::clone_map(&self.regions)?, heap::clone_map(&self.pages)?);
        Ok(Self { regions, pages, layout: self.layout.clone(), ..Self::new(self.processor)? })
    }

    /// The region that holds `address`, and its start.
    pub fn region(&self, address: u64) -> Option<(u64, &Region)> {
        let (start, region) = self.regions.range(..=address).next_back()?;
        (address < region.end).then_some((*start, region))
    }

    pub fn regions(&self) -> &BTreeMap<u64, Region> {
        &self.regions
    }

    /// The first region that maps `file`, or the first that could write to it.
    pub fn mapping_of(&self, file: &Rc<Shared>, must_write: bool) -> Option<(u64, Region)> {
        let maps_it = |(_, it): &(_, &Region)| {
            let Backing::Shared { pages, is_writable } = &it.backing else { return false };
            Rc::ptr_eq(pages, file) && (*is_writable || !must_write)
        };
        self.regions.iter().find(maps_it).map(|(start, region)| (*start, region.clone()))
    }

    /// Moves the start of the first thread's stack down, if nothing is in the way.
    pub fn extend_stack(&mut self, start: u64) -> Option<()> {
        let old = Some(self.layout.stack.start)
            .filter(|old| start < *old && self.is_free(&(start..*old)))?;
        let region = self.regions.get(&old).filter(|it| matches!(it.backing, Backing::Zero))?;
        self.regions.insert(start, Region::zeros(region.end, region.protection));
        self.layout.stack.start = start;
        self.regions.remove(&old).map(drop)
    }

    /// The region that holds all of `range`.
    pub fn whole_region(&self, range: &Range<u64>) -> Result<&Region> {
        self.region(range.start).map(|(_, it)| it).filter(|it| range.end <= it.end).ok_or(EFAULT)
    }

    pub fn is_free(&self, range: &Range<u64>) -> bool {
        self.regions.range(..range.end).next_back().is_none_or(|(_, it)| it.end <= range.start)
    }

    pub fn is_mapped(&self, range: &Range<u64>) -> bool {
        let mut address = range.start;
        while let Some((_, region)) = self.region(address).filter(|_| address < range.end) {
            address = region.end;
        }
        address >= range.end
    }

    /// The highest free range of `length` bytes, a multiple of the page size.
    pub fn find_free(&self, length: u64) -> Result<Range<u64>> {
        self.find_free_below(self.layout.mapping_top, length)
    }

    pub fn find_free_below(&self, mut end: u64, length: u64) -> Result<Range<u64>> {
        for (start, region) in self.regions.range(..end).rev() {
            if end.saturating_sub(region.end) >= length {
                break;
            }
            end = *start;
        }
        Ok(end.checked_sub(length).filter(|start| *start >= USER.start).ok_or(ENOMEM)?..end)
    }

    /// Makes both ends of `range` boundaries between regions.
    fn split(&mut self, range: &Range<u64>) -> Result<()> {
        for address in [range.start, range.end] {
            let before = self.regions.range_mut(..address).next_back();
            if let Some((_, region)) = before.filter(|(_, region)| address < region.end) {
                frame::require_room()?;
                let upper = region.clone();
                region.end = address;
                self.regions.insert(address, upper);
            }
        }
        Ok(())
    }

    /// Replaces whatever lies from `start` to the region's end.
    pub fn map(&mut self, start: u64, region: Region) -> Result<()> {
        require(start >= USER.start, EPERM)?;
        require(start < region.end && region.end <= USER.end, ENOMEM)?;
        region.allows(region.protection)?;
        frame::require_room()?;
        self.unmap(start..region.end)?;
        let is_plain = |it: &Region| matches!(it.backing, Backing::Zero);
        let adjoins = |it: &Region| (it.end, it.protection) == (start, region.protection);
        match self.regions.range_mut(..start).next_back() {
            // Joining keeps a growing heap in one region.
            Some((_, it)) if adjoins(it) && is_plain(it) && is_plain(&region) => {
                it.end = region.end
            }
            _ => drop(self.regions.insert(start, region)),
        }
        Ok(())
    }

    pub fn unmap(&mut self, range: Range<u64>) -> Result<()> {
        self.split(&range)?;
        self.discard(range.clone());
        let regions = drain(&mut self.regions, range);
        self.unused.extend(regions.filter_map(|(start, it)| it.in_twin(start..it.end)));
        Ok(())
    }

    /// Forgets what the process wrote to private pages.
    pub fn discard(&mut self, range: Range<u64>) {
        self.tables.unmap(range.clone());
        drain(&mut self.pages, range).for_each(drop);
    }

    pub fn protect(&mut self, range: Range<u64>, protection: u32) -> Result<()> {
        require(self.is_mapped(&range), ENOMEM)?;
        self.split(&range)?;
        self.regions.range(range.clone()).try_for_each(|(_, it)| it.allows(protection))?;
        self.regions.range_mut(range.clone()).for_each(|(_, it)| it.protection = protection);
        self.tables.unmap(range);
        Ok(())
    }

    /// Moves `old`, which lies in one region, to `new`: free, no shorter, and maybe `old` extended.
    pub fn remap(&mut self, old: Range<u64>, new: Range<u64>) -> Result<()> {
        self.split(&old)?;
        let mut region = self.regions.remove(&old.start).ok_or(EFAULT)?;
        let distance = new.start.wrapping_sub(old.start);
        (region.end, region.origin) = (new.end, region.origin.wrapping_add(distance));
        self.regions.insert(new.start, region);
        if distance != 0 {
            self.tables.unmap(old.clone());
            loop {
                let Some((page, frame)) = drain(&mut self.pages, old.clone()).next() else { break };
                self.pages.insert(page.wrapping_add(distance), frame);
            }
        }
        Ok(())
    }

    /// Notes that the twin has moved its mapping of `range` to `address`. Another thread may have
    /// mapped something else there meanwhile, which the kernel must not shift.
    pub fn follow_twin(&mut self, range: Range<u64>, address: u64) -> Result<()> {
        self.whole_region(&range)?.in_twin(range.clone()).ok_or(EFAULT)?;
        self.split(&range)?;
        self.regions.get_mut(&range.start).ok_or(EFAULT)?.origin =
            range.start.wrapping_sub(address);
        Ok(())
    }

    /// The twin's address for `address`, if that lies in a shared mapping of the kernel's file.
    pub fn shared_in_twin(&self, address: u64) -> Option<u64> {
        let (_, region) = self.region(address)?;
        matches!(region.backing, Backing::Guest { .. }).then(|| address.wrapping_sub(region.origin))
    }

    /// What a futex at `address` is known by, in every process that shares it.
    pub fn futex_key(&self, address: u64) -> (usize, u64) {
        match self.region(address) {
            Some((_, Region { backing: Backing::Shared { pages, .. }, origin, .. })) => {
                (Rc::as_ptr(pages) as usize, address.wrapping_sub(*origin))
            }
            _ => (core::ptr::from_ref(self) as usize, address),
        }
    }
}
