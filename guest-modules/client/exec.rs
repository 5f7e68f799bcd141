//! The binary format that starts the twin in place of a trusted program.
//!
//! The twin gets the program's real path in front of the program's own arguments. Linux asks every
//! format again about the interpreter of a `#!` script, so those need nothing special.

use crate::common::abi::hypercall::{self, Hypercall, MAX_PROGRAM_PATH};
use crate::common::lock::IrqLock;
use crate::common::pages::Pages;
use crate::common::registered::Registered;
use crate::common::{ring, sys};
use core::sync::atomic::{AtomicBool, Ordering};
use kernel::error::{from_err_ptr, from_result, to_result};
use kernel::prelude::*;

type Programs = KVec<KVec<u8>>;

unsafe extern "C" {
    safe static postern_twin: *const u8;
}

static PROGRAMS: IrqLock<Programs> = IrqLock::new(KVec::new());

static FORMAT: Registered<sys::linux_binfmt> = Registered::new(sys::linux_binfmt {
    load_binary: Some(load_binary),
    // SAFETY: the other fields are optional.
    ..unsafe { core::mem::zeroed() }
});

/// Asks for the trusted programs' paths once, so that no `execve` causes an exit.
pub(crate) fn read_programs() -> Result<Programs> {
    let mut buffer = Pages::new(MAX_PROGRAM_PATH)?;
    let mut programs = Programs::new();
    loop {
        let args = [programs.len() as u64, buffer.address(), 0, 0];
        // SAFETY: the buffer has room for any path.
        match unsafe { ring::hypercall(Hypercall::ProgramPath, args) } {
            Ok(length) => {
                let mut path = KVec::new();
                path.extend_from_slice(&buffer.bytes()[..length as usize], GFP_KERNEL)?;
                programs.push(path, GFP_KERNEL)?;
            }
            Err(hypercall::Error::NotFound) => return Ok(programs),
            Err(error) => {
                pr_err!(
                    "cannot list the trusted programs ({:?}): is this the compute VM?\n",
                    error
                );
                return Err(ENODEV);
            }
        }
    }
}

pub(crate) fn register(programs: Programs) {
    const FIRST: i32 = 1;
    PROGRAMS.with(|slot| *slot = programs);
    // SAFETY: the format is static, and registered once.
    unsafe { sys::__register_binfmt(FORMAT.get(), FIRST) };
}

/// Lets the twin hide the path that `load_binary` put in front of its arguments.
pub(crate) fn trim_command_line(length: usize) -> Result {
    // SAFETY: the address space is held until `mmput`. Readers of the bound cope with any value.
    unsafe {
        let held = sys::get_task_mm(sys::helper_current());
        if held.is_null() {
            return Err(EINVAL);
        }
        let start = sys::helper_arg_start(held);
        *start = (*start + length).min(sys::helper_arg_end(held));
        sys::mmput(held);
    }
    Ok(())
}

fn open_twin() -> Result<*mut sys::file> {
    static REPORTED: AtomicBool = AtomicBool::new(false);
    // SAFETY: the parameter is a string that does not change after loading.
    let twin = unsafe { CStr::from_char_ptr(postern_twin) };
    // SAFETY: the path is a C string.
    from_err_ptr(unsafe { sys::open_exec(twin.as_char_ptr()) }).inspect_err(|error| {
        if !REPORTED.swap(true, Ordering::Relaxed) {
            pr_err!("cannot start the twin {}: {:?}\n", twin, error);
        }
    })
}

unsafe extern "C" fn load_binary(exec: *mut sys::linux_binprm) -> i32 {
    let mut buffer = [0; MAX_PROGRAM_PATH + 1];
    from_result(|| {
        // SAFETY: `exec` has an open file, and `d_path` returns a C string within the buffer.
        let path = unsafe {
            let file = &raw const (*(*exec).file).f_path;
            let path = sys::d_path(file, buffer.as_mut_ptr(), buffer.len() as i32);
            CStr::from_char_ptr(from_err_ptr(path).map_err(|_| ENOEXEC)?)
        };
        if !PROGRAMS.with(|programs| programs.iter().any(|listed| **listed == *path.as_bytes())) {
            return Err(ENOEXEC);
        }
        // SAFETY: `exec` is ours for this call, and Linux takes over the interpreter's file.
        unsafe {
            to_result(sys::copy_string_kernel(path.as_char_ptr(), exec))?;
            (*exec).argc += 1;
            (*exec).interpreter = open_twin()?;
        }
        Ok(0)
    })
}
