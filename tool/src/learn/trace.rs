//! Runs a command under strace, and reads its lines back as system calls.
//!
//! strace writes every string in hexadecimal here, so no byte of a program's can pass for syntax.

use anyhow::{Context, Result, bail};
use rustix::fs::{CWD, FileType, Mode, mknodat};
use std::collections::HashMap;
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind};
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::process::{Command, ExitStatus};
use std::thread;

const CALLS: &str = "trace=execve,clone,clone3,fork,vfork,chdir,fchdir,open,openat,openat2,creat,\
    mkdir,mkdirat,socket,connect,bind,listen,accept,accept4,read,recvfrom,recvmsg,recvmmsg,\
    write,writev,sendfile,sendto,sendmsg,sendmmsg";
/// The bytes shown of each string: enough for a DNS answer, and for most arguments.
const STRING_LIMIT: &str = "4096";

/// One system call of one thread, with its arguments and result as strace wrote them.
#[derive(Debug, PartialEq, Eq)]
pub struct Call {
    pub thread: u32,
    pub name: String,
    pub arguments: Vec<String>,
    pub result: String,
}

/// Runs `command` to its end, with its standard output sent to standard error.
pub fn run(command: &[OsString], mut each: impl FnMut(Call)) -> Result<ExitStatus> {
    // A pipe, because the trace holds what the command reads and writes, and can be huge.
    let folder = tempfile::tempdir().context("cannot make a temporary folder")?;
    let pipe = folder.path().join("trace");
    mknodat(CWD, &pipe, FileType::Fifo, Mode::RUSR | Mode::WUSR, 0)?;
    // While this end is open, the reader neither waits to open its own nor sees the end.
    let keeper = File::options().read(true).write(true).open(&pipe)?;
    let reader = BufReader::new(File::open(&pipe)?);

    let mut strace = Command::new("strace");
    strace.args(["-f", "-qq", "-v", "-y", "-xx", "-s", STRING_LIMIT, "-e", CALLS]);
    strace.args(["-e", "signal=none", "-o"]).arg(&pipe).arg("--").args(command);
    let mut child = match strace.stdout(io::stderr()).spawn() {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            bail!("`postern learn` needs strace: install the package strace")
        }
        child => child.context("cannot start strace")?,
    };
    let waiter = thread::spawn(move || child.wait().inspect(|_| drop(keeper)));
    let mut lines = Lines::default();
    for line in reader.split(b'\n') {
        if let Some(call) = lines.parse(&String::from_utf8_lossy(&line?)) {
            each(call);
        }
    }
    Ok(waiter.join().ok().context("cannot wait for strace")??)
}

/// Joins the two halves of a call that another thread's line came between.
#[derive(Default)]
pub struct Lines {
    unfinished: HashMap<u32, String>,
}

impl Lines {
    /// The call that this line completes.
    pub fn parse(&mut self, line: &str) -> Option<Call> {
        let (thread, text) = line.split_once(' ')?;
        let (thread, text) = (thread.parse().ok()?, text.trim());
        if let Some(start) = text.strip_suffix(" <unfinished ...>") {
            self.unfinished.insert(thread, start.into());
            return None;
        }
        // A thread that calls `execve` takes over its process's ID.
        if let Some((start, leader)) = text.split_once(" <pid changed to ") {
            self.unfinished.insert(leader.split(' ').next()?.parse().ok()?, start.into());
            return None;
        }
        let text = match text.strip_prefix("<... ") {
            Some(rest) => self.unfinished.remove(&thread)? + rest.split_once(" resumed>")?.1,
            None => text.into(),
        };
        let (call, result) = text.rsplit_once(" = ")?;
        let (name, arguments) = call.trim_end().strip_suffix(')')?.split_once('(')?;
        Some(Call { thread, name: name.into(), arguments: split(arguments), result: result.into() })
    }
}

/// Splits at the commas that are outside all brackets.
fn split(text: &str) -> Vec<String> {
    let mut depth = 0;
    let parts = text.split(|character| {
        match character {
            '(' | '[' | '{' => depth += 1,
            ')' | ']' | '}' => depth -= 1,
            _ => {}
        }
        character == ',' && depth == 0
    });
    parts.map(|part| part.trim().into()).collect()
}

impl Call {
    /// Empty if there is no such argument.
    pub fn argument(&self, index: usize) -> &str {
        self.arguments.get(index).map_or("", String::as_str)
    }

    /// The result, unless the call failed.
    pub fn value(&self) -> Option<u64> {
        self.result.split(['<', ' ']).next()?.parse().ok()
    }
}

/// Every quoted string in `text`.
pub fn strings(text: &str) -> impl Iterator<Item = Vec<u8>> {
    text.split('"').skip(1).step_by(2).map(decode)
}

/// A list of strings, unless strace has cut one short or one is not UTF-8.
pub fn whole_strings(text: &str) -> Option<Vec<String>> {
    if text.contains("...") {
        return None;
    }
    strings(text).map(|bytes| String::from_utf8(bytes).ok()).collect()
}

/// The first quoted string, as a path.
pub fn path(text: &str) -> Option<PathBuf> {
    Some(OsString::from_vec(strings(text).next()?).into())
}

/// What a descriptor such as `3<…>` stands for: a path, or `socket:[INODE]`.
pub fn target(descriptor: &str) -> Option<PathBuf> {
    let inside = descriptor.split_once('<')?.1.split_once('>')?.0;
    Some(OsString::from_vec(decode(inside)).into())
}

fn decode(escaped: &str) -> Vec<u8> {
    escaped.split(r"\x").filter_map(|digits| u8::from_str_radix(digits, 16).ok()).collect()
}
