//! Follows the traced calls through forks and execs, and notes what each run of a program did.

use super::network::{Sockets, Traffic};
use super::trace::{self, Call};
use crate::root::normalise;
use std::collections::{BTreeSet, HashMap};
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

/// Linux reads no more of a `#!` line, and follows no more scripts in a row.
const SHEBANG_SIZE: u64 = 256;
const MAX_INTERPRETERS: usize = 4;

/// All that the command did.
pub struct Activity {
    pub runs: Vec<Run>,
    /// The files that any process wrote to, and the folders that any made.
    pub changed: BTreeSet<PathBuf>,
    sockets: Sockets,
    threads: HashMap<u32, Thread>,
    /// Calls of threads that ran before their parent's `clone` returned.
    early: HashMap<u32, Vec<Call>>,
    first_folder: PathBuf,
}

/// What followed one `execve`, with the threads and forks that did not make another.
#[derive(Default)]
pub struct Run {
    /// An ELF file: for a script, its interpreter.
    pub program: PathBuf,
    /// The words after its name. `None` if the trace does not have them whole, or not in UTF-8.
    pub arguments: Option<Vec<String>>,
    pub environment: Option<Vec<String>>,
    pub opened: BTreeSet<Opened>,
    pub traffic: Traffic,
}

/// A file, folder or Unix socket that a run opened.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Opened {
    pub path: PathBuf,
    /// Whether the program named it from a working directory or a descriptor.
    pub is_relative: bool,
}

#[derive(Clone)]
struct Thread {
    run: Option<usize>,
    folder: PathBuf,
}

impl Activity {
    /// For a command that starts in `folder`.
    pub fn new(folder: PathBuf, sockets: Sockets) -> Self {
        let (runs, changed, threads, early) = Default::default();
        Self { runs, changed, sockets, threads, early, first_folder: folder }
    }

    pub fn add(&mut self, call: Call) {
        if self.threads.is_empty() {
            let first = Thread { run: None, folder: self.first_folder.clone() };
            self.threads.insert(call.thread, first);
        }
        let Some(thread) = self.threads.get_mut(&call.thread) else {
            return self.early.entry(call.thread).or_default().push(call);
        };
        if call.argument(0).starts_with("AT_FDCWD<") {
            thread.folder = trace::target(call.argument(0)).unwrap_or_default();
        }
        let thread = thread.clone();
        if let Some(run) = thread.run {
            self.sockets.add(&call, &mut self.runs[run].traffic);
        }
        if let Some(value) = call.value() {
            self.add_success(&call, value, thread);
        }
    }

    fn add_success(&mut self, call: &Call, value: u64, thread: Thread) -> Option<()> {
        let here = |index| Some(opened(&thread.folder, trace::path(call.argument(index))?));
        let at = || {
            let folder = trace::target(call.argument(0)).unwrap_or_else(|| thread.folder.clone());
            Some(opened(&folder, trace::path(call.argument(1))?))
        };
        match &*call.name {
            "clone" | "clone3" | "fork" | "vfork" => {
                let child = value.try_into().ok()?;
                self.threads.insert(child, thread);
                for call in self.early.remove(&child)? {
                    self.add(call);
                }
            }
            "execve" => {
                let named = trace::path(call.argument(0))?;
                self.runs.push(Run::start(call, &thread.folder, named));
                self.threads.get_mut(&call.thread)?.run = Some(self.runs.len() - 1);
            }
            "chdir" => self.threads.get_mut(&call.thread)?.folder = here(0)?.path,
            "fchdir" => {
                self.threads.get_mut(&call.thread)?.folder = trace::target(call.argument(0))?
            }
            "mkdir" => self.change(here(0)?.path),
            "mkdirat" => self.change(at()?.path),
            "creat" => self.open(thread.run?, here(0)?, "O_WRONLY"),
            "open" => self.open(thread.run?, here(0)?, call.argument(1)),
            "openat" | "openat2" => self.open(thread.run?, at()?, call.argument(2)),
            "connect" | "bind" => {
                let path = trace::path(call.argument(1).split_once("sun_path=")?.1)?;
                // An abstract name is in no folder.
                if !call.argument(1).contains("sun_path=@") {
                    self.runs[thread.run?].opened.insert(opened(&thread.folder, path));
                }
            }
            _ => {}
        }
        Some(())
    }

    fn open(&mut self, run: usize, opened: Opened, flags: &str) {
        if ["O_WRONLY", "O_RDWR", "O_CREAT"].iter().any(|flag| flags.contains(flag)) {
            if is_python_cache(&opened.path) {
                return;
            }
            self.change(opened.path.clone());
        }
        self.runs[run].opened.insert(opened);
    }

    fn change(&mut self, path: PathBuf) {
        if !is_python_cache(&path) {
            self.changed.insert(path);
        }
    }
}

/// Python does without writing there, and to let it would be to let the kernel plant code.
fn is_python_cache(path: &Path) -> bool {
    path.iter().any(|part| part == "__pycache__")
}

fn opened(folder: &Path, named: PathBuf) -> Opened {
    Opened { path: absolute(folder, &named), is_relative: named.is_relative() }
}

/// Keeps the links in the path as they were named, unless a `..` follows one.
fn absolute(folder: &Path, named: &Path) -> PathBuf {
    let (whole, normal) = (folder.join(named), normalise(&folder.join(named)));
    match whole.canonicalize() {
        Ok(real) if normal.canonicalize().ok().as_ref() != Some(&real) => real,
        _ => normal,
    }
}

impl Run {
    fn start(call: &Call, folder: &Path, mut named: PathBuf) -> Self {
        let all = trace::whole_strings(call.argument(1));
        let mut arguments = all.map(|all| Vec::from_iter(all.into_iter().skip(1)));
        for _ in 0..MAX_INTERPRETERS {
            let Some((interpreter, option)) = shebang(&folder.join(&named)) else { break };
            arguments = arguments.zip(named.to_str()).map(|(rest, script)| {
                option.into_iter().chain([script.to_owned()]).chain(rest).collect()
            });
            named = interpreter;
        }
        let environment = trace::whole_strings(call.argument(2));
        Self { program: absolute(folder, &named), arguments, environment, ..Self::default() }
    }
}

/// The interpreter of a script, and the one argument that its first line may add.
fn shebang(path: &Path) -> Option<(PathBuf, Option<String>)> {
    let mut start = Vec::new();
    File::open(path).ok()?.take(SHEBANG_SIZE).read_to_end(&mut start).ok()?;
    let start = String::from_utf8_lossy(start.strip_prefix(b"#!")?);
    let line = start.lines().next()?.trim();
    Some(match line.split_once([' ', '\t']) {
        Some((interpreter, option)) => (interpreter.into(), Some(option.trim().into())),
        None => (line.into(), None),
    })
}
