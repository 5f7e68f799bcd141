//! Files from `memfd_create`, whose contents stay in private memory (G4).
//!
//! The twin holds a file of the same size with nothing in it, which answers `fstat` and `poll`. The
//! kernel gets the contents only when the program itself hands the file out: see [`Thread::publish`].

use crate::prelude::*;

const WRITE_SEALS: u32 = F_SEAL_WRITE | F_SEAL_FUTURE_WRITE;
const SEALS: u32 = F_SEAL_SEAL | F_SEAL_SHRINK | F_SEAL_GROW | WRITE_SEALS | F_SEAL_EXEC;

/// An open memory file.
pub struct MemoryFile {
    pub pages: Rc<Shared>,
    pub position: Cell<u64>,
    is_writable: bool,
}

impl MemoryFile {
    pub fn open(pages: Rc<Shared>, is_writable: bool) -> Description {
        Description::Memory(Rc::new(Self { pages, position: Cell::new(0), is_writable }))
    }

    /// The same file, as `open` of its entry in `/proc/self/fd` gives it.
    pub fn reopen(&self, flags: u32) -> Result<Description> {
        require(flags & (O_APPEND | O_TRUNC) == 0, EINVAL)?;
        Ok(Self::open(self.pages.clone(), flags & O_ACCMODE != O_RDONLY))
    }

    fn lacks(&self, seals: u32) -> Result<()> {
        require(self.pages.seals.get() & seals == 0, EPERM)
    }

    /// What stands behind a mapping of it that is shared, or that is private and cannot be written.
    pub fn backing(&self, is_shared: bool, writes: bool) -> Result<Backing> {
        let may_write = require(self.is_writable && is_shared, EACCES).and(self.lacks(WRITE_SEALS));
        may_write.or_else(|errno| require(!writes, errno))?;
        Ok(Backing::Shared { pages: self.pages.clone(), is_writable: may_write.is_ok() })
    }

    /// Fills a private mapping with the contents from `offset` on.
    pub fn copy_to(&self, memory: &mut Memory, range: Range<u64>, offset: u64) -> Result<()> {
        let (mut next, end) = (offset, offset.saturating_add(range.end - range.start));
        while let Some(page) = self.pages.next_page(next).filter(|page| *page < end) {
            let to = (range.start + (page - offset), PAGE_SIZE);
            let copy =
                |from: &[u8]| memory.write_with(to, Access::Fill, |_, it| frame::copy(it, from));
            self.pages.read(page, copy)??;
            next = page + PAGE;
        }
        Ok(())
    }
}

impl Thread {
    pub async fn memfd_create(&self, args @ [_, flags, ..]: Args) -> Result<u64> {
        let flags = uint(flags);
        require(flags & MFD_HUGETLB == 0, EINVAL)?;
        let descriptor = self.call_by_shape(__NR_memfd_create, args).await?;
        let seals = match flags {
            _ if flags & MFD_NOEXEC_SEAL != 0 => F_SEAL_EXEC,
            _ if flags & MFD_ALLOW_SEALING != 0 => 0,
            _ => F_SEAL_SEAL,
        };
        self.descriptors().describe(descriptor, MemoryFile::open(Shared::new(0, seals), true));
        Ok(descriptor)
    }

    /// `ftruncate` and `fallocate`.
    pub async fn resize(&self, number: u32, args: Args) -> Result<u64> {
        let Description::Memory(file) = self.description(args[0]) else {
            return self.call_unless_sealed(number, args).await;
        };
        let size = if number == __NR_ftruncate {
            require(file.is_writable, EINVAL).and(Ok(args[1]))?
        } else {
            let [_, mode, offset, length, ..] = args;
            require(offset <= ANY && (1..=ANY).contains(&length), EINVAL)?;
            require(uint(mode) == 0, EOPNOTSUPP).and(require(file.is_writable, EBADF))?;
            file.pages.size().max(offset + length)
        };
        self.set_size(args[0], &file, size).await.map(|()| 0)
    }

    pub async fn set_size(&self, descriptor: u64, file: &MemoryFile, size: u64) -> Result<()> {
        require(size <= ANY, EINVAL)?;
        let old = file.pages.size();
        if size != old {
            file.lacks(if size < old { F_SEAL_SHRINK } else { F_SEAL_GROW })?;
            file.pages.resize(size);
            if size < old {
                self.system.find(|_| true).iter().for_each(|it| it.memory().clear_tables());
            }
            self.lane.step(__NR_ftruncate, &[descriptor, size], 0).await?;
        }
        Ok(())
    }

    /// A read, or else a write. Each page goes through a copy, since the buffers may map this file.
    pub async fn transfer_memory(
        &self,
        (descriptor, file): (u64, &MemoryFile),
        mut buffers: Buffers,
        offset: Option<u64>,
        is_read: bool,
    ) -> Result<u64> {
        let start = offset.unwrap_or(file.position.get());
        let end = start + buffers.remaining as u64;
        if !is_read && end > start {
            require(file.is_writable, EBADF).and(file.lacks(WRITE_SEALS))?;
            self.set_size(descriptor, file, end.max(file.pages.size())).await?;
        }
        let count = end.min(file.pages.size()).saturating_sub(start);
        let transfer = |buffers: &mut Buffers| {
            let mut bytes = [0; PAGE_SIZE];
            for Piece { page, within, .. } in frame::pieces(start, to_usize(count)) {
                file.pages.read(page, |from| frame::copy(&mut bytes, from))?;
                let part = bytes.get_mut(within).unwrap_or_default();
                if is_read {
                    buffers.scatter(&mut self.memory(), part)?;
                } else {
                    buffers.gather(&self.memory(), part)?;
                    file.pages.write(page, |into| frame::copy(into, &bytes))?;
                }
            }
            Ok(())
        };
        self.with_pages(&mut buffers, transfer).await?;
        if offset.is_none() {
            file.position.set(start + count);
        }
        Ok(count)
    }

    /// `F_ADD_SEALS`.
    pub fn add_seals(&self, file: &MemoryFile, seals: u32) -> Result<u64> {
        require(file.is_writable, EPERM).and(require(seals & !SEALS == 0, EINVAL))?;
        file.lacks(F_SEAL_SEAL)?;
        let can_write = |it: &Thread| it.memory().mapping_of(&file.pages, true).is_some();
        require(seals & F_SEAL_WRITE == 0 || self.system.find(can_write).is_empty(), EBUSY)?;
        file.pages.seals.set(file.pages.seals.get() | seals);
        Ok(0)
    }

    /// Makes a memory file an ordinary one of the compute kernel's, with this process's mappings.
    pub async fn publish(&self, descriptor: u64, file: &MemoryFile) -> Result<()> {
        let pages = &file.pages;
        let maps_it = |it: &Thread| it.memory().mapping_of(pages, false).is_some();
        require(self.system.find(|it| !self.is_sibling(it) && maps_it(it)).is_empty(), EBUSY)?;
        let mut done = 0;
        while let Some(page) = pages.next_page(done - done % PAGE).filter(|_| done < pages.size()) {
            // After a short write, the rest of the same page comes next.
            let start = done.max(page);
            let length = pages.size().min(page + PAGE) - start;
            let area =
                pages.read(page, |it| self.lane.keep(after(it, to_usize(start - page))))??;
            let args = [descriptor, area.address, length, start];
            done = start + self.lane.step(__NR_pwrite64, &args, length).await?;
            require(done > start, EIO)?;
        }
        let find = || self.memory().mapping_of(pages, false);
        while let Some((start, region)) = find() {
            let (length, offset) = (region.end - start, start.wrapping_sub(region.origin));
            let args = [0, length, region.protection.into(), MAP_SHARED.into(), descriptor, offset];
            let (backing, address) = self.map_in_twin(args).await?;
            // Another thread may have unmapped it meanwhile.
            if find().is_some_and(|(now, it)| (now, it.end) == (start, region.end)) {
                let origin = start.wrapping_sub(address);
                self.memory().map(start, Region { backing, origin, ..region })?;
            }
        }
        pages.is_published.set(true);
        self.seek(descriptor, file.position.get(), SEEK_SET.into()).await?;
        // This fails if the file never allowed seals, and then it has the right one.
        let seals = [descriptor, F_ADD_SEALS.into(), pages.seals.get().into()];
        self.lane.step(__NR_fcntl, &seals, 0).await.ok();
        Ok(())
    }
}
