//! Where each system call goes.

use super::spawn::VFORK;
use crate::prelude::*;

const RANDOM_FLAGS: u32 = GRND_NONBLOCK | GRND_RANDOM | GRND_INSECURE;
const CREATE: u32 = O_CREAT | O_WRONLY | O_TRUNC;
const NO_FOLLOW: u64 = AT_SYMLINK_NOFOLLOW as u64;

/// Whether a program can learn by this call that the descriptor in its first argument is open.
fn uses_descriptor(number: u32) -> bool {
    match number {
        __NR_read | __NR_readv | __NR_pread64 | __NR_write | __NR_writev | __NR_pwrite64 => true,
        __NR_lseek | __NR_fstat | __NR_fcntl | __NR_ioctl | __NR_dup | __NR_dup2 => true,
        _ => matches!(number, __NR_accept..=__NR_getpeername | __NR_setsockopt | __NR_getsockopt),
    }
}

/// Whether this is a call of an event loop that cannot show the kernel's `epoll` registrations, or
/// that brings them up to date by itself.
fn lets_watches_wait(number: u32) -> bool {
    match number {
        __NR_read | __NR_readv | __NR_write | __NR_writev | __NR_sendto..=__NR_recvmsg => true,
        _ => matches!(number, __NR_epoll_ctl | __NR_epoll_wait | __NR_epoll_pwait),
    }
}

impl Thread {
    pub async fn dispatch(&self, number: u32, args: [u64; 6]) -> Result<u64> {
        // The twin may have left an inherited descriptor out of its list.
        let is_unknown = uses_descriptor(number) && !self.descriptors().is_open(args[0]);
        if self.descriptors().has_changed_watches && !lets_watches_wait(number) {
            self.show_watches().await;
        }
        let result = self.route(number, args).await?;
        if is_unknown {
            // Whether it closes on `exec` is unknown, so the next program must find it anew.
            self.descriptors().adopt(args[0], true)?;
        }
        Ok(result)
    }

    async fn route(&self, number: u32, args: [u64; 6]) -> Result<u64> {
        let vector = |list, count| Buffers::vector(&self.memory(), list, count);
        let (one, given) = (Buffers::one, |offset| Some(offset).filter(|it| *it != u64::MAX));
        match (number, args) {
            // Answered by the hypervisor.
            (__NR_brk, [end, ..]) => Ok(self.brk(end)),
            (__NR_mmap, _) => self.release_files(self.mmap(args).await).await,
            (__NR_munmap, [start, size, ..]) => self.release_files(self.munmap(start, size)).await,
            (__NR_msync, [start, size, flags, ..]) => self.msync(start, size, uint(flags)).await,
            (__NR_mprotect, [start, size, rights, ..]) => self.mprotect(start, size, rights),
            (__NR_mremap, _) => self.release_files(self.mremap(args).await).await,
            (__NR_madvise, [start, size, advice, ..]) => self.madvise(start, size, advice),
            (__NR_mlock | __NR_mlock2 | __NR_munlock, [at, size, ..]) => self.lock_pages(at, size),
            (__NR_mlockall | __NR_munlockall, _) => Ok(0),
            (__NR_getrandom, [_, _, flags, ..]) if uint(flags) & !RANDOM_FLAGS != 0 => Err(EINVAL),
            (__NR_getrandom, [data, size, ..]) => self.read_random(one(data, size)).await,
            (__NR_set_robust_list, [head, size, ..]) => self.set_robust_list(head, size),
            (__NR_arch_prctl, [code, address, ..]) => self.arch_prctl(code, address),
            (__NR_getpid, _) => Ok(self.process.id.get().into()),
            (__NR_gettid, _) => Ok(self.id.get().into()),
            (__NR_set_tid_address, [address, ..]) => {
                self.clear_id.set(address);
                Ok(self.id.get().into())
            }
            (__NR_sigaltstack, [new, old, ..]) => self.sigaltstack(new, old),

            // Kept by the hypervisor, with the twin's help.
            (__NR_rt_sigaction | __NR_rt_sigprocmask, [.., size, _, _]) if size != 8 => Err(EINVAL),
            (__NR_rt_sigaction, [signal, new, old, ..]) => self.sigaction(signal, new, old).await,
            (__NR_rt_sigprocmask, [how, new, old, ..]) => self.sigprocmask(how, new, old).await,
            (__NR_rt_sigreturn, _) => self.sigreturn().await,
            (__NR_tgkill, [pid, tid, signal, ..]) => self.tgkill(pid, tid, signal).await,
            (__NR_rt_sigqueueinfo | __NR_rt_tgsigqueueinfo, _) => self.sigqueue(number, args).await,
            (__NR_rt_sigtimedwait, _) => self.sigtimedwait(args).await,
            (__NR_timer_create, [clock, event, id, ..]) => self.add_timer(clock, event, id).await,
            (__NR_timer_delete, [id, ..]) => self.delete_timer(id).await,
            (__NR_futex, _) => self.futex(args).await,
            (__NR_clone, [used @ .., _]) => self.clone(used).await,
            (__NR_fork, _) => self.clone([SIGCHLD.into(), 0, 0, 0, 0]).await,
            (__NR_vfork, _) => self.clone([VFORK.into(), 0, 0, 0, 0]).await,
            (__NR_execve, [path, argv, envp, ..]) => self.execve(path, argv, envp).await,
            (__NR_exit, [status, ..]) => self.exit(status).await,
            (__NR_exit_group, [status, ..]) => self.exit_group(status).await,
            (__NR_memfd_create, _) => self.memfd_create(args).await,
            (__NR_poll | __NR_ppoll, _) => self.poll(number, args).await,
            (__NR_epoll_ctl, [set, op, fd, event, ..]) => self.epoll_ctl(set, op, fd, event).await,
            (__NR_epoll_wait, [epoll, events, room, timeout, ..]) => {
                self.epoll_wait(__NR_epoll_pwait, [epoll, events, room, timeout, 0, 0]).await
            }
            (__NR_epoll_pwait | __NR_epoll_pwait2, _) => self.epoll_wait(number, args).await,

            // Sealed or local, by the path.
            (__NR_open, [path, flags, mode, ..]) => self.open(HERE, path, flags, mode).await,
            (__NR_creat, [path, mode, ..]) => self.open(HERE, path, CREATE.into(), mode).await,
            (__NR_openat, [fd, path, flags, mode, ..]) => self.open(fd, path, flags, mode).await,
            (__NR_stat, [path, out, ..]) => self.stat([HERE, path, out, 0]).await,
            (__NR_lstat, [path, out, ..]) => self.stat([HERE, path, out, NO_FOLLOW]).await,
            (__NR_fstat, [fd, out, ..]) => self.stat([fd, 0, out, AT_EMPTY_PATH.into()]).await,
            (__NR_newfstatat, [used @ .., _, _]) => self.stat(used).await,
            (__NR_statx, _) => self.statx(args).await,
            (__NR_access, [path, mode, ..]) => self.access([HERE, path, mode, 0]).await,
            (__NR_faccessat, [fd, path, mode, ..]) => self.access([fd, path, mode, 0]).await,
            (__NR_faccessat2, [used @ .., _, _]) => self.access(used).await,
            (__NR_readlink, [path, out, size, ..]) => self.readlink([HERE, path, out, size]).await,
            (__NR_readlinkat, [used @ .., _, _]) => self.readlink(used).await,
            (__NR_chdir | __NR_fchdir | __NR_chroot, _) => self.change_folder(number, args).await,
            (__NR_getcwd, _) => self.getcwd(args).await,

            // Sealed, local or remote, by the descriptor.
            (__NR_read, [fd, data, size, ..]) => self.read(fd, one(data, size), None).await,
            (__NR_write, [fd, data, size, ..]) => self.write(fd, one(data, size), None).await,
            (__NR_readv, [fd, iov, count, ..]) => self.read(fd, vector(iov, count)?, None).await,
            (__NR_writev, [fd, iov, count, ..]) => self.write(fd, vector(iov, count)?, None).await,
            (__NR_pread64, [fd, to, len, at, ..]) => self.read(fd, one(to, len), Some(at)).await,
            (__NR_pwrite64, [fd, buf, n, at, ..]) => self.write(fd, one(buf, n), Some(at)).await,
            (__NR_preadv, [fd, iov, n, at, ..]) => self.read(fd, vector(iov, n)?, Some(at)).await,
            (__NR_pwritev, [fd, iov, n, at, ..]) => self.write(fd, vector(iov, n)?, Some(at)).await,
            (__NR_preadv2 | __NR_pwritev2, [.., flags]) if uint(flags) != 0 => Err(EOPNOTSUPP),
            (__NR_preadv2, [fd, iov, n, at, ..]) => self.read(fd, vector(iov, n)?, given(at)).await,
            (__NR_pwritev2, [fd, v, n, at, ..]) => self.write(fd, vector(v, n)?, given(at)).await,
            (__NR_sendfile, [to, from, at, size, ..]) => self.sendfile(to, from, at, size).await,
            (__NR_copy_file_range, _) => self.copy_file_range(args).await,
            (__NR_ftruncate | __NR_fallocate, _) => self.resize(number, args).await,
            (__NR_getdents64, _) => self.list(args).await,
            (__NR_lseek, [fd, offset, whence, ..]) => self.seek(fd, offset, whence).await,
            (__NR_close, [fd, ..]) => self.close(fd).await,
            (__NR_close_range, [from, to, flags, ..]) => self.close_range(from, to, flags).await,
            (__NR_dup, [fd, ..]) => self.fcntl(fd, F_DUPFD.into(), 0).await,
            (__NR_dup2, [old, new, ..]) => self.duplicate_to(number, old, new, 0).await,
            (__NR_dup3, [old, new, flags, ..]) => self.duplicate_to(number, old, new, flags).await,
            (__NR_fcntl, [fd, command, value, ..]) => self.fcntl(fd, command, value).await,
            (__NR_ioctl, [fd, request, value, ..]) => self.ioctl(fd, request, value).await,

            // Local for `AF_UNIX`, else remote.
            (__NR_socket, [family, kind, proto, ..]) => self.socket(family, kind, proto).await,
            (__NR_accept, [fd, peer, size, ..]) => {
                self.socket_call(__NR_accept4, [fd, peer, size, 0, 0, 0]).await
            }
            (__NR_sendto, _) => self.sendto(args).await,
            (__NR_recvfrom, _) => self.recvfrom(args).await,
            (__NR_sendmsg, [fd, header, flags, ..]) => self.sendmsg(fd, header, uint(flags)).await,
            (__NR_recvmsg, [fd, header, flags, ..]) => self.recvmsg(fd, header, uint(flags)).await,
            (__NR_sendmmsg | __NR_recvmmsg, _) => self.each_message(number, args).await,
            (__NR_accept4 | __NR_bind | __NR_connect | __NR_listen | __NR_shutdown, _)
            | (__NR_getsockname | __NR_getpeername | __NR_getsockopt | __NR_setsockopt, _) => {
                self.socket_call(number, args).await
            }

            // The one error after which Go copies the bytes itself.
            (__NR_splice, _) => Err(EINVAL),
            // Would give the kernel private memory or let it move bytes unseen. Callers fall back.
            (__NR_rseq | __NR_clone3 | __NR_membarrier | __NR_openat2 | __NR_execveat, _)
            | (__NR_io_setup | __NR_io_uring_setup | __NR_pidfd_getfd, _)
            | (__NR_mincore | __NR_quotactl, _) => Err(ENOSYS),
            _ => self.call_unless_sealed(number, args).await,
        }
    }
}
