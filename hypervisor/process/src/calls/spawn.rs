//! `clone` and `execve`. The hypervisor makes each new thread itself, from the caller's own state;
//! the kernel only gets a handle to run it by, so it cannot forge a fork.

use super::view::Place;
use crate::heap;
use crate::image::{List, pointers};
use crate::prelude::*;
use crate::process::{Process, Program};
use crate::thread::Birth;
use postern_abi::bundle::Kind;
use postern_abi::lane::{DATA_SIZE, Op, Spawn};

const THREAD: u32 = CLONE_VM | CLONE_FS | CLONE_FILES | CLONE_SIGHAND | CLONE_THREAD;
pub const VFORK: u32 = CLONE_VM | CLONE_VFORK | SIGCHLD;
/// Flags that say where a thread's ID is kept.
const ID_FLAGS: u32 = CLONE_PARENT_SETTID | CLONE_CHILD_SETTID | CLONE_CHILD_CLEARTID;
/// Flags that any kind of `clone` may have.
const OPTIONAL: u32 = ID_FLAGS | CLONE_SETTLS | CLONE_SYSVSEM | CLONE_DETACHED;
/// Linux's `PID_MAX_LIMIT`.
const MAX_ID: i64 = 1 << 22;

/// Ends a new thread that never got a lane, since nobody else would.
struct Newborn(Rc<Thread>);

impl Drop for Newborn {
    fn drop(&mut self) {
        if !self.0.lane.is_attached() {
            self.0.system.end(self.0.handle).ok();
        }
    }
}

impl Thread {
    /// Whether `other` is a thread of the same process.
    pub fn is_sibling(&self, other: &Thread) -> bool {
        Rc::ptr_eq(&other.process, &self.process)
    }

    /// Takes the first ID that the kernel reports. Locks know their owner by it, and libraries
    /// notice a fork by it, so it must differ from its siblings' and its parent's.
    pub fn accept_id(&self, id: i64) -> Result<()> {
        if self.id.get() != 0 {
            return Ok(());
        }
        let is_taken = |other: &Thread| i64::from(other.id.get()) == id && self.is_sibling(other);
        let is_parent = self.process.id.get() == 0 && id == self.process.parent.into();
        let is_new = !is_parent && self.system.find(is_taken).is_empty();
        require_possible(is_new && (1..MAX_ID).contains(&id), format_args!("thread ID {id}"))?;
        self.id.set(bounded(id));
        if self.process.id.get() == 0 {
            self.process.id.set(bounded(id));
        }
        Ok(())
    }

    pub fn write_id(&self, address: u64) {
        // Linux ignores a bad address here.
        self.memory().put_optional(address, &self.id.get()).ok();
    }

    pub async fn clone(&self, [flags, stack, parent_id, child_id, tls]: [u64; 5]) -> Result<u64> {
        let given = |flag: u32, value: u64| if uint(flags) & flag != 0 { value } else { 0 };
        let (kind, process) = match uint(flags) & !OPTIONAL {
            THREAD => (Spawn::Thread, self.process.clone()),
            VFORK => (Spawn::Vfork, self.process.fork(self.process.memory.clone())?),
            SIGCHLD => {
                let memory = self.memory().fork()?;
                (Spawn::Fork, self.process.fork(Rc::new(RefCell::new(memory)))?)
            }
            _ => return Err(EINVAL),
        };
        require(given(CLONE_SETTLS, tls) < USER.end, EPERM)?;
        let mut context = self.whole_context().duplicate()?;
        context.registers.rax = 0;
        if stack != 0 {
            context.registers.rsp = stack;
        }
        if uint(flags) & CLONE_SETTLS != 0 {
            context.fs_base = tls;
        }
        let Newborn(child) = &Newborn(self.system.add(process)?);
        child.context.replace(context);
        child.clear_id.set(given(CLONE_CHILD_CLEARTID, child_id));
        child.signals.blocked.set(self.signals.blocked.get());
        if kind != Spawn::Thread {
            child.signals.stack.set(self.signals.stack.get());
        }
        // A child that shares memory may run first, and must find its ID in place.
        let parent_id = given(CLONE_PARENT_SETTID, parent_id);
        let shared_id = if kind == Spawn::Fork { 0 } else { parent_id };
        let write_id = [given(CLONE_CHILD_SETTID, child_id), shared_id];
        child.birth.set(Birth::Clone { write_id });

        let args = [child.handle, kind as u64, self.signals.blocked.get()];
        let result = self.lane.ask(Op::Spawn, &args, ANY).await;
        // A child that has run exists, whatever the kernel now says.
        let has_run = child.id.get() != 0;
        let result =
            if has_run { Ok(()) } else { result.and_then(|id| child.accept_id(id as i64)) };
        // A child of `vfork` borrows this thread's stack, so the two never run at once.
        if kind == Spawn::Vfork {
            self.system.end_process(&child.process);
        }
        if result.is_err() {
            self.system.end(child.handle).ok();
        } else if !has_run || kind == Spawn::Fork {
            self.memory().put_optional(parent_id, &child.id.get()).ok();
        }
        result.map(|()| child.id.get().into())
    }

    pub async fn execve(&self, path: u64, argv: u64, envp: u64) -> Result<u64> {
        let mut node = self.find(HERE, path, 0)?;
        let mut path = Path::read(&self.memory(), path)?;
        if path.normal() == b"/proc/self/exe" {
            path = Path::new(self.program()?.real_path);
            node = self.resolve(HERE, &path, 0)?.and_then(Place::sealed);
        }
        let file = node.filter(|it| it.kind() == Kind::File).map(|it| it.file);
        // A search along `PATH` must not go past a sealed file.
        let failure = |errno| match errno {
            Some(ENOENT | ENOTDIR) if file.is_some() && self.has_view() => EIO,
            _ => errno.unwrap_or(EIO),
        };
        let program = file.and_then(|file| self.system.program_in(file));
        // An unlisted program can read its memory files only if the kernel can.
        let inheritable = || self.descriptors().inheritable_memory().filter(|_| program.is_none());
        while let Some((descriptor, file)) = inheritable() {
            self.publish(descriptor, &file).await?;
        }
        let (arguments, environment) = (self.read_list(argv)?, self.read_list(envp)?);
        let (name, argv) = (path.lend(&self.lane)?.address, self.lend_list(&arguments)?.address);
        let Some(program) = program else {
            // Trust ends here: on success the lane goes away, and this thread with it.
            let envp = self.lend_list(&environment)?.address;
            drop((arguments, environment));
            let error = self.lane.call(__NR_execve, &[name, argv, envp], 0).await.err();
            return Err(failure(error));
        };
        let Newborn(successor) = &self.successor(program, &arguments, &environment)?;
        drop((arguments, environment));
        let error = self.lane.ask(Op::Exec, &[successor.handle, name, argv], 0).await.err();
        self.system.end(successor.handle).ok();
        Err(failure(error))
    }

    /// The new process that takes over if `execve` of a trusted program succeeds.
    fn successor(&self, program: &'static Program, argv: List, envp: List) -> Result<Newborn> {
        let process = Process::empty(self.system)?;
        let own = self.program()?;
        let suits = |socket: &crate::net::Remote| self.may_inherit(socket, own, program);
        process.family.set(self.process.family.get());
        process.descriptors.replace(self.process.descriptors.borrow().exec(suits)?);
        process.folder.set(self.process.folder.get());
        process.actions.borrow_mut().reset(self.process.actions.borrow().ignored());
        process.credentials.set(self.process.credentials.get());
        let successor = Newborn(self.system.add(process)?);
        successor.0.birth.set(Birth::Exec { predecessor: Rc::downgrade(&self.process) });
        successor.0.signals.blocked.set(self.signals.blocked.get());
        successor.0.load(program, argv, envp).map(|()| successor)
    }

    /// The strings of a null-terminated array, each with its NUL. Not to be held while suspended:
    /// the heap has room for only a few allocations this large.
    fn read_list(&self, array: u64) -> Result<Vec<u8>> {
        let (memory, mut list, mut entry) = (self.memory(), heap::list_buffer()?, array);
        while let Some(string @ 1..) = memory.get_optional::<u64>(entry)? {
            memory.append_string(string, &mut list, DATA_SIZE)?;
            entry += 8;
        }
        Ok(list)
    }

    /// Lays out a list for the twin, and returns its array of pointers.
    fn lend_list(&self, list: &[u8]) -> Result<Area> {
        let address = self.lane.keep(list)?.address;
        let array = self.lane.reserve(pointers(list, address).count() * size_of::<u64>())?;
        for (index, pointer) in pointers(list, address).enumerate() {
            self.lane.write(array, index * size_of::<u64>(), pointer.as_bytes());
        }
        Ok(array)
    }

    pub fn arch_prctl(&self, code: u64, address: u64) -> Result<u64> {
        const SET_GS: u32 = 0x1001;
        const SET_FS: u32 = 0x1002;
        const GET_FS: u32 = 0x1003;
        const GET_GS: u32 = 0x1004;
        let context = &mut *self.whole_context();
        match uint(code) {
            SET_FS | SET_GS if address >= USER.end => return Err(EPERM),
            SET_FS => context.fs_base = address,
            SET_GS => context.gs_base = address,
            GET_FS => self.memory().put(address, &context.fs_base)?,
            GET_GS => self.memory().put(address, &context.gs_base)?,
            _ => return Err(EINVAL),
        }
        Ok(0)
    }
}
