//! Random paths in random trees lead where the host's own kernel says that they do.

use super::*;
use fastrand::Rng;
use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::PathBuf;

const NAMES: [&str; 4] = ["a", "b", "c", "d"];
const TREES: u64 = 40;
const PATHS: usize = 150;

fn random_path(rng: &mut Rng, top: &Path) -> String {
    let step = |rng: &mut Rng| match rng.usize(..10) {
        0 => ".",
        1 => "",
        2 | 3 => "..",
        _ => rng.choice(NAMES).unwrap(),
    };
    let steps: Vec<_> = (0..rng.usize(1..5)).map(|_| step(rng)).collect();
    match steps.join("/") {
        path if rng.usize(..3) == 0 => format!("{}/{path}", top.display()),
        path if path.is_empty() || path.starts_with('/') => format!(".{path}"),
        path => path,
    }
}

/// Fills `top`, and returns its folders. No link leads out of it, or in a circle.
fn grow(rng: &mut Rng, top: &Path) -> Vec<PathBuf> {
    let (mut folders, mut free) = (vec![top.to_owned()], Vec::new());
    for index in 0..12 {
        let Some(folder) = folders.get(index).cloned() else { break };
        for path in NAMES.map(|name| folder.join(name)) {
            match rng.usize(..if index == 0 { 2 } else { 6 }) {
                0 | 1 => folders.extend(fs::create_dir(&path).map(|()| path)),
                2 => fs::write(path, vec![0; rng.usize(..5000)]).unwrap(),
                3 | 4 => free.push(path),
                _ => {}
            }
        }
    }
    for link in &free {
        symlink(random_path(rng, top), link).unwrap();
    }
    let is_unfit = |link: &&PathBuf| match fs::canonicalize(link) {
        Ok(real) => !real.starts_with(top) || fs::metadata(link).is_err(),
        Err(error) => link.is_symlink() && error.kind() != std::io::ErrorKind::NotFound,
    };
    while let Some(link) = free.iter().find(is_unfit) {
        fs::remove_file(link).unwrap();
    }
    folders
}

/// The host's `stat` or `lstat`.
fn host(path: &Path, flags: u64) -> Result<fs::Metadata> {
    let metadata = if flags == 0 { fs::metadata(path) } else { fs::symlink_metadata(path) };
    metadata.map_err(|error| Errno(error.raw_os_error().unwrap() as u32))
}

/// What the bundle answers for, by real path.
struct Sealed {
    root: Root,
    entries: BTreeSet<PathBuf>,
    folders: BTreeSet<PathBuf>,
}

impl Sealed {
    fn new(manifest: &str) -> Self {
        use postern_abi::bundle::Kind;
        let manifest = Manifest::parse(format!("version = 1\n{manifest}").as_bytes()).unwrap();
        let root = Root::new(Path::new("/")).unwrap();
        let sealed = postern::seal::seal(&root, &manifest, &[]).unwrap();
        let bundle = sealed.bundle.parse().unwrap();
        let paths = |only: Option<Kind>| {
            let nodes = bundle.nodes.iter().filter(|it| only.is_none_or(|kind| it.kind() == kind));
            nodes.map(|it| std::str::from_utf8(bundle.text(it.path)).unwrap().into()).collect()
        };
        Self { root, entries: paths(None), folders: paths(Some(Kind::Folder)) }
    }

    fn covers(&self, real: &Path) -> bool {
        self.entries.contains(real) || real.parent().is_some_and(|it| self.folders.contains(it))
    }
}

#[derive(Debug, Default)]
struct Counts {
    found: usize,
    failed: usize,
    left_to_kernel: usize,
}

/// Compares one lookup from `base`, which is the working directory and `directory` alike.
fn compare(
    thread: &Thread,
    sealed: &Sealed,
    (directory, base): (u64, &Path),
    (path, flags): (&str, u64),
    counts: &mut Counts,
) {
    let whole = base.join(path);
    let (expected, way) = (host(&whole, flags), sealed.root.trace(&whole).0);
    let context = format!("{path:?} from {base:?} with flags {flags}");
    let outcome =
        thread.begin(__NR_newfstatat, &[directory, string(thread, DATA, path), BUFFER, flags]);
    if let Asks(request) = outcome {
        let identity = |it: Result<fs::Metadata>| it.map(|it| it.ino());
        let asked = base.join(shown_path(thread, request.args[1]));
        assert_eq!(identity(host(&asked, flags)), identity(expected.clone()), "{context}");
        // With the whole way sealed, the kernel is asked about an ancestor only, and may not deny it.
        let result = finish(thread, outcome, failure(ENOENT));
        if way.iter().all(|it| sealed.covers(it)) {
            let real = fs::canonicalize(&whole).unwrap();
            assert!(
                real.is_dir() && !sealed.folders.contains(&real) && result.is_ok(),
                "{context}"
            );
        }
        counts.left_to_kernel += 1;
        return;
    }
    // A `..` undoes an unsealed name without asking what that is.
    let is_unsealed_folder = |it: &PathBuf| it.is_dir() && !it.is_symlink();
    if path.contains("..") && !way.iter().all(|it| sealed.covers(it) || is_unsealed_folder(it)) {
        return;
    }
    let summary = |mode: u32, size| (mode, if mode & S_IFMT == S_IFDIR { 0 } else { size });
    let found =
        finish(thread, outcome, 0).map(|_| mode_and_size(thread)).map(|it| summary(it.0, it.1));
    assert_eq!(found, expected.clone().map(|it| summary(it.mode(), it.size())), "{context}");
    let Ok(expected) = expected else { return counts.failed += 1 };
    counts.found += 1;
    if expected.is_symlink() {
        let length = alone(thread, __NR_readlinkat, &[directory, DATA, BUFFER, PAGE]).unwrap();
        assert_eq!(
            *text(thread, length),
            *fs::read_link(&whole).unwrap().into_os_string(),
            "{context}"
        );
    } else if expected.is_dir() {
        let child = thread.spawn(SIGCHLD);
        let folder = finish(&child, child.begin(__NR_openat, &[directory, DATA]), 9).unwrap();
        let names =
            whole.read_dir().unwrap().map(|it| it.unwrap().file_name().into_string().unwrap());
        let names: BTreeSet<_> = names.chain([".".into(), "..".into()]).collect();
        assert_eq!(list(&child, folder), Vec::from_iter(names), "{context}");
        finish(&child, child.begin(__NR_fchdir, &[folder]), 0).unwrap();
        assert_eq!(Path::new(&working_folder(&child).unwrap()), fs::canonicalize(&whole).unwrap());
        thread.machine.system().end(child.handle).unwrap();
    }
}

#[test]
fn names_resolve_as_on_the_host() {
    let mut counts = Counts::default();
    for seed in 0..TREES {
        let (mut rng, scratch) = (Rng::with_seed(seed), tempfile::tempdir().unwrap());
        // Deep enough that no `..` reaches what other processes change.
        let top = scratch.path().canonicalize().unwrap().join("1/2/3/4/5/6/7/8");
        fs::create_dir_all(&top).unwrap();
        let (folders, program) = (grow(&mut rng, &top), top.with_file_name("program"));
        fs::write(&program, program_file()).unwrap();
        let chosen = [(); 2].map(|()| rng.choice(&folders[1..]).unwrap());
        let manifest = format!("seal = {chosen:?}\n[[program]]\npath = {program:?}");
        let (machine, sealed) = (seal(Path::new("/"), &manifest), Sealed::new(&manifest));
        for _ in 0..PATHS / 10 {
            let base = if rng.bool() { chosen[0] } else { rng.choice(&folders).unwrap() };
            let thread = start_in(&machine, program.to_str().unwrap(), base.to_str().unwrap());
            let mut directory = HERE;
            if rng.bool() && sealed.entries.contains(base) {
                let outcome = thread.begin(__NR_open, &[string(&thread, DATA, ".")]);
                directory = finish(&thread, outcome, 5).unwrap();
            }
            for _ in 0..10 {
                let (path, flags) =
                    (random_path(&mut rng, &top), rng.choice([0, NOFOLLOW]).unwrap());
                compare(&thread, &sealed, (directory, base), (&path, flags), &mut counts);
            }
            machine.system().end(thread.handle).unwrap();
        }
    }
    assert!(counts.found.min(counts.failed).min(counts.left_to_kernel) > 500, "{counts:?}");
}
