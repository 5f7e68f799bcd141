//! `mmap` and its kin. The compute kernel hears of them only to supply a file's bytes.

use crate::descriptors::Description;
use crate::memory::{Backing, Memory, PAGE, Region, USER, page_range};
use crate::thread::Thread;
use alloc::rc::Rc;
use core::ops::Range;
use linux_raw_sys::general::*;
use postern_abi::lane::DATA_SIZE;
use postern_base::errno::*;

const RIGHTS: u32 = PROT_READ | PROT_WRITE | PROT_EXEC;

fn place(memory: &Memory, address: u64, length: u64, flags: u32) -> Result<Range<u64>> {
    let length = page_range(0, length)?.end;
    if flags & (MAP_FIXED | MAP_FIXED_NOREPLACE) != 0 {
        let range = page_range(address, length)?;
        require(flags & MAP_FIXED_NOREPLACE == 0 || memory.is_free(&range), EEXIST)?;
        return Ok(range);
    }
    let hint = page_range(address - address % PAGE, length).ok();
    let hint = hint.filter(|range| range.start >= USER.start && memory.is_free(range));
    hint.map_or_else(|| memory.find_free(length), Ok)
}

impl Thread {
    pub async fn mmap(
        &self,
        [address, length, protection, flags, descriptor, offset]: [u64; 6],
    ) -> Result<u64> {
        let (protection, flags) = (protection as u32 & RIGHTS, flags as u32);
        require(length > 0 && offset % PAGE == 0 && flags & MAP_TYPE != 0, EINVAL)?;
        require(flags & MAP_HUGETLB == 0, ENOMEM)?;
        let is_shared = flags & MAP_TYPE != MAP_PRIVATE;
        let writes_through = is_shared && protection & PROT_WRITE != 0;
        let backing = match self.description(descriptor) {
            _ if flags & MAP_ANONYMOUS != 0 && is_shared => Backing::Shared(Rc::default()),
            _ if flags & MAP_ANONYMOUS != 0 => Backing::Zero,
            Description::Sealed(_) if writes_through => return Err(EACCES),
            Description::Sealed(open) => {
                Backing::Sealed(self.system.bundle.padded(self.sealed_file(&open)?).ok_or(EIO)?)
            }
            Description::Local if is_shared => {
                let length = page_range(0, length)?.end;
                Backing::Guest(self.share_file(descriptor, offset, length, writes_through).await?)
            }
            Description::Local => Backing::Copied,
            _ => return Err(ENODEV),
        };
        let is_copied = matches!(backing, Backing::Copied);
        let range = place(&self.memory(), address, length, flags)?;
        let is_sealed = matches!(backing, Backing::Sealed(_));
        let origin = range.start.wrapping_sub(if is_sealed { offset } else { 0 });
        self.memory().map(range.start, Region { end: range.end, protection, backing, origin })?;
        if is_copied {
            let copied = self.copy_file(descriptor, offset, range.clone()).await;
            copied.or_else(|errno| self.memory().unmap(range.clone()).and(Err(errno)))?;
        }
        if is_sealed {
            self.memory().anticipate(range.start);
        }
        Ok(range.start)
    }

    /// Reads the whole range now, so that the kernel cannot change it later.
    async fn copy_file(&self, descriptor: u64, offset: u64, range: Range<u64>) -> Result<()> {
        let mut address = range.start;
        while address < range.end {
            let area = self.lane.reserve(DATA_SIZE.min((range.end - address) as usize))?;
            let room = area.length as u64;
            let args = [descriptor, area.address, room, offset.wrapping_add(address - range.start)];
            let count = self.lane.step(__NR_pread64, &args, room).await?;
            if count == 0 {
                break;
            }
            self.memory()
                .fill_copy(address, count as usize, |at, part| self.lane.read(area, at, part))?;
            address += count;
        }
        Ok(())
    }

    pub fn munmap(&self, address: u64, length: u64) -> Result<u64> {
        require(length > 0, EINVAL)?;
        self.memory().unmap(page_range(address, length).or(Err(EINVAL))?).map(|()| 0)
    }

    pub fn mprotect(&self, address: u64, length: u64, protection: u64) -> Result<u64> {
        require(protection as u32 & !RIGHTS == 0, EINVAL)?;
        self.memory().protect(page_range(address, length)?, protection as u32)?;
        if protection as u32 == PROT_READ {
            self.memory().anticipate(address);
        }
        Ok(0)
    }

    pub fn mremap(
        &self,
        address: u64,
        old_length: u64,
        new_length: u64,
        flags: u64,
    ) -> Result<u64> {
        require(flags as u32 & !MREMAP_MAYMOVE == 0 && old_length > 0 && new_length > 0, EINVAL)?;
        let memory = &mut *self.memory();
        let (old, length) = (page_range(address, old_length)?, page_range(0, new_length)?.end);
        require(memory.region(address).is_some_and(|(_, it)| old.end <= it.end), EFAULT)?;
        let end = address + length;
        if end <= old.end {
            return memory.unmap(end..old.end).map(|()| address);
        }
        let new = if end <= USER.end && memory.is_free(&(old.end..end)) {
            address..end
        } else {
            require(flags != 0, ENOMEM)?;
            memory.find_free(length)?
        };
        memory.remap(old, new.clone()).map(|()| new.start)
    }

    pub fn madvise(&self, address: u64, length: u64, advice: u64) -> Result<u64> {
        let (memory, range) = (&mut *self.memory(), page_range(address, length)?);
        require(memory.is_mapped(&range), ENOMEM)?;
        let is_copied =
            memory.region(address).is_some_and(|(_, it)| matches!(it.backing, Backing::Copied));
        match advice as u32 {
            MADV_DONTNEED | MADV_FREE if !is_copied => memory.discard(range),
            // A program that relies on these must learn that they do not work.
            MADV_WIPEONFORK | MADV_REMOVE | MADV_DONTNEED_LOCKED.. => return Err(EINVAL),
            _ => {}
        }
        Ok(0)
    }

    pub fn brk(&self, end: u64) -> u64 {
        let memory = &mut *self.memory();
        let heap = memory.layout.heap.clone();
        if (heap.start..USER.end).contains(&end) {
            let (old, new) = (heap.end.next_multiple_of(PAGE), end.next_multiple_of(PAGE));
            let moved = if new <= old {
                memory.unmap(new..old)
            } else {
                require(memory.is_free(&(old..new)), ENOMEM)
                    .and_then(|()| memory.map(old, Region::zeros(new, PROT_READ | PROT_WRITE)))
            };
            if moved.is_ok() {
                memory.layout.heap.end = end;
            }
        }
        memory.layout.heap.end
    }
}
