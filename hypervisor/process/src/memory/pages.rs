//! Finds or makes the page behind an address, for the processor and for the hypervisor alike.

use super::twin::FILE_AROUND;
use crate::prelude::*;
use postern_base::address::{HostPhysical, Virtual};
use postern_base::frame::{PAGE_SIZE, Page};

/// A fault is slow, so it also maps the neighbours that exist within this aligned span...
const MAP_AROUND: u64 = 128 * PAGE;
/// ...and, where the process is writing, makes new ones within this one.
const WRITE_AROUND: u64 = 8 * PAGE;

pub static ZEROS: Page = Page([0; PAGE_SIZE]);

/// A use of memory. Its number has the `PROT_*` bits of which any one allows it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Read = (PROT_READ | PROT_WRITE | PROT_EXEC) as isize,
    Write = PROT_WRITE as isize,
    Execute = PROT_EXEC as isize,
    /// The hypervisor fills a page, whatever its protection.
    Fill = 0,
}

impl Access {
    pub fn of_page_fault(error_code: u32) -> Self {
        const WRITE: u32 = 1 << 1;
        const FETCH: u32 = 1 << 4;
        match error_code {
            _ if error_code & WRITE != 0 => Self::Write,
            _ if error_code & FETCH != 0 => Self::Execute,
            _ => Self::Read,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Unmapped,
    Forbidden,
    /// Beyond the end of a mapped file.
    PastEnd,
    /// A page of a file that the twin has yet to bring in, if the file has it.
    Absent,
    NoMemory,
}

impl From<Fault> for Errno {
    fn from(fault: Fault) -> Self {
        if fault == Fault::NoMemory { ENOMEM } else { EFAULT }
    }
}

impl Region {
    /// What a private page holds until it is written, unless it must be copied.
    fn original(&self, page: u64) -> Result<&'static [u8], Fault> {
        let bytes = match self.backing {
            Backing::Sealed(bytes) => bytes,
            Backing::Copied => return Err(Fault::Absent),
            _ => return Ok(&ZEROS.0),
        };
        let offset = to_usize(page.wrapping_sub(self.origin));
        frame::after(bytes, offset).get(..PAGE_SIZE).ok_or(Fault::PastEnd)
    }
}

fn around(page: u64, span: u64, within: &Range<u64>) -> impl Iterator<Item = u64> + use<> {
    let start = page - page % span;
    (start.max(within.start)..(start + span).min(within.end)).step_by(PAGE_SIZE)
}

impl Memory {
    fn check(&self, page: u64, access: Access) -> Result<(u64, Region), Fault> {
        let (start, region) = self.region(page).ok_or(Fault::Unmapped)?;
        let is_allowed = access == Access::Fill || region.protection & access as u32 != 0;
        is_allowed.then(|| (start, region.clone())).ok_or(Fault::Forbidden)
    }

    /// How many of `length` bytes from `address` on come before the first that forbids `access`.
    pub fn reach(&self, address: u64, length: usize, access: Access) -> usize {
        let mut end = address;
        while end - address < length as u64 {
            let Ok((_, region)) = self.check(end, access) else { break };
            end = region.end;
        }
        length.min(to_usize(end - address))
    }

    pub(super) fn read_page<T>(
        &self,
        page: u64,
        access: Access,
        action: impl FnOnce(&[u8]) -> T,
    ) -> Result<T, Fault> {
        let (_, region) = self.check(page, access)?;
        Ok(match (&region.backing, self.pages.get(&page)) {
            (Backing::Shared { pages, .. }, _) => {
                pages.read(page.wrapping_sub(region.origin), action)?
            }
            (Backing::Guest { .. } | Backing::Clock(_) | Backing::Copied, None) => {
                action(&self.demand(&region, page, false)?.window.get::<[u8; PAGE_SIZE]>(0))
            }
            (_, Some(frame)) => action(&frame.0),
            (_, None) => action(region.original(page)?),
        })
    }

    pub(super) fn write_page<T>(
        &mut self,
        page: u64,
        access: Access,
        action: impl FnOnce(&mut [u8]) -> T,
    ) -> Result<T, Fault> {
        let (_, region) = self.check(page, access)?;
        if let Backing::Shared { pages, .. } = &region.backing {
            return pages.write(page.wrapping_sub(region.origin), action);
        }
        if let Backing::Guest { .. } = region.backing {
            // The compute VM has no other core that could write to the page meanwhile.
            let window = self.demand(&region, page, true)?.window;
            let mut bytes: [u8; PAGE_SIZE] = window.get(0);
            let result = action(&mut bytes);
            window.write(0, &bytes);
            return Ok(result);
        }
        if let Some(frame) = self.pages.get_mut(&page).and_then(Rc::get_mut) {
            return Ok(action(&mut frame.0));
        }
        let mut frame = frame::allocate().or(Err(Fault::NoMemory))?;
        match (self.pages.get(&page), &region.backing) {
            (Some(inherited), _) => frame.0 = inherited.0,
            (None, Backing::Sealed(_)) => frame::copy(&mut frame.0, region.original(page)?),
            (None, Backing::Copied) => {
                self.demand(&region, page, false)?.window.read(0, &mut frame.0)
            }
            (None, _) => {}
        }
        let result = action(&mut frame.0);
        self.tables.unmap(page..page + PAGE);
        self.pages.insert(page, Rc::new(frame));
        Ok(result)
    }

    /// Spares the process the fault that it is about to take, as a loader is on each segment.
    pub fn anticipate(&mut self, address: u64) {
        self.fault(address, Access::Read).ok();
    }

    /// Handles a page fault.
    pub fn fault(&mut self, address: u64, access: Access) -> Result<(), Fault> {
        let page = address - address % PAGE;
        let (start, region) = self.check(page, access)?;
        let extent = start..region.end;
        let is_writable = region.protection & PROT_WRITE != 0;
        if let Backing::Shared { pages, .. } = &region.backing {
            self.write_page(page, Access::Fill, |_| ())?;
            let mappings = around(page, FILE_AROUND, &extent).filter_map(|page| {
                let offset = page.wrapping_sub(region.origin);
                let frame = pages.next_page(offset).filter(|it| *it == offset)?;
                let address = pages.read(frame, |it| HostPhysical::of(it)).ok()?;
                Some((Virtual(page), address, region.protection))
            });
            return self.tables.map(page, mappings).or(Err(Fault::NoMemory));
        }
        if let Backing::Guest { .. } | Backing::Clock(_) = region.backing {
            self.demand(&region, page, access == Access::Write)?;
            if let Backing::Guest { .. } = region.backing {
                frame::require_room().or(Err(Fault::NoMemory))?;
                self.borrowed.insert(page - page % FILE_AROUND);
            }
            let mappings = around(page, FILE_AROUND, &extent).filter_map(|page| {
                let (found, protection) = region.guest_page(self.processor, page).ok()?;
                Some((Virtual(page), found.address, protection))
            });
            return self.tables.map(page, mappings).or(Err(Fault::NoMemory));
        }
        // A first read of writable memory is nearly always followed by a write.
        let is_copied = matches!(region.backing, Backing::Copied);
        if access == Access::Write || (is_writable || is_copied) && !self.pages.contains_key(&page)
        {
            self.write_page(page, Access::Fill, |_| ())?;
            for other in around(page, if is_copied { FILE_AROUND } else { WRITE_AROUND }, &extent) {
                if !self.pages.contains_key(&other) {
                    self.write_page(other, Access::Fill, |_| ()).ok();
                }
            }
        }
        self.read_page(page, access, |_| ())?;
        let pages = &self.pages;
        let mappings = around(page, MAP_AROUND, &extent).filter_map(|page| {
            let read_only = region.protection & !PROT_WRITE;
            let (bytes, protection) = match pages.get(&page) {
                Some(own) if Rc::strong_count(own) == 1 => (own.0.as_slice(), region.protection),
                Some(inherited) => (inherited.0.as_slice(), read_only),
                None => (region.original(page).ok()?, read_only),
            };
            Some((Virtual(page), HostPhysical::of(bytes), protection))
        });
        self.tables.map(page, mappings).or(Err(Fault::NoMemory))
    }
}
