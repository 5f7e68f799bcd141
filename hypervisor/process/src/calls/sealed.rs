//! Opening and reading: a sealed file comes from the bundle, and any other from the kernel.

use super::{transfer::Offset, view::Place};
use crate::prelude::*;
use postern_abi::bundle::{self, File, Kind, Node};
use postern_abi::lane::Stop;

/// After this many random bytes, the compute VM gets the core for a moment.
const MAX_RANDOM: usize = 1 << 20;
const RANDOM_DEVICES: [&[u8]; 2] = [b"/dev/urandom", b"/dev/random"];
const EXCLUSIVE: u32 = O_CREAT | O_EXCL;

/// Fails as Linux would to open `node` with these flags on a read-only file system.
fn check_open(node: &Node, flags: u32) -> Result<()> {
    let writes = flags & (O_ACCMODE | O_TRUNC) != O_RDONLY;
    match node.kind() {
        Kind::Absent => Err(if flags & O_CREAT == 0 { ENOENT } else { EROFS }),
        _ if flags & O_DIRECTORY != 0 && !node.is_folder() => Err(ENOTDIR),
        _ if flags & EXCLUSIVE == EXCLUSIVE => Err(EEXIST),
        Kind::Link => require(flags & O_PATH != 0, ELOOP),
        _ if node.is_folder() && flags & __O_TMPFILE == 0 => {
            require(!writes && flags & O_CREAT == 0, EISDIR)
        }
        _ => require(!writes, EROFS),
    }
}

/// `lseek` in a file of `size` bytes that has no holes.
fn seek(position: &Cell<u64>, size: u64, offset: u64, whence: u64) -> Result<u64> {
    let (from, offset) = match uint(whence) {
        SEEK_DATA | SEEK_HOLE if offset >= size => return Err(ENXIO),
        SEEK_SET | SEEK_DATA => (0, offset),
        SEEK_CUR => (position.get(), offset),
        SEEK_END => (size, offset),
        SEEK_HOLE => (size, 0),
        _ => return Err(EINVAL),
    };
    let new = (from as i64).checked_add(offset as i64).filter(|it| *it >= 0).ok_or(EINVAL)?;
    position.set(new as u64);
    Ok(new as u64)
}

impl Thread {
    /// The entry of the bundle that a descriptor stands for.
    pub fn open_file(&self, descriptor: u64) -> Option<Rc<OpenFile>> {
        let Description::Sealed(open) = self.description(descriptor) else { return None };
        Some(open)
    }

    /// The contents of `open`, if it can be read.
    pub fn sealed_file(&self, open: &OpenFile) -> Result<&'static File> {
        require(open.flags & O_PATH == 0, EBADF)?;
        require(!open.node.is_folder(), EISDIR)?;
        self.system.bundle.files.get(open.node.file as usize).ok_or(EBADF)
    }

    pub fn is_in_loader(&self) -> bool {
        self.memory().layout.loader.contains(&self.context.borrow().registers.rip)
    }

    /// The loader tries many paths that lead nowhere, so only an existing one is worth a line.
    async fn refuse_library(&self, path: &Path) -> Result<u64> {
        let args = [path.lend(&self.lane)?.address, F_OK.into()];
        if self.lane.step(__NR_access, &args, 0).await.is_ok() {
            let (name, shown) = (self.name(), path.bytes().escape_ascii());
            log::warn!("{name} looks for {shown}, which is not sealed: add it with --seal");
        }
        Err(ENOENT)
    }

    /// Whether the process may open a path that is not sealed.
    fn may_open(&self, normal: &[u8]) -> Result<()> {
        let (name, shown) = (self.name(), normal.escape_ascii());
        let sealed = self.program()?.sealed;
        let is_plain = !normal.split(|byte| *byte == b'/').any(|part| part == b"..");
        let covers = |entry: &[u8]| match entry.strip_suffix(b"/") {
            Some(folder) => is_plain && normal.starts_with(entry) || normal == folder,
            None => normal == entry,
        };
        let is_listed = || self.system.bundle.list(sealed.open).any(covers);
        let is_allowed = sealed.flags & bundle::LIMIT_OPEN == 0 || is_listed();
        permit!(is_allowed, "{name} opening {shown}: its manifest does not list it")
    }

    /// Whether the process may bind or reach a Unix socket by this name. No sealed name is a socket.
    pub fn may_use_socket(&self, path: Path, binds: bool) -> Result<()> {
        let normal = path.normal();
        if self.has_view() && !normal.is_empty() {
            let node = self.resolve(HERE, &path, 0)?.and_then(Place::sealed);
            require(node.is_none(), if binds { EROFS } else { ENOENT })?;
        }
        self.may_open(&normal)
    }

    /// `openat`.
    pub async fn open(&self, directory: u64, path: u64, flags: u64, mode: u64) -> Result<u64> {
        let mut flags = uint(flags);
        if flags & O_PATH != 0 {
            flags &= O_PATH | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC;
        }
        let is_itself = flags & O_NOFOLLOW != 0 || flags & EXCLUSIVE == EXCLUSIVE;
        let at_flags = if is_itself && self.has_view() { AT_SYMLINK_NOFOLLOW } else { 0 };
        let node = self.look_up(directory, path, at_flags)?;
        let is_ancestor = node.is_some_and(|it| it.kind() == Kind::Ancestor);
        // A temporary file in an ancestor is as unsealed as any other file there.
        let node = node.filter(|_| !is_ancestor || flags & __O_TMPFILE == 0);
        node.map_or(Ok(()), |node| check_open(&node, flags))?;
        // The path is read for each use, since the heap's reserve cannot hold it for every thread that waits.
        let (read, closes) = (|| Path::read(&self.memory(), path), flags & O_CLOEXEC != 0);
        let open_in_kernel = async || {
            self.may_open(&read()?.normal())?;
            let mode = if flags & (O_CREAT | __O_TMPFILE) == 0 { 0 } else { mode };
            let args = [directory, read()?.lend(&self.lane)?.address, flags.into(), mode];
            self.lane.call(__NR_openat, &args, MAX_DESCRIPTOR).await
        };
        let description = match node {
            Some(node) => Description::sealed(node, flags, false),
            None if self.is_in_loader() => return self.refuse_library(&read()?).await,
            None if RANDOM_DEVICES.contains(&&*read()?.normal()) => Description::Random,
            None => {
                let name = self.own_name(&read()?.normal());
                if let b"auxv" | b"environ" | b"maps" = &*name {
                    return self.open_own(&name, flags).await;
                }
                let other = name.strip_prefix(b"fd/").and_then(|it| self.description_named(it));
                let description = match other {
                    Some(Description::Memory(file)) if flags & O_PATH == 0 => file.reopen(flags)?,
                    _ => Description::Local,
                };
                let descriptor = open_in_kernel().await?;
                return self.descriptors().add(descriptor, description, closes);
            }
        };
        if self.is_in_loader() {
            return self.descriptors().add_unbacked(description, true);
        }
        if let Some(ancestor) = node.filter(|_| is_ancestor) {
            let real = Description::sealed(ancestor, flags, true);
            match open_in_kernel().await {
                Ok(descriptor) => return self.add_sealed(Ok(descriptor), real, closes).await,
                // If it has sealed entries beside `.` and `..`, it opens all the same.
                Err(errno) => require(errno != RESTART && ancestor.child_count > 2, errno)?,
            }
        }
        // Any descriptor keeps the number taken, and an eventfd is always ready. For a folder, the
        // kernel needs its own, to resolve the names that lead from there out of the view.
        let kept = u64::from(flags & (O_CLOEXEC | O_NONBLOCK));
        let placeholder = if node.is_some_and(|it| it.is_folder()) {
            let args = [directory, read()?.lend(&self.lane)?.address, kept | u64::from(O_PATH)];
            self.lane.step(__NR_openat, &args, MAX_DESCRIPTOR).await
        } else {
            self.open_placeholder(kept).await
        };
        self.add_sealed(placeholder, description, closes).await
    }

    async fn open_placeholder(&self, flags: u64) -> Result<u64> {
        // Another thread could free a lower number, or use this one, by a twin of its own.
        let is_alone = self.is_alone();
        let descriptor = match self.lane.placeholder.get() {
            Some(spare) if spare.is_closed && spare.flags == flags => spare.descriptor,
            _ => self.lane.step(__NR_eventfd2, &[1, flags], MAX_DESCRIPTOR).await?,
        };
        let placeholder = Placeholder { descriptor, flags, is_closed: false };
        self.lane.placeholder.set(is_alone.then_some(placeholder));
        Ok(descriptor)
    }

    /// Records a descriptor that the bundle answers for, under the number that the kernel has chosen.
    /// Programs take any error for a missing file, so without such a number it gets one of the
    /// hypervisor's, and without that the process ends.
    pub async fn add_sealed(
        &self,
        chosen: Result<u64>,
        description: Description,
        closes: bool,
    ) -> Result<u64> {
        let add = |number| self.descriptors().add(number, description.clone(), closes);
        let added = chosen.or(Err(EMFILE)).and_then(add);
        if !self.has_view() {
            return added;
        }
        let added = added.or_else(|_| self.descriptors().add_unbacked(description, closes));
        if added.is_err() {
            log::warn!("{} is killed: it gets no descriptor for a sealed file", self.name());
            self.die(SIGKILL).await;
        }
        added
    }

    /// The bytes of a sealed file from `offset` on.
    pub fn sealed_bytes(&self, open: &OpenFile, offset: u64) -> Result<&'static [u8]> {
        Ok(frame::after(self.system.bundle.contents(self.sealed_file(open)?), to_usize(offset)))
    }

    pub fn read_sealed(&self, open: &OpenFile, mut into: Buffers, offset: Offset) -> Result<u64> {
        let rest = self.sealed_bytes(open, offset.unwrap_or(open.position.get()))?;
        let bytes = frame::first(rest, into.remaining);
        into.scatter(&mut self.memory(), bytes)?;
        if offset.is_none() {
            open.position.set(open.position.get() + bytes.len() as u64);
        }
        Ok(bytes.len() as u64)
    }

    pub async fn seek(&self, descriptor: u64, offset: u64, whence: u64) -> Result<u64> {
        let open = match self.description(descriptor) {
            Description::Sealed(open) => open,
            Description::Memory(file) => {
                return seek(&file.position, file.pages.size(), offset, whence);
            }
            _ => return self.lane.step(__NR_lseek, &[descriptor, offset, whence], ANY).await,
        };
        require(open.flags & O_PATH == 0, EBADF)?;
        let position = seek(&open.position, self.status(&open.node).2, offset, whence)?;
        // A listing skips the unsealed entries before its position.
        if open.is_real {
            open.unsealed_seen.set(0);
            self.lane.step(__NR_lseek, &[descriptor, 0, SEEK_SET.into()], ANY).await.ok();
        }
        Ok(position)
    }

    pub async fn read_random(&self, mut buffers: Buffers) -> Result<u64> {
        let total = buffers.remaining;
        loop {
            let length = buffers.remaining.min(MAX_RANDOM);
            buffers.fill(&mut self.memory(), length, |_, part| {
                for word in part.chunks_mut(size_of::<u64>()) {
                    frame::copy(word, self.system.processor.random().as_bytes());
                }
            })?;
            if buffers.remaining == 0 {
                return Ok(total as u64);
            }
            self.lane.suspend(Stop::Interrupt).await;
        }
    }
}
