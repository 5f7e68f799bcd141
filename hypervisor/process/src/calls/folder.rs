//! The folders of the sealed view: listing one, and having one as the working directory.

use super::view::Place;
use crate::prelude::*;
use postern_abi::bundle::{Kind, Node, strings};

const NAME_OFFSET: usize = offset_of!(linux_dirent64, d_name);
/// The longest `linux_dirent64`.
const MAX_ENTRY: u64 = (NAME_OFFSET as u64 + NAME_MAX as u64 + 1).next_multiple_of(8);

/// A `linux_dirent64`. `next` is the position after it.
fn record(inode: u64, next: u64, file_type: u8, name: &[u8]) -> Vec<u8> {
    let length = (NAME_OFFSET + name.len() + 1).next_multiple_of(8);
    let mut record =
        [[inode, next].as_bytes(), u16::as_bytes(&bounded(length)), &[file_type], name].concat();
    record.resize(length, 0);
    record
}

impl Thread {
    /// `getdents64`. The entries of the bundle come first, and then an ancestor's unsealed ones.
    pub async fn list(&self, args: [u64; 6]) -> Result<u64> {
        let ([descriptor, buffer, size, ..], bundle) = (args, &self.system.bundle);
        let Some(open) = self.open_file(descriptor).filter(|_| self.has_view()) else {
            return self.call_by_shape(__NR_getdents64, args).await;
        };
        require(open.flags & O_PATH == 0, EBADF)?;
        require(open.node.is_folder(), ENOTDIR)?;
        let mut done = 0;
        for node in bundle.children(&open.node).iter().skip(to_usize(open.position.get())) {
            let next = open.position.get() + 1;
            if node.kind() != Kind::Absent {
                // A type is the top four bits of a mode.
                let (inode, mode, ..) = self.status(node);
                let record = record(inode, next, bounded(mode >> 12), bundle.text(node.name));
                if done + record.len() as u64 > u64::from(uint(size)) {
                    return require(done > 0, EINVAL).map(|()| done);
                }
                self.memory().write(buffer.wrapping_add(done), &record)?;
                done += record.len() as u64;
            }
            open.position.set(next);
        }
        while done == 0 && open.is_real {
            match self.call_by_shape(__NR_getdents64, args).await {
                Ok(count @ 1..) => done = self.keep_unsealed(&open, buffer, count)?,
                Err(errno) if errno == RESTART || size < MAX_ENTRY => return Err(errno),
                // Some programs drop a whole listing after an error, sealed entries and all.
                _ => break,
            }
        }
        Ok(done)
    }

    /// Drops from the kernel's entries in the program's buffer those that the bundle answers for,
    /// and those before the position. Returns the length of the rest.
    fn keep_unsealed(&self, open: &OpenFile, buffer: u64, count: u64) -> Result<u64> {
        let mut entries = zeros(to_usize(count))?;
        self.memory().read(buffer, &mut entries)?;
        let (mut rest, mut done) = (entries.as_slice(), 0);
        while let Some(name) = strings(after(rest, NAME_OFFSET)).next() {
            let is_sealed = self.system.bundle.child(&open.node, name).is_some();
            open.unsealed_seen.set(open.unsealed_seen.get() + u64::from(!is_sealed));
            let next = u64::from(open.node.child_count) + open.unsealed_seen.get();
            let record =
                record(field(rest, 0), next, field(rest, offset_of!(linux_dirent64, d_type)), name);
            if next > open.position.get() {
                self.memory().write(buffer + done, &record)?;
                open.position.set(next);
                done += record.len() as u64;
            }
            rest = after(rest, record.len());
        }
        Ok(done)
    }

    /// The working directory, if the bundle answers for it.
    pub fn sealed_folder(&self) -> Option<Node> {
        self.process.folder.get().and_then(Place::sealed).filter(Node::is_folder)
    }

    /// `chdir`, `fchdir` and `chroot`.
    pub async fn change_folder(&self, number: u32, args: [u64; 6]) -> Result<u64> {
        if !self.has_view() {
            return self.call_by_shape(number, args).await;
        }
        let node = match number {
            __NR_fchdir => self.find(args[0], 0, AT_EMPTY_PATH)?,
            _ => self.find(HERE, args[0], 0)?,
        };
        if let Some(node) = node {
            require(node.is_folder(), ENOTDIR)?;
            if number != __NR_chroot {
                return self.enter(node).await;
            }
            // Its files would get new names, which the bundle does not know.
            require(node.kind() != Kind::Folder, EPERM)?;
        }
        self.call_by_shape(number, args).await?;
        self.process.folder.set(None);
        let area = self.lane.reserve(PATH_MAX as usize)?;
        if self.lane.step(__NR_getcwd, &[area.address, PATH_MAX.into()], ANY).await.is_ok() {
            self.note_folder(&self.lane.copy(area, area.length)?);
        }
        Ok(0)
    }

    /// The twin follows for the sake of unsealed names and of the programs that it executes. If it
    /// cannot, it goes where those fail, so that they do not act on the old folder.
    async fn enter(&self, folder: Node) -> Result<u64> {
        self.process.folder.set(Some(Place::at(folder)));
        for path in [self.system.bundle.text(folder.path), b"/proc/self/fdinfo"] {
            let address = Path::new(path).lend(&self.lane)?.address;
            if self.lane.step(__NR_chdir, &[address], 0).await.is_ok() {
                break;
            }
        }
        Ok(0)
    }

    /// Takes the kernel's word, a string with a NUL, for a working directory that was not sealed.
    /// One that the view does not have counts as deleted.
    pub fn note_folder(&self, told: &[u8]) {
        let path = strings(told).next().filter(|path| path.starts_with(b"/"));
        if let (Some(path), true, None) = (path, self.has_view(), self.sealed_folder()) {
            let place = self.resolve(HERE, &Path::new(path), 0);
            self.process.folder.set(place.unwrap_or(Some(Place::default())));
        }
    }

    pub async fn getcwd(&self, args: [u64; 6]) -> Result<u64> {
        let [buffer, size, ..] = args;
        let sealed = || self.process.folder.get().and_then(Place::sealed);
        if sealed().is_none() {
            // An unsealed folder can move, and relative names must agree with what the program hears.
            let count = self.call_by_shape(__NR_getcwd, args).await?;
            let mut told = zeros(to_usize(count))?;
            self.memory().read(buffer, &mut told)?;
            self.note_folder(&told);
            if sealed().is_none() {
                return Ok(count);
            }
        }
        let folder = self.sealed_folder().ok_or(ENOENT)?;
        let path = [self.system.bundle.text(folder.path), &[0]].concat();
        require(path.len() as u64 <= size, ERANGE)?;
        self.memory().write(buffer, &path).map(|()| path.len() as u64)
    }
}
