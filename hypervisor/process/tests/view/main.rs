//! The sealed view (G8), with bundles that the real tool has made.

mod hostile;
mod resolution;

use linux_raw_sys::general::*;
use postern::{manifest::Manifest, root::Root};
use postern_abi::lane::{INHERITED_OFFSET, NEW_PROCESS, Op, Request};
use postern_base::errno::*;
use postern_base::frame::Page;
use postern_fuzz::rig::Outcome::{Asks, Gone, Returns};
use postern_fuzz::rig::bundle::{DATA, program_file};
use postern_fuzz::rig::{Link, Machine, Outcome, Thread, failure, pool};
use std::mem::offset_of;
use std::path::Path;
use zerocopy::{FromZeros, IntoBytes};

const PAGE: u64 = 4096;
const BUFFER: u64 = DATA + PAGE;
const HERE: u64 = AT_FDCWD as u64;
const NOFOLLOW: u64 = AT_SYMLINK_NOFOLLOW as u64;

/// Seals `root` by a manifest that lacks its version, and trusts all its programs.
fn seal(root: &Path, manifest: &str) -> Machine {
    let manifest = Manifest::parse(format!("version = 1\n{manifest}").as_bytes()).unwrap();
    let sealed = postern::seal::seal(&Root::new(root).unwrap(), &manifest, &[]).unwrap();
    let bytes = sealed.bundle.to_vec().unwrap();
    let mut pages = Page::new_vec_zeroed(bytes.len() / PAGE as usize).unwrap();
    pages.as_mut_bytes().copy_from_slice(&bytes);
    let words = manifest.programs.iter().map(|it| format!("trust={} ", it.path.display()));
    let config = postern_config::Config::parse(&words.collect::<String>()).unwrap();
    Machine::with(pages, &config.trust, Link::new(16))
}

/// Starts a program whose twin says that it is in `folder`.
fn start_in<'a>(machine: &'a Machine, program: &str, folder: &str) -> Thread<'a> {
    let thread = machine.attach(NEW_PROCESS).unwrap();
    thread.name_program(program, &["name"], &[]);
    let offset = INHERITED_OFFSET + offset_of!(postern_abi::lane::Inherited, folder);
    thread.lane.put(offset, folder.as_bytes());
    assert_eq!(thread.answer(machine.fresh_number()), Returns(0));
    thread
}

/// Puts a string in the program's memory.
fn string(thread: &Thread, address: u64, text: &str) -> u64 {
    thread.put(address, format!("{text}\0").as_bytes())
}

/// The program makes a system call that goes to its twin as a system call.
#[track_caller]
fn local(thread: &Thread, number: u32, args: &[u64]) -> Request {
    thread.begin(number, args).asks(Op::InterruptibleCall)
}

/// Ends a call with a twin that gives the same answer to every request.
fn finish(thread: &Thread, mut outcome: Outcome, answer: i64) -> Result<u64> {
    for _ in 0..4 {
        if let Returns(result) = outcome {
            return check(result, u64::MAX).unwrap();
        }
        outcome = thread.answer(answer);
    }
    panic!("the call goes on: {outcome:?}")
}

/// Makes a call that the twin must not hear of.
#[track_caller]
fn alone(thread: &Thread, number: u32, args: &[u64]) -> Result<u64> {
    check(thread.call(number, args, &[]), u64::MAX).unwrap()
}

/// The string that a request points to.
fn shown_path(thread: &Thread, pointer: u64) -> String {
    (pointer..).map(|at| thread.shown::<u8>(at)).take_while(|it| *it != 0).map(char::from).collect()
}

fn text(thread: &Thread, length: u64) -> String {
    String::from_utf8(thread.load(BUFFER, length as usize)).unwrap()
}

/// The mode and the size of the `struct stat` at `BUFFER`.
fn mode_and_size(thread: &Thread) -> (u32, u64) {
    let at = |offset| BUFFER + offset as u64;
    (thread.get(at(offset_of!(stat, st_mode))), thread.get(at(offset_of!(stat, st_size))))
}

/// The names in the `linux_dirent64`s at `BUFFER`, each with the position after it.
fn entries(thread: &Thread, length: u64) -> Vec<(String, u64)> {
    let (bytes, mut all) = (thread.load(BUFFER, length as usize), Vec::new());
    let mut rest = &bytes[..];
    while !rest.is_empty() {
        let name = std::ffi::CStr::from_bytes_until_nul(&rest[19..]).unwrap().to_str().unwrap();
        all.push((name.into(), u64::from_le_bytes(rest[8..16].try_into().unwrap())));
        rest = &rest[u16::from_le_bytes([rest[16], rest[17]]).into()..];
    }
    all
}

/// The whole listing of a folder, in small pieces, with a kernel that fails.
fn list(thread: &Thread, folder: u64) -> Vec<String> {
    let mut names = Vec::new();
    loop {
        let outcome = thread.begin(__NR_getdents64, &[folder, BUFFER, 64]);
        match finish(thread, outcome, failure(ENOENT)).unwrap() {
            0 => return names,
            length => names.extend(entries(thread, length).into_iter().map(|it| it.0)),
        }
    }
}

fn working_folder(thread: &Thread) -> Result<String> {
    alone(thread, __NR_getcwd, &[BUFFER, PAGE]).map(|length| text(thread, length - 1))
}
