//! Mappings of the compute VM's files. The twin maps the same file, and brings in each page that is
//! wanted. The kernel can read and change a shared mapping, as it can the file.

use crate::memory::FILE_AROUND;
use crate::prelude::*;

impl Thread {
    /// Has the twin map a file. Returns its backing, and the twin's address.
    pub async fn map_in_twin(&self, args: Args) -> Result<(Backing, u64)> {
        let [_, length, protection, flags, descriptor, offset] = args;
        let kind = uint(flags) & MAP_TYPE;
        // The first touch of a small file would bring in all of it, at the cost of an exit.
        let ahead = if length <= FILE_AROUND { MAP_POPULATE } else { 0 };
        let map = async |protection: u32| {
            let args = [0, length, protection.into(), (kind | ahead).into(), descriptor, offset];
            self.lane.step(__NR_mmap, &args, ANY).await
        };
        if kind == MAP_PRIVATE {
            return Ok((Backing::Copied, map(PROT_READ).await?));
        }
        // If the descriptor allows writing, `mprotect` may ask for it later.
        match map(PROT_READ | PROT_WRITE).await {
            Err(_) if uint(protection) & PROT_WRITE == 0 => {
                Ok((Backing::Guest { is_writable: false }, map(PROT_READ).await?))
            }
            mapped => Ok((Backing::Guest { is_writable: true }, mapped?)),
        }
    }

    /// Has the twin widen its mapping of `old` to `length` bytes, if that is a shorter part of a file.
    pub async fn widen_in_twin(&self, old: Range<u64>, length: u64, flags: u64) -> Result<()> {
        let in_twin = self.memory().whole_region(&old)?.in_twin(old.clone());
        let Some([start, has]) = in_twin.filter(|[_, has]| *has < length) else { return Ok(()) };
        let moved = self.lane.step(__NR_mremap, &[start, has, length, flags], ANY).await?;
        self.memory().follow_twin(old, moved)
    }

    /// Passes on the result of a call that may have unmapped files, once the twin has too.
    pub async fn release_files(&self, result: Result<u64>) -> Result<u64> {
        loop {
            let Some(unused) = self.memory().unused.pop_front() else { return result };
            self.lane.step(__NR_munmap, &unused, 0).await.ok();
        }
    }

    pub async fn msync(&self, address: u64, length: u64, flags: u32) -> Result<u64> {
        require(matches!(flags & !MS_INVALIDATE, 0 | MS_ASYNC | MS_SYNC), EINVAL)?;
        let Range { mut start, end } = page_range(address, length)?;
        while start < end {
            let region = self.memory().region(start).ok_or(ENOMEM)?.1.clone();
            if let Some([address, length]) = region.in_twin(start..region.end.min(end)) {
                self.lane.step(__NR_msync, &[address, length, flags.into()], 0).await?;
            }
            start = region.end;
        }
        Ok(0)
    }

    /// Has the twin bring in the page of a file that an access has just missed. Returns whether the
    /// access is worth repeating. The caller may hold a large buffer meanwhile, so that needs room.
    pub async fn bring_page(&self) -> bool {
        let Some(args) = self.memory().wanted.take() else { return false };
        frame::require_room().is_ok() && self.lane.step(__NR_madvise, &args, 0).await.is_ok()
    }

    /// Lets `access` take from `buffers`, and start again whenever it has missed a page of a file.
    pub async fn with_pages<T>(
        &self,
        buffers: &mut Buffers,
        mut access: impl FnMut(&mut Buffers) -> Result<T>,
    ) -> Result<T> {
        let start = *buffers;
        loop {
            match access(buffers) {
                Err(EFAULT) if self.bring_page().await => *buffers = start,
                result => return result,
            }
        }
    }
}
