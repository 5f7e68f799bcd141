//! The `read` and `write` families, for each kind of descriptor.

use super::local::{Arg::*, Args, MAX_BUFFER, Returns, Size::Fixed};
use super::possible::field;
use crate::memory::Access;
use crate::net::Message;
use crate::prelude::*;

fn check_offset(offset: Option<u64>) -> Result<()> {
    require(offset.is_none_or(|offset| offset as i64 >= 0), EINVAL)
}

/// A call that fails after it has moved some bytes reports those.
pub fn partial(done: u64, errno: Errno) -> Result<u64> {
    if done > 0 { Ok(done) } else { Err(errno) }
}

impl Thread {
    pub async fn read(
        &self,
        descriptor: u64,
        buffers: Buffers,
        offset: Option<u64>,
    ) -> Result<u64> {
        check_offset(offset)?;
        match self.description(descriptor) {
            Description::Sealed(open) => self.read_sealed(&open, buffers, offset),
            Description::Random => self.read_random(buffers).await,
            Description::Memory(file) => {
                self.transfer_memory((descriptor, &file), buffers, offset, true).await
            }
            Description::Remote(_) if offset.is_some() => Err(ESPIPE),
            Description::Remote(_) if buffers.remaining == 0 => Ok(0),
            Description::Remote(socket) => {
                Ok(self.receive_remote(descriptor, &socket, Message::of(buffers), 0).await?.count)
            }
            Description::Local
                if offset.is_none() && self.is_long_message(descriptor, buffers).await =>
            {
                Ok(self.receive_unix(descriptor, Message::of(buffers), 0).await?.count)
            }
            Description::Local => self.read_local(descriptor, buffers, offset).await,
        }
    }

    pub async fn write(
        &self,
        descriptor: u64,
        buffers: Buffers,
        offset: Option<u64>,
    ) -> Result<u64> {
        check_offset(offset)?;
        match self.description(descriptor) {
            Description::Sealed(_) => Err(EBADF),
            Description::Random => Ok(buffers.remaining as u64),
            Description::Memory(file) => {
                self.transfer_memory((descriptor, &file), buffers, offset, false).await
            }
            Description::Remote(_) if offset.is_some() => Err(ESPIPE),
            Description::Remote(socket) => {
                self.send_remote(descriptor, &socket, Message::of(buffers), 0).await
            }
            Description::Local
                if offset.is_none() && self.is_long_message(descriptor, buffers).await =>
            {
                self.send_unix(descriptor, Message::of(buffers), 0).await
            }
            Description::Local => {
                let number = offset.map_or(__NR_write, |_| __NR_pwrite64);
                let write = async |address, length, done| {
                    let args = [descriptor, address, length, offset.map_or(0, |it| it + done)];
                    self.transfer_piece(number, args, done > 0 && self.is_file(descriptor)).await
                };
                // A file takes the bytes before a bad address, where a message would be cut short.
                let usable = buffers.usable(&self.memory(), Access::Read);
                let is_cut = (1..buffers.remaining).contains(&usable.remaining)
                    && matches!(self.file_type(descriptor).await, None | Some(S_IFREG));
                self.write_in_pieces(descriptor, if is_cut { usable } else { buffers }, write).await
            }
        }
    }

    /// Whether this is a socket's transfer, and too long for the lane.
    async fn is_long_message(&self, descriptor: u64, buffers: Buffers) -> bool {
        buffers.remaining > MAX_BUFFER && self.file_type(descriptor).await == Some(S_IFSOCK)
    }

    /// Linux copies between its own files. After `EXDEV`, callers read and write instead.
    pub async fn copy_file_range(&self, mut args: Args) -> Result<u64> {
        let is_local = |descriptor| matches!(self.description(descriptor), Description::Local);
        require(is_local(args[0]) && is_local(args[2]), EXDEV)?;
        args[4] = args[4].min(i32::MAX as u64);
        let shape = [Int, InOut(Fixed(8)), Int, InOut(Fixed(8)), Int, Int];
        self.local(__NR_copy_file_range, args, &shape, Returns::AtMost(4)).await
    }

    /// A file is read whole up to its end, in however many pieces the kernel gives it. Else the
    /// kernel would choose the sizes of what the program goes on to send.
    async fn read_local(
        &self,
        descriptor: u64,
        given: Buffers,
        offset: Option<u64>,
    ) -> Result<u64> {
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
            let read =
                self.transfer_piece(number, args, done > 0 && self.is_file(descriptor)).await;
            let length = read.unwrap_or(0) as usize;
            let fill = |it: &mut Buffers| it.fill(&mut self.memory(), &self.lane, area, length);
            let count = match self.with_pages(&mut buffers, fill).await.and(read) {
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
    async fn transfer_piece(&self, number: u32, args: [u64; 4], must_go_on: bool) -> Result<u64> {
        let [_, _, length, _] = args;
        if must_go_on {
            self.lane.step(number, &args, length).await
        } else {
            self.lane.call(number, &args, length).await
        }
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
            let area =
                self.with_pages(&mut piece, |it| it.lend(&self.memory(), &self.lane, length)).await;
            let written = match area {
                Ok(area) => write(area.address, length as u64, done).await,
                Err(errno) => Err(errno),
            };
            let count = match written {
                Ok(count) => count as usize,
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

    fn is_file(&self, descriptor: u64) -> bool {
        self.descriptors().file_type(descriptor).is_some_and(|it| *it == Some(S_IFREG))
    }

    /// The `S_IFMT` bits of a local descriptor. The kernel is asked until it has given them.
    async fn file_type(&self, descriptor: u64) -> Option<u32> {
        if self.descriptors().file_type(descriptor)?.is_none() {
            let area = self.lane.reserve(size_of::<stat>()).ok()?;
            self.lane.step(__NR_fstat, &[descriptor, area.address], 0).await.ok()?;
            self.note_file_type(descriptor, &self.lane.copy(area, area.length).ok()?);
        }
        *self.descriptors().file_type(descriptor)?
    }

    /// Notes what `fstat` says of a descriptor. Once a regular file, it stays one. An empty file is
    /// not noted: it may be one like `/proc/kmsg`, where a second read blocks.
    pub fn note_file_type(&self, descriptor: u64, status: &[u8]) {
        let file_type = field::<u32>(status, offset_of!(stat, st_mode)) & S_IFMT;
        let is_empty = file_type == S_IFREG && field::<u64>(status, offset_of!(stat, st_size)) == 0;
        if let Some(noted) =
            self.descriptors().file_type(descriptor).filter(|it| **it != Some(S_IFREG))
        {
            *noted = (!is_empty).then_some(file_type);
        }
    }
}
