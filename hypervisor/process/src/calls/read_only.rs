//! The remaining calls that name a file. To them, what is sealed is on a read-only file system
//! without extended attributes, and the kernel is not asked about it.

use crate::prelude::*;
use postern_abi::bundle::{Kind, Node};

/// For `f_type` and `f_flags` of `statfs`.
const FILE_SYSTEM: u64 = u32::from_le_bytes(*b"PSTN") as u64;
const ST_RDONLY_VALID: u64 = 0x21;
/// An `inotify` watch that never fires.
const SILENT_WATCH: u64 = i32::MAX as u64;
const ITSELF: u32 = AT_SYMLINK_NOFOLLOW;

impl Thread {
    /// Makes a call that has a shape, unless it names something sealed.
    pub async fn call_unless_sealed(&self, number: u32, args: Args) -> Result<u64> {
        if self.has_view() {
            if self.acted_on(number, args)?.is_some_and(|it| it.kind() != Kind::Ancestor) {
                return self.act_on_sealed(number, args[1]);
            }
            self.may_create(number, args)?;
        }
        self.call_by_shape(number, args).await
    }

    /// Fails if a call makes a name that the bundle answers for.
    fn may_create(&self, number: u32, [arg0, arg1, arg2, arg3, ..]: Args) -> Result<()> {
        let (directory, new, if_taken) = match number {
            __NR_mkdir | __NR_mknod => (HERE, arg0, EEXIST),
            __NR_mkdirat | __NR_mknodat => (arg0, arg1, EEXIST),
            __NR_link | __NR_symlink => (HERE, arg1, EEXIST),
            __NR_symlinkat => (arg1, arg2, EEXIST),
            __NR_linkat => (arg2, arg3, EEXIST),
            __NR_rename => (HERE, arg1, EROFS),
            __NR_renameat | __NR_renameat2 => (arg2, arg3, EROFS),
            _ => return Ok(()),
        };
        let new = self.look_up(directory, new, ITSELF)?;
        new.map_or(Ok(()), |it| Err(if it.kind() == Kind::Absent { EROFS } else { if_taken }))
    }

    /// The node that a call acts on, if it has one.
    fn acted_on(&self, number: u32, [arg0, arg1, _, arg3, arg4, _]: Args) -> Result<Option<Node>> {
        let (directory, path, flags) = match number {
            __NR_chmod | __NR_chown | __NR_truncate | __NR_statfs => (HERE, arg0, 0),
            __NR_getxattr | __NR_listxattr | __NR_setxattr | __NR_removexattr => (HERE, arg0, 0),
            __NR_utime | __NR_utimes => (HERE, arg0, 0),
            __NR_lsetxattr | __NR_lremovexattr => (HERE, arg0, ITSELF),
            __NR_lchown | __NR_lgetxattr | __NR_llistxattr => (HERE, arg0, ITSELF),
            __NR_unlink | __NR_rmdir | __NR_rename | __NR_link => (HERE, arg0, ITSELF),
            __NR_inotify_add_watch => (HERE, arg1, 0),
            __NR_fchmodat => (arg0, arg1, 0),
            __NR_unlinkat | __NR_renameat | __NR_renameat2 => (arg0, arg1, ITSELF),
            __NR_fchmodat2 | __NR_utimensat if arg1 != 0 => (arg0, arg1, uint(arg3)),
            __NR_fchownat => (arg0, arg1, uint(arg4)),
            __NR_linkat if uint(arg4) & AT_SYMLINK_FOLLOW != 0 => (arg0, arg1, uint(arg4)),
            __NR_linkat => (arg0, arg1, uint(arg4) | ITSELF),
            __NR_fchmod | __NR_fchown | __NR_ftruncate | __NR_fallocate | __NR_utimensat
            | __NR_fstatfs | __NR_fgetxattr | __NR_flistxattr | __NR_flock | __NR_fadvise64
            | __NR_fsync | __NR_fdatasync | __NR_syncfs | __NR_readahead | __NR_fsetxattr
            | __NR_fremovexattr => (arg0, 0, AT_EMPTY_PATH),
            _ => return Ok(None),
        };
        self.find(directory, path, flags)
    }

    fn act_on_sealed(&self, number: u32, buffer: u64) -> Result<u64> {
        match number {
            __NR_statfs | __NR_fstatfs => {
                let (block, name) = (PAGE, NAME_MAX.into());
                let head = [FILE_SYSTEM, block, 0, 0, 0];
                let words = [head, [0, 0, 0, name, block], [ST_RDONLY_VALID, 0, 0, 0, 0]];
                self.memory().put(buffer, &words).map(|()| 0)
            }
            __NR_getxattr | __NR_lgetxattr | __NR_fgetxattr => Err(ENODATA),
            __NR_listxattr | __NR_llistxattr | __NR_flistxattr | __NR_flock | __NR_fadvise64
            | __NR_fsync | __NR_fdatasync | __NR_syncfs | __NR_readahead => Ok(0),
            __NR_inotify_add_watch => Ok(SILENT_WATCH),
            // Callers then copy the file.
            __NR_link | __NR_linkat => Err(EXDEV),
            _ => Err(EROFS),
        }
    }
}
