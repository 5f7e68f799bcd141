//! Calls that copy, close or control descriptors, which the hypervisor's table must follow.

use super::local::{Arg::*, INT, Returns, Size::*};
use crate::net::interfaces::asks_of_interfaces;
use crate::prelude::*;
use linux_raw_sys::ioctl::*;

const SIOCOUTQNSD: u32 = 0x894b;

impl Thread {
    /// The table changes first: once the twin has closed it, another thread may get the number.
    pub async fn close(&self, descriptor: u64) -> Result<u64> {
        let is_unbacked = self.descriptors().is_unbacked(uint(descriptor));
        let is_sealed = self.open_file(descriptor).is_some();
        self.descriptors().remove(uint(descriptor)..=uint(descriptor));
        let last = self.lane.placeholder.get();
        if let Some(last) = last.filter(|it| is_sealed && it.descriptor == descriptor) {
            self.lane.placeholder.set(Some(Placeholder { is_closed: true, ..last }));
        } else if !is_unbacked {
            let result = self.lane.step(__NR_close, &[descriptor], 0).await;
            return if is_sealed { Ok(0) } else { result };
        }
        Ok(0)
    }

    pub async fn close_range(&self, first: u64, last: u64, flags: u64) -> Result<u64> {
        const CLOEXEC: u64 = 4;
        let (range, flags) = (uint(first)..=uint(last), u64::from(uint(flags)));
        require(!range.is_empty() && flags & !CLOEXEC == 0, EINVAL)?;
        match flags {
            CLOEXEC => self.descriptors().set_close_on_exec(range, true),
            _ => self.descriptors().remove(range),
        }
        self.lane.step(__NR_close_range, &[first, last, flags], 0).await
    }

    /// `dup2` and `dup3`.
    pub async fn duplicate_to(&self, number: u32, old: u64, new: u64, flags: u64) -> Result<u64> {
        frame::require_room()?;
        let (description, identity) = (self.description(old), self.descriptors().identity(old));
        let is_valid = uint(old) != uint(new)
            && uint(new) <= uint(MAX_DESCRIPTOR)
            && uint(flags) & !O_CLOEXEC == 0;
        let result = self.lane.step(number, &[old, new, flags], MAX_DESCRIPTOR).await;
        // A program that missed an error would read the kernel's file in place of the sealed one.
        if !(is_valid && matches!(description, Description::Sealed(_))) {
            result?;
        }
        if uint(old) != uint(new) {
            self.descriptors().replace(new, description, uint(flags) & O_CLOEXEC != 0);
            self.descriptors().set_identity(new, identity);
        }
        Ok(uint(new).into())
    }

    pub async fn fcntl(&self, descriptor: u64, command: u64, value: u64) -> Result<u64> {
        let args = [descriptor, command, value, 0, 0, 0];
        let description = self.description(descriptor);
        let arg = match (uint(command), &description) {
            (F_DUPFD | F_DUPFD_CLOEXEC, _) => {
                let identity = self.descriptors().identity(descriptor);
                let closes = uint(command) == F_DUPFD_CLOEXEC;
                let mut new = self.lane.step(__NR_fcntl, &args, MAX_DESCRIPTOR).await;
                if new.is_ok_and(|new| new < uint(value).into()) {
                    new = Err(forged("a descriptor below the least that was asked for"));
                }
                let new = match description {
                    Description::Sealed(_) => self.add_sealed(new, description, closes).await?,
                    _ => self.descriptors().add(new?, description, closes)?,
                };
                self.descriptors().set_identity(new, identity);
                return Ok(new);
            }
            (F_SETFD, _) => {
                return self.set_close_on_exec(descriptor, uint(value) & FD_CLOEXEC != 0).await;
            }
            (_, Description::Sealed(open)) => return self.fcntl_sealed(open, args),
            (F_GET_SEALS, Description::Memory(file)) => return Ok(file.pages.seals.get().into()),
            (F_ADD_SEALS, Description::Memory(file)) => return self.add_seals(file, uint(value)),
            (F_SETFL, Description::Memory(_)) if uint(value) & O_APPEND != 0 => {
                return Err(EINVAL);
            }
            (F_GETFD, _) => return self.lane.step(__NR_fcntl, &args[..2], FD_CLOEXEC.into()).await,
            (F_SETFL, Description::Remote(socket)) => {
                socket.is_nonblocking.set(uint(value) & O_NONBLOCK != 0);
                return self.lane.step(__NR_fcntl, &args, 0).await;
            }
            (F_GETFL, Description::Remote(socket)) => {
                let flags = if socket.is_nonblocking.get() { O_RDWR | O_NONBLOCK } else { O_RDWR };
                return Ok(flags.into());
            }
            (F_GETFL | F_GETOWN | F_GETSIG | F_GETLEASE | F_GETPIPE_SZ | F_GET_SEALS, _) => Unused,
            (F_SETFL | F_SETOWN | F_SETSIG | F_SETLEASE | F_SETPIPE_SZ | F_ADD_SEALS, _) => Int,
            (F_NOTIFY, _) => Int,
            (F_SETLK | F_SETLKW | F_OFD_SETLK | F_OFD_SETLKW, _) => In(Fixed(size_of::<flock>())),
            (F_GETLK | F_OFD_GETLK, _) => InOut(Fixed(size_of::<flock>())),
            (F_SETOWN_EX, _) => In(Fixed(size_of::<f_owner_ex>())),
            (F_GETOWN_EX, _) => Out(Fixed(size_of::<f_owner_ex>())),
            _ => return Err(EINVAL),
        };
        self.local(__NR_fcntl, args, &[Int, Int, arg], Returns::Any).await
    }

    /// The rest of `fcntl` for a sealed file. Nobody writes to one, so no lock is in the way.
    fn fcntl_sealed(&self, open: &OpenFile, [descriptor, command, value, ..]: Args) -> Result<u64> {
        match uint(command) {
            F_GETFD => Ok(self.descriptors().closes_on_exec(descriptor).into()),
            F_GETFL => Ok((open.flags & (O_PATH | O_DIRECTORY | O_NOFOLLOW) | O_LARGEFILE).into()),
            F_SETFL | F_SETLK | F_SETLKW | F_OFD_SETLK | F_OFD_SETLKW => Ok(0),
            F_GETLK | F_OFD_GETLK => self.memory().put::<u16>(value, &bounded(F_UNLCK)).map(|()| 0),
            _ => Err(EINVAL),
        }
    }

    async fn set_close_on_exec(&self, descriptor: u64, closes: bool) -> Result<u64> {
        let is_sealed = self.open_file(descriptor).is_some();
        self.descriptors().set_close_on_exec(uint(descriptor)..=uint(descriptor), closes);
        let result =
            self.lane.step(__NR_fcntl, &[descriptor, F_SETFD.into(), closes.into()], 0).await;
        if is_sealed { Ok(0) } else { result }
    }

    pub async fn ioctl(&self, descriptor: u64, request: u64, value: u64) -> Result<u64> {
        let args = [descriptor, request, value, 0, 0, 0];
        let arg = match (uint(request), self.description(descriptor)) {
            (FIOCLEX | FIONCLEX, _) => {
                return self.set_close_on_exec(descriptor, uint(request) == FIOCLEX).await;
            }
            (FIONREAD, Description::Sealed(open)) => {
                let left = self.sealed_bytes(&open, open.position.get())?.len();
                return self.memory().put(value, &uint(left as u64)).map(|()| 0);
            }
            (FIONBIO, Description::Sealed(_)) => return Ok(0),
            (_, Description::Sealed(_)) => return Err(ENOTTY),
            (FIONBIO, Description::Remote(socket)) => {
                socket.is_nonblocking.set(self.memory().get::<u32>(value)? != 0);
                In(INT)
            }
            (FIONREAD | TIOCOUTQ | SIOCOUTQNSD | SIOCATMARK, Description::Remote(socket)) => {
                let answer = self.query(descriptor, &socket, uint(request)).await?;
                return self.memory().put(value, &uint(answer)).map(|()| 0);
            }
            (TIOCGPTPEER, _) => {
                let shape = [Int, Int, Flags(O_CLOEXEC)];
                return self.local(__NR_ioctl, args, &shape, Returns::Descriptor).await;
            }
            (TIOCNOTTY | TIOCEXCL | TIOCNXCL | TIOCSBRK | TIOCCBRK, _) => Unused,
            (TIOCSCTTY | TCFLSH | TCSBRK | TCSBRKP | TCXONC, _) => Int,
            (FIONBIO | FIOASYNC | TIOCSPGRP | TIOCSPTLCK | TIOCPKT, _) => In(INT),
            (FIONREAD | TIOCOUTQ | TIOCGPGRP | TIOCGSID | TIOCGPTN | SIOCATMARK, _) => Out(INT),
            (TCGETS, _) => Out(Fixed(size_of::<termios>())),
            (TCSETS | TCSETSW | TCSETSF, _) => In(Fixed(size_of::<termios>())),
            (TCGETS2, _) => Out(Fixed(size_of::<termios2>())),
            (TCSETS2 | TCSETSW2 | TCSETSF2, _) => In(Fixed(size_of::<termios2>())),
            (TIOCGWINSZ, _) => Out(Fixed(size_of::<winsize>())),
            (TIOCSWINSZ, _) => In(Fixed(size_of::<winsize>())),
            (request, _) if asks_of_interfaces(request) => {
                return Box::pin(self.query_interfaces(request, value)).await;
            }
            _ => return Err(ENOTTY),
        };
        self.local(__NR_ioctl, args, &[Int, Int, arg], Returns::Zero).await
    }
}
