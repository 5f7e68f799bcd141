//! The start of a twin: for a new trusted process, or for one that has called `exec`.

use crate::block::Block;
use crate::lane::Lane;
use crate::sys::{self, Errno};
use crate::{exec, fail, inherited, interface, park, serve, signal};
use core::ffi::{CStr, c_char};
use linux_raw_sys::errno::{EAFNOSUPPORT, EAGAIN, ENOMEM};
use linux_raw_sys::general::{
    __NR_getegid, __NR_geteuid, __NR_getgid, __NR_getuid, __NR_open, O_PATH, O_RDWR,
};
use postern_abi::lane::{DATA_SIZE, NEW_PROCESS, Start};

const ROOM: usize = DATA_SIZE - size_of::<Start>();

/// One of the strings that Linux leaves on a new process's stack.
#[repr(transparent)]
struct Text(*const c_char);

impl Text {
    fn get(&self) -> &CStr {
        // SAFETY: `start` makes these from Linux's vectors only.
        unsafe { CStr::from_ptr(self.0) }
    }
}

/// # Safety
///
/// `stack` must be the stack pointer that Linux started the process with.
pub unsafe extern "C" fn start(stack: *const usize) -> ! {
    // SAFETY: the stack holds a count, then two vectors of strings that each end in a null.
    let (arguments, environment) = unsafe {
        let arguments = core::slice::from_raw_parts(stack.add(1).cast::<Text>(), *stack);
        let first = stack.add(arguments.len() + 2);
        let count = (0..).take_while(|&index| *first.add(index) != 0).count();
        (arguments, core::slice::from_raw_parts(first.cast::<Text>(), count))
    };
    // The client module puts the program's real path first.
    let [path, _, ..] = arguments else {
        fail(format_args!("not a command: Linux starts it in place of a trusted program"))
    };
    // SAFETY: this kind changes no memory. If it fails, `ps` shows one word too many.
    let _ = unsafe {
        sys::socket(interface::TRIM_COMMAND_LINE, 0, path.get().count_bytes() as u64 + 1)
    };

    let inherited = match environment {
        [variable] => exec::inherited_lane(variable.get()),
        _ => None,
    };
    let block = park::init().and_then(|()| match inherited {
        Some(descriptor) => Block::adopt(descriptor).inspect(|_| sys::close(descriptor)),
        None => Block::attach(NEW_PROCESS),
    });
    let block = block.unwrap_or_else(|Errno(errno)| {
        let cause = match errno {
            EAFNOSUPPORT => "the postern_client module is not loaded",
            EAGAIN => "there are too many trusted threads",
            ENOMEM => "out of memory",
            _ => "it was refused",
        };
        fail(format_args!("no lane for {:?}: {cause} (errno {errno})", path.get()))
    });
    open_standard_descriptors();
    if inherited.is_none() {
        describe(block.lane(), arguments, environment);
        inherited::describe(block.lane());
    }
    block.enter(main, inherited.is_none().into())
}

/// The hypervisor takes these three for open, so that nothing else can be given their numbers.
fn open_standard_descriptors() {
    // The second is for a root without /dev.
    for (path, flags) in [(c"/dev/null", O_RDWR), (c"/", O_PATH)] {
        // SAFETY: the call only reads the path.
        while let Ok(opened) = unsafe { sys::call(__NR_open, [path.as_ptr() as u64, flags.into()]) }
        {
            if opened > 2 {
                return sys::close(opened);
            }
        }
    }
}

extern "C" fn main(is_new: u64) -> ! {
    serve::begin(is_new != 0)
}

/// Writes the [`Start`] and its strings. `arguments` begin with the path.
fn describe(lane: Lane, arguments: &[Text], environment: &[Text]) {
    // SAFETY: this is the lane's data after the `Start`, and nobody else uses it yet.
    let room =
        unsafe { core::slice::from_raw_parts_mut(lane.data().add(size_of::<Start>()), ROOM) };
    let mut length = 0;
    for text in arguments.iter().chain(environment) {
        let bytes = text.get().to_bytes_with_nul();
        let Some(place) = room.get_mut(length..length + bytes.len()) else {
            fail(format_args!("the arguments and the environment exceed {ROOM} bytes"))
        };
        place.copy_from_slice(bytes);
        length += bytes.len();
    }
    let start = Start {
        blocked: signal::blocked(),
        ignored: signal::ignored(),
        ids: [__NR_getuid, __NR_geteuid, __NR_getgid, __NR_getegid].map(|id| sys::get(id) as u32),
        argument_count: arguments.len() as u32 - 1,
        length: length as u32,
    };
    // SAFETY: the lane's data is page-aligned.
    unsafe { lane.data().cast::<Start>().write(start) };
}
