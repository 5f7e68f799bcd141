//! `mmap` and its kin. The compute kernel hears of them only to supply a file's bytes.

use crate::prelude::*;

const RIGHTS: u32 = PROT_READ | PROT_WRITE | PROT_EXEC;
/// Where `MAP_32BIT` mappings end.
const LOW_END: u64 = 1 << 31;
/// The first thread's stack has this much free space below its top.
const MAX_STACK: u64 = 1 << 33;

fn place(memory: &Memory, address: u64, length: u64, flags: u32) -> Result<Range<u64>> {
    let length = page_range(0, length)?.end;
    if flags & (MAP_FIXED | MAP_FIXED_NOREPLACE) != 0 {
        let range = page_range(address, length)?;
        require(flags & MAP_FIXED_NOREPLACE == 0 || memory.is_free(&range), EEXIST)?;
        return Ok(range);
    }
    let hint = page_range(address - address % PAGE, length).ok();
    let hint = hint.filter(|range| range.start >= USER.start && memory.is_free(range));
    let end = if flags & MAP_32BIT != 0 { LOW_END } else { memory.layout.mapping_top };
    hint.map_or_else(|| memory.find_free_below(end, length), Ok)
}

impl Thread {
    pub async fn mmap(&self, args: [u64; 6]) -> Result<u64> {
        let [address, length, protection, flags, descriptor, offset] = args;
        let (protection, flags) = (uint(protection) & RIGHTS, uint(flags));
        require(length > 0 && offset % PAGE == 0, EINVAL)?;
        require((MAP_SHARED..=MAP_SHARED_VALIDATE).contains(&(flags & MAP_TYPE)), EINVAL)?;
        require(flags & MAP_HUGETLB == 0, ENOMEM)?;
        let is_shared = flags & MAP_TYPE != MAP_PRIVATE;
        let writes_through = is_shared && protection & PROT_WRITE != 0;
        let mut original = None;
        let (backing, offset) = match self.description(descriptor) {
            _ if flags & MAP_ANONYMOUS != 0 && is_shared => {
                (Backing::Shared { pages: Shared::new(length, 0), is_writable: true }, 0)
            }
            _ if flags & MAP_ANONYMOUS != 0 => (Backing::Zero, 0),
            Description::Sealed(_) if writes_through => return Err(EACCES),
            Description::Sealed(open) => {
                let bytes = self.system.bundle.padded(self.sealed_file(&open)?).ok_or(EIO)?;
                (Backing::Sealed(bytes), offset)
            }
            Description::Memory(file) if !is_shared && protection & PROT_WRITE != 0 => {
                original = Some(file);
                (Backing::Zero, offset)
            }
            Description::Memory(file) => (file.backing(is_shared, writes_through)?, offset),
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
            memory.map(start, Region { end, origin, ..region })?;
            original.map_or(Ok(()), |file| file.copy_to(memory, start..end, offset)).and(Ok(start))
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
        require(uint(protection) & !RIGHTS == 0, EINVAL)?;
        self.memory().protect(page_range(address, length)?, uint(protection))?;
        if uint(protection) == PROT_READ {
            self.memory().anticipate(address);
        }
        Ok(0)
    }

    pub async fn mremap(&self, args: Args) -> Result<u64> {
        const FIXED: u32 = MREMAP_MAYMOVE | MREMAP_FIXED;
        let ([address, old_length, new_length, _, to, _], flags) = (args, uint(args[3]));
        require(matches!(flags, 0 | MREMAP_MAYMOVE | FIXED), EINVAL)?;
        require(old_length > 0 && new_length > 0, EINVAL)?;
        let (old, length) = (page_range(address, old_length)?, page_range(0, new_length)?.end);
        let fixed = (flags == FIXED).then(|| page_range(to, length).or(Err(EINVAL))).transpose()?;
        let is_apart = |new: &Range<u64>| new.end <= old.start || old.end <= new.start;
        require(fixed.as_ref().is_none_or(|new| is_apart(new) && new.start >= USER.start), EINVAL)?;
        self.widen_in_twin(old.clone(), length, (flags & MREMAP_MAYMOVE).into()).await?;
        let (memory, end) = (&mut *self.memory(), address + length);
        if end < old.end {
            memory.unmap(end..old.end)?;
        }
        let new = match fixed {
            Some(new) => memory.unmap(new.clone()).and(Ok(new))?,
            None if end <= old.end => return Ok(address),
            None if end <= USER.end && memory.is_free(&(old.end..end)) => address..end,
            None => require(flags != 0, ENOMEM).and_then(|()| memory.find_free(length))?,
        };
        memory.remap(address..end.min(old.end), new.clone()).map(|()| new.start)
    }

    /// `mlock` and its kin. Private memory is never swapped out.
    pub fn lock_pages(&self, address: u64, length: u64) -> Result<u64> {
        let range = page_range(address - address % PAGE, length.saturating_add(address % PAGE))?;
        require(self.memory().is_mapped(&range), ENOMEM).map(|()| 0)
    }

    /// After a fault at `address`: grows the first thread's stack to its limit, if that covers it.
    pub async fn grow_stack(&self, address: u64) -> Option<()> {
        let Range { start, end } = self.memory().layout.stack;
        (end.checked_sub(MAX_STACK)?..start).contains(&address).then_some(())?;
        let [limit, _]: [u64; 2] =
            self.lane.query(__NR_getrlimit, RLIMIT_STACK.into()).await.ok()?;
        let start = end - limit.min(MAX_STACK) / PAGE * PAGE;
        (start <= address).then(|| self.memory().extend_stack(start))?
    }

    pub fn madvise(&self, address: u64, length: u64, advice: u64) -> Result<u64> {
        let (memory, range) = (&mut *self.memory(), page_range(address, length)?);
        require(memory.is_mapped(&range), ENOMEM)?;
        match uint(advice) {
            MADV_DONTNEED | MADV_FREE => memory.discard(range),
            // A program that relies on these must learn that they do not work.
            MADV_WIPEONFORK | MADV_REMOVE | MADV_DONTNEED_LOCKED.. => return Err(EINVAL),
            MADV_NORMAL..=MADV_WILLNEED | MADV_DONTFORK.. => {}
            _ => return Err(EINVAL),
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
