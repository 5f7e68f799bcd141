//! `mmap` and its kin. The compute kernel hears of them only to supply a file's bytes.

use crate::descriptors::Description;
use crate::memory::{Backing, Memory, PAGE, Region, USER, page_range};
use crate::thread::Thread;
use alloc::rc::Rc;
use core::ops::Range;
use linux_raw_sys::general::*;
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
    pub async fn mmap(&self, args: [u64; 6]) -> Result<u64> {
        let [address, length, protection, flags, descriptor, offset] = args;
        let (protection, flags) = (protection as u32 & RIGHTS, flags as u32);
        require(length > 0 && offset % PAGE == 0 && flags & MAP_TYPE != 0, EINVAL)?;
        require(flags & MAP_HUGETLB == 0, ENOMEM)?;
        let is_shared = flags & MAP_TYPE != MAP_PRIVATE;
        let writes_through = is_shared && protection & PROT_WRITE != 0;
        let (backing, offset) = match self.description(descriptor) {
            _ if flags & MAP_ANONYMOUS != 0 && is_shared => (Backing::Shared(Rc::default()), 0),
            _ if flags & MAP_ANONYMOUS != 0 => (Backing::Zero, 0),
            Description::Sealed(_) if writes_through => return Err(EACCES),
            Description::Sealed(open) => {
                let bytes = self.system.bundle.padded(self.sealed_file(&open)?).ok_or(EIO)?;
                (Backing::Sealed(bytes), offset)
            }
            Description::Local if protection & PROT_EXEC != 0 => return Err(EACCES),
            Description::Local => self.map_in_twin(args).await?,
            _ => return Err(ENODEV),
        };
        // As if it were mapped at address 0, until it has a place.
        let region = Region { end: length, protection, backing, origin: offset.wrapping_neg() };
        let (memory, in_twin) = (&mut *self.memory(), region.in_twin(0..length));
        let is_sealed = matches!(region.backing, Backing::Sealed(_));
        let placed = place(memory, address, length, flags).and_then(|Range { start, end }| {
            let origin = start.wrapping_sub(offset);
            memory.map(start, Region { end, origin, ..region }).and(Ok(start))
        });
        match placed {
            Ok(start) if is_sealed => memory.anticipate(start),
            Ok(_) => {}
            Err(_) => memory.unused.extend(in_twin),
        }
        placed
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

    pub async fn mremap(&self, [address, old_length, new_length, flags]: [u64; 4]) -> Result<u64> {
        require(flags as u32 & !MREMAP_MAYMOVE == 0 && old_length > 0 && new_length > 0, EINVAL)?;
        let (old, length) = (page_range(address, old_length)?, page_range(0, new_length)?.end);
        self.widen_in_twin(old.clone(), length, flags).await?;
        let memory = &mut *self.memory();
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
        match advice as u32 {
            MADV_DONTNEED | MADV_FREE => memory.discard(range),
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
