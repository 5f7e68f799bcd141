//! The `read` and `write` families, for each kind of descriptor.

use super::local::MAX_BUFFER;
use crate::net::Message;
use crate::prelude::*;

/// Where in a file a transfer starts. `None` uses the descriptor's position, and moves it.
pub type Offset = Option<u64>;
/// A `struct stat`.
pub type Status = [u8; size_of::<stat>()];

/// A call that fails after it has moved some bytes reports those.
pub fn partial(done: u64, errno: Errno) -> Result<u64> {
    if done > 0 { Ok(done) } else { Err(errno) }
}

impl Thread {
    pub async fn read(&self, descriptor: u64, buffers: Buffers, offset: Offset) -> Result<u64> {
        require(offset.unwrap_or(0) <= ANY, EINVAL)?;
        match self.description(descriptor) {
            Description::Sealed(open) => self.read_sealed(&open, buffers, offset),
            Description::Random => self.read_random(buffers).await,
            Description::Memory(file) => {
                self.transfer_memory((descriptor, &file), buffers, offset, true).await
            }
            Description::Remote(_) if offset.is_some() => Err(ESPIPE),
            Description::Remote(_) if buffers.remaining == 0 => Ok(0),
            Description::Local if !self.is_long_message(descriptor, buffers, offset).await => {
                self.read_local(descriptor, buffers, offset).await
            }
            _ => Ok(self.receive(Message::of(descriptor, buffers)).await?.count),
        }
    }

    pub async fn write(&self, descriptor: u64, buffers: Buffers, offset: Offset) -> Result<u64> {
        require(offset.unwrap_or(0) <= ANY, EINVAL)?;
        match self.description(descriptor) {
            Description::Sealed(_) => Err(EBADF),
            Description::Random => Ok(buffers.remaining as u64),
            Description::Memory(file) => {
                self.transfer_memory((descriptor, &file), buffers, offset, false).await
            }
            Description::Remote(_) if offset.is_some() => Err(ESPIPE),
            Description::Local if !self.is_long_message(descriptor, buffers, offset).await => {
                let number = offset.map_or(__NR_write, |_| __NR_pwrite64);
                let write = async |address, length, done| {
                    let args = [descriptor, address, length, offset.map_or(0, |it| it + done)];
                    self.transfer_piece(number, args, done).await
                };
                // A file takes the bytes before a bad address, where a message would be cut short.
                let usable = buffers.usable(&self.memory(), Access::Read);
                let is_cut = (1..buffers.remaining).contains(&usable.remaining)
                    && matches!(self.file_type(descriptor).await, None | Some(S_IFREG));
                self.write_in_pieces(descriptor, if is_cut { usable } else { buffers }, write).await
            }
            _ => self.send(Message::of(descriptor, buffers)).await,
        }
    }

    /// Whether this is a socket's transfer, and too long for the lane.
    async fn is_long_message(&self, descriptor: u64, buffers: Buffers, offset: Offset) -> bool {
        let is_long = offset.is_none() && buffers.remaining > MAX_BUFFER;
        is_long && self.file_type(descriptor).await == Some(S_IFSOCK)
    }

    /// Linux copies between its own files. After `EXDEV`, callers read and write instead.
    pub async fn copy_file_range(&self, mut args: Args) -> Result<u64> {
        let is_local = |descriptor| matches!(self.description(descriptor), Description::Local);
        require(is_local(args[0]) && is_local(args[2]), EXDEV)?;
        args[4] = args[4].min(i32::MAX as u64);
        self.call_by_shape(__NR_copy_file_range, args).await
    }

    /// A file is read whole up to its end, in however many pieces the kernel gives it. Else the
    /// kernel would choose the sizes of what the program goes on to send.
    async fn read_local(&self, descriptor: u64, given: Buffers, offset: Offset) -> Result<u64> {
        let (number, mut done) = (offset.map_or(__NR_read, |_| __NR_pread64), 0);
        // Bytes that cannot be stored must stay unread. Linux knows whether to fail or report the end.
        let mut buffers = given.usable(&self.memory(), Access::Write);
        if buffers.remaining == 0 && given.remaining != 0 {
            return self.lane.call(number, &[descriptor, 0, 1, offset.unwrap_or(0)], 0).await;
        }
        loop {
            let area = self.lane.reserve(buffers.remaining.min(MAX_BUFFER))?;
            let args =
                [descriptor, area.address, area.length as u64, offset.map_or(0, |it| it + done)];
            let read = self.transfer_piece(number, args, done).await;
            let filled = self.copy_in(&mut buffers, area, to_usize(read.unwrap_or(0))).await;
            let count = match filled.and(read) {
                Ok(count) => count,
                Err(errno) => return partial(done, errno),
            };
            done += count;
            if count == 0 || buffers.remaining == 0 {
                return Ok(done);
            }
            // A pipe or a terminal might block now. A device that fills a lane is like `/dev/zero`.
            match self.file_type(descriptor).await {
                Some(S_IFREG) => {}
                Some(S_IFCHR | S_IFBLK) if count == MAX_BUFFER as u64 => {}
                _ => return Ok(done),
            }
        }
    }

    /// No signal cuts the transfer of a file short once it has begun.
    async fn transfer_piece(&self, number: u32, args: [u64; 4], done: u64) -> Result<u64> {
        let [descriptor, _, length, _] = args;
        if done > 0 && self.descriptors().file_type(descriptor) == Some(&mut Some(S_IFREG)) {
            self.lane.step(number, &args, length).await
        } else {
            self.lane.call(number, &args, length).await
        }
    }

    /// Copies the first `length` bytes of `area` to the next of `into`.
    pub async fn copy_in(&self, into: &mut Buffers, area: Area, length: usize) -> Result<()> {
        let from = |at, part: &mut [u8]| self.lane.read(area, at, part);
        self.with_pages(into, |it| it.fill(&mut self.memory(), length.min(area.length), from)).await
    }

    /// Passes `write` the address and length of each piece in the lane, and the bytes done so far.
    pub async fn write_in_pieces(
        &self,
        descriptor: u64,
        mut buffers: Buffers,
        write: impl AsyncFn(u64, u64, u64) -> Result<u64>,
    ) -> Result<u64> {
        let mut done = 0;
        loop {
            let (length, mut piece) = (buffers.remaining.min(MAX_BUFFER), buffers);
            let lend = |it: &mut Buffers| it.lend(&self.memory(), &self.lane, length);
            let area = self.with_pages(&mut piece, lend).await;
            let count = match async { write(area?.address, length as u64, done).await }.await {
                Ok(count) => to_usize(count),
                Err(errno) => return partial(done, errno),
            };
            done += count as u64;
            if count == 0 || count == buffers.remaining {
                return Ok(done);
            }
            let goes_on = self.file_type(descriptor).await == Some(S_IFREG) || count == length;
            if !goes_on || buffers.skip(&self.memory(), count).is_err() {
                return Ok(done);
            }
        }
    }

    /// The `S_IFMT` bits of a local descriptor. The kernel is asked until it has given them.
    async fn file_type(&self, descriptor: u64) -> Option<u32> {
        if self.descriptors().file_type(descriptor)?.is_none() {
            let status: Status = self.lane.query(__NR_fstat, descriptor).await.ok()?;
            self.note_file_type(descriptor, &status);
        }
        *self.descriptors().file_type(descriptor)?
    }

    /// Notes what `fstat` says of a descriptor. Once a regular file, it stays one. An empty file is
    /// not noted: it may be one like `/proc/kmsg`, where a second read blocks.
    pub fn note_file_type(&self, descriptor: u64, status: &[u8]) {
        let file_type = field::<u32>(status, offset_of!(stat, st_mode)) & S_IFMT;
        let is_empty = file_type == S_IFREG && field::<u64>(status, offset_of!(stat, st_size)) == 0;
        match self.descriptors().file_type(descriptor) {
            Some(Some(S_IFREG)) | None => {}
            Some(noted) => *noted = (!is_empty).then_some(file_type),
        }
    }
}
