//! Where each system call goes.

use super::spawn::VFORK;
use super::view::HERE;
use crate::prelude::*;

const RANDOM_FLAGS: u32 = GRND_NONBLOCK | GRND_RANDOM | GRND_INSECURE;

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
        let [a, b, c, d, e, f] = args;
        let vector = || Buffers::vector(&self.memory(), b, c);
        match number {
            // Answered by the hypervisor.
            __NR_brk => Ok(self.brk(a)),
            __NR_mmap => self.release_files(self.mmap(args).await).await,
            __NR_munmap => self.release_files(self.munmap(a, b)).await,
            __NR_msync => self.msync(a, b, c as u32).await,
            __NR_mprotect => self.mprotect(a, b, c),
            __NR_mremap => self.release_files(self.mremap(args).await).await,
            __NR_madvise => self.madvise(a, b, c),
            __NR_mlock | __NR_mlock2 | __NR_munlock => self.lock_pages(a, b),
            __NR_mlockall | __NR_munlockall => Ok(0),
            __NR_getrandom if c as u32 & !RANDOM_FLAGS != 0 => Err(EINVAL),
            __NR_getrandom => self.read_random(Buffers::one(a, b)).await,
            __NR_set_robust_list => self.set_robust_list(a, b),
            __NR_arch_prctl => self.arch_prctl(a, b),
            __NR_getpid => Ok(self.process.id.get().into()),
            __NR_gettid => Ok(self.id.get().into()),
            __NR_set_tid_address => {
                self.clear_id.set(a);
                Ok(self.id.get().into())
            }
            __NR_sigaltstack => self.sigaltstack(a, b),

            // Kept by the hypervisor, with the twin's help.
            __NR_rt_sigaction | __NR_rt_sigprocmask if d != size_of::<u64>() as u64 => Err(EINVAL),
            __NR_rt_sigaction => self.sigaction(a, b, c).await,
            __NR_rt_sigprocmask => self.sigprocmask(a, b, c).await,
            __NR_rt_sigreturn => self.sigreturn().await,
            __NR_tgkill => self.tgkill(a, b, c).await,
            __NR_rt_sigqueueinfo | __NR_rt_tgsigqueueinfo => self.queue_signal(number, args).await,
            __NR_rt_sigtimedwait => self.sigtimedwait(args).await,
            __NR_timer_create => self.timer_create(a, b, c).await,
            __NR_timer_delete => self.timer_delete(a).await,
            __NR_futex => self.futex(args).await,
            __NR_clone => self.clone([a, b, c, d, e]).await,
            __NR_fork => self.clone([SIGCHLD.into(), 0, 0, 0, 0]).await,
            __NR_vfork => self.clone([VFORK.into(), 0, 0, 0, 0]).await,
            __NR_execve => self.execve(a, b, c).await,
            __NR_exit => self.exit(a).await,
            __NR_exit_group => self.exit_group(a).await,
            __NR_memfd_create => self.memfd_create(args).await,
            __NR_poll | __NR_ppoll => self.poll(number, args).await,
            __NR_epoll_ctl => self.epoll_ctl(a, b, c, d).await,
            __NR_epoll_wait => self.epoll_wait(__NR_epoll_pwait, [a, b, c, d, 0]).await,
            __NR_epoll_pwait | __NR_epoll_pwait2 => self.epoll_wait(number, [a, b, c, d, e]).await,

            // Sealed or local, by the path.
            __NR_open => self.open(HERE, a, b, c).await,
            __NR_creat => self.open(HERE, a, (O_CREAT | O_WRONLY | O_TRUNC).into(), b).await,
            __NR_openat => self.open(a, b, c, d).await,
            __NR_stat => self.stat([HERE, a, b, 0]).await,
            __NR_lstat => self.stat([HERE, a, b, AT_SYMLINK_NOFOLLOW.into()]).await,
            __NR_fstat => self.stat([a, 0, b, AT_EMPTY_PATH.into()]).await,
            __NR_newfstatat => self.stat([a, b, c, d]).await,
            __NR_statx => self.statx(args).await,
            __NR_access => self.access([HERE, a, b, 0]).await,
            __NR_faccessat => self.access([a, b, c, 0]).await,
            __NR_faccessat2 => self.access([a, b, c, d]).await,
            __NR_readlink => self.readlink([HERE, a, b, c]).await,
            __NR_readlinkat => self.readlink([a, b, c, d]).await,
            __NR_chdir | __NR_fchdir | __NR_chroot => self.change_folder(number, args).await,
            __NR_getcwd => self.getcwd(args).await,

            // Sealed, local or remote, by the descriptor.
            __NR_read => self.read(a, Buffers::one(b, c), None).await,
            __NR_readv => self.read(a, vector()?, None).await,
            __NR_pread64 => self.read(a, Buffers::one(b, c), Some(d)).await,
            __NR_preadv => self.read(a, vector()?, Some(d)).await,
            __NR_write => self.write(a, Buffers::one(b, c), None).await,
            __NR_writev => self.write(a, vector()?, None).await,
            __NR_pwrite64 => self.write(a, Buffers::one(b, c), Some(d)).await,
            __NR_pwritev => self.write(a, vector()?, Some(d)).await,
            __NR_preadv2 | __NR_pwritev2 if f as u32 != 0 => Err(EOPNOTSUPP),
            __NR_preadv2 => self.read(a, vector()?, Some(d).filter(|it| *it != u64::MAX)).await,
            __NR_pwritev2 => self.write(a, vector()?, Some(d).filter(|it| *it != u64::MAX)).await,
            __NR_sendfile => self.sendfile(a, b, c, d).await,
            __NR_copy_file_range => self.copy_file_range(args).await,
            __NR_ftruncate | __NR_fallocate => self.resize(number, args).await,
            __NR_getdents64 => self.list(args).await,
            __NR_lseek => self.seek(a, b, c).await,
            __NR_close => self.close(a).await,
            __NR_close_range => self.close_range(a, b, c).await,
            __NR_dup => self.fcntl(a, F_DUPFD.into(), 0).await,
            __NR_dup2 => self.duplicate_to(number, a, b, 0).await,
            __NR_dup3 => self.duplicate_to(number, a, b, c).await,
            __NR_fcntl => self.fcntl(a, b, c).await,
            __NR_ioctl => self.ioctl(a, b, c).await,

            // Local for `AF_UNIX`, else remote.
            __NR_socket => self.socket(a, b, c).await,
            __NR_accept => self.socket_call(__NR_accept4, [a, b, c, 0, 0, 0]).await,
            __NR_accept4 | __NR_bind | __NR_connect | __NR_listen | __NR_shutdown
            | __NR_getsockname | __NR_getpeername | __NR_getsockopt | __NR_setsockopt => {
                self.socket_call(number, args).await
            }
            __NR_sendto => self.sendto(args).await,
            __NR_recvfrom => self.recvfrom(args).await,
            __NR_sendmsg => self.sendmsg(a, b, c as u32).await,
            __NR_recvmsg => self.recvmsg(a, b, c as u32).await,
            __NR_sendmmsg | __NR_recvmmsg => self.each_message(number, args).await,

            // Would give the kernel private memory or let it move bytes unseen. Callers fall back.
            __NR_rseq | __NR_clone3 | __NR_membarrier | __NR_openat2 | __NR_execveat
            | __NR_io_setup | __NR_io_uring_setup | __NR_pidfd_getfd | __NR_mincore
            | __NR_quotactl => Err(ENOSYS),
            // The one error after which Go copies the bytes itself.
            __NR_splice => Err(EINVAL),

            _ => self.call_unless_sealed(number, args).await,
        }
    }
}
