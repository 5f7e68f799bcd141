//! Questions about a file: `stat`, `access` and `readlink`, answered from the bundle if it is sealed.

use crate::prelude::*;
use alloc::string::ToString;
use postern_abi::bundle::{Kind, Node};

/// The `st_dev` of sealed files. Linux gives no file system this one.
const DEVICE: u64 = 0xfff_ffff;
const RANDOM_DEVICE: u64 = 0x109;
const EXECUTABLE: u32 = S_IXUSR | S_IXGRP | S_IXOTH;

impl Thread {
    /// The inode, mode, size and time of an entry. Only a regular file has a time.
    pub fn status(&self, node: &Node) -> (u64, u32, u64, i64) {
        // Regular files are numbered below these, by their place among the files.
        let inode = (1 << 32) + u64::from(node.path.offset);
        match (node.kind(), self.system.bundle.files.get(node.file as usize)) {
            (Kind::File, Some(it)) => {
                (u64::from(node.file) + 2, S_IFREG | uint(it.mode) & 0o7777, it.size, it.modified)
            }
            (Kind::Link, _) => (inode, S_IFLNK | 0o777, node.target.length.into(), 0),
            _ if node.is_folder() => (inode, S_IFDIR | node.mode & 0o7777, PAGE, 0),
            _ => (inode, 0, 0, 0),
        }
    }

    /// `newfstatat`, or with a null path `fstat`.
    pub async fn stat(&self, [directory, path, buffer, flags]: [u64; 4]) -> Result<u64> {
        let node = self.find(directory, path, uint(flags))?;
        let ask = || match path {
            0 => self.call_by_shape(__NR_fstat, [directory, buffer, 0, 0, 0, 0]),
            _ => self.call_by_shape(__NR_newfstatat, [directory, path, buffer, flags, 0, 0]),
        };
        let is_random = matches!(self.description(directory), Description::Random)
            && uint(flags) & AT_EMPTY_PATH != 0;
        let ((inode, mode, size, time), device) = match node {
            Some(node) => (self.status(&node), 0),
            None if is_random => ((1, S_IFCHR | 0o666, 0, 0), RANDOM_DEVICE),
            None => return ask().await,
        };
        // An ancestor's owner, mode and times are the kernel's, for as long as it calls it a folder.
        if node.is_some_and(|it| it.kind() == Kind::Ancestor) {
            let result = ask().await;
            let told: u32 =
                self.memory().get(buffer.wrapping_add(offset_of!(stat, st_mode) as u64))?;
            if result == Err(RESTART) || result.is_ok() && told & S_IFMT == S_IFDIR {
                return result;
            }
        }
        let (links, owner, block, time) = (1, 0, PAGE, time as u64);
        let head =
            [DEVICE, inode, links, mode.into(), owner, device, size, block, size.div_ceil(512)];
        let times = [time, 0, time, 0, time, 0, 0, 0, 0];
        self.memory().put(buffer, &[head, times]).map(|()| 0)
    }

    /// Every caller falls back to `stat`, so that alone knows what is sealed.
    pub async fn statx(&self, args @ [directory, path, flags, ..]: Args) -> Result<u64> {
        let is_random = matches!(self.description(directory), Description::Random);
        require(self.find(directory, path, uint(flags))?.is_none() && !is_random, ENOSYS)?;
        self.call_by_shape(__NR_statx, args).await
    }

    /// `faccessat2`. Anyone may read what is sealed, and nobody may write it.
    pub async fn access(&self, [directory, path, mode, flags]: [u64; 4]) -> Result<u64> {
        let wanted = uint(mode);
        match self.find(directory, path, uint(flags))? {
            // The loader asks whether /etc/ld.so.preload exists.
            None if self.is_in_loader() => return Err(ENOENT),
            Some(node) if node.kind() == Kind::Ancestor && wanted & W_OK != 0 => {}
            Some(node) if self.has_view() || wanted & !R_OK == 0 => {
                require(wanted & W_OK == 0, EROFS)?;
                let (_, mode, ..) = self.status(&node);
                return require(wanted & X_OK == 0 || mode & EXECUTABLE != 0, EACCES).map(|()| 0);
            }
            _ => {}
        }
        self.call_by_shape(__NR_faccessat2, [directory, path, mode, flags, 0, 0]).await
    }

    /// `readlinkat`.
    pub async fn readlink(&self, [directory, path, buffer, size]: [u64; 4]) -> Result<u64> {
        require(int(size) > 0, EINVAL)?;
        let is_named =
            |name: &[u8]| Path::read(&self.memory(), path).is_ok_and(|it| it.normal() == name);
        let own_id = self.process.id.get().to_string();
        let target = match self.find(directory, path, AT_SYMLINK_NOFOLLOW | AT_EMPTY_PATH)? {
            Some(node) if node.kind() == Kind::Link => self.system.bundle.text(node.target),
            Some(_) if is_named(b"/proc/self") => own_id.as_bytes(),
            Some(_) => return Err(if is_named(b"") { ENOENT } else { EINVAL }),
            None if is_named(b"/proc/self/exe") => self.program()?.real_path,
            None => {
                let args = [directory, path, buffer, size, 0, 0];
                return self.call_by_shape(__NR_readlinkat, args).await;
            }
        };
        let target = frame::first(target, uint(size) as usize);
        self.memory().write(buffer, target).map(|()| target.len() as u64)
    }
}
