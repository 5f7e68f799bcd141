//! The bundle: the sample with edits and a matching digest. What parses is also started and read.

use super::input::Input;
use crate::rig::bundle::{self, CODE, DATA, TABLES, TABLES_WITH_VIEW, VIEW};
use crate::rig::{Action, Link, Machine, Outcome, Thread, failure};
use linux_raw_sys::general::*;
use postern_abi::bundle::{Bundle, Error};
use postern_base::errno::EIO;
use postern_config::{Policy, Trust};
use zerocopy::IntoBytes;

pub fn bundle(bytes: &[u8]) -> usize {
    let mut input = Input::new(bytes);
    let (mut pages, tables) = match input.one_in(2) {
        true => (bundle::sample(), TABLES),
        false => (bundle::with_view(), TABLES_WITH_VIEW),
    };
    let bytes = pages.as_mut_bytes();
    for _ in 0..=input.below(8) {
        let (offset, value) = (input.below(tables), input.number().to_le_bytes());
        let width = input.pick(&[1, 4, 8]);
        bytes[offset - offset % width..][..width].copy_from_slice(&value[..width]);
    }
    bundle::sign(bytes);
    if input.one_in(8) {
        assert!(Bundle::parse(&bytes[..input.below(bytes.len())]).is_err());
    }
    let parsed = match Bundle::parse(bytes) {
        Err(Error::Digest) => panic!("a matching digest was refused"),
        Err(_) => return 0,
        Ok(parsed) => parsed,
    };
    for file in parsed.files {
        assert_eq!(parsed.contents(file).len() as u64, file.size);
    }
    let names: Vec<_> = parsed.paths.iter().map(|path| parsed.text(path.name)).collect();
    assert!(names.iter().all(|name| parsed.find(name).is_some_and(|it| it < parsed.files.len())));
    let trust = |name: &&[u8]| Trust {
        path: String::from_utf8_lossy(name).into(),
        policy: Policy::default(),
    };
    let trust: Vec<_> = names.iter().map(trust).collect();

    let machine = Machine::with(pages, &trust, Link::new(1));
    let started = trust.iter().filter_map(|it| machine.start(&it.path, &["name", "--safe"], &[]));
    let mut count = 0;
    for thread in started {
        let registers = thread.registers();
        assert!(registers.rsp % 16 == 0 && thread.get::<u64>(registers.rsp) > 0);
        thread.access(Action::Load(input.pick(&[registers.rip, CODE, DATA]), 2));
        explore(&mut input, &thread);
        count += 1;
    }
    count
}

/// Whatever the nodes say, each call about a path ends.
fn explore(input: &mut Input, thread: &Thread) {
    const FOLDER: u64 = 5;
    const BUFFER: u64 = DATA + 256;
    let mut path = || input.pick(&VIEW).0;
    let text = format!("{}/..{}\0", path(), path());
    let start = if input.one_in(2) { 0 } else { text.find("/..").unwrap_or(0) + 3 };
    if thread.access(Action::Store(DATA, text[start..].into())).is_none() {
        return;
    }
    let calls: [(u32, &[u64]); 7] = [
        (__NR_open, &[DATA]),
        (__NR_getdents64, &[FOLDER, BUFFER, 100]),
        (__NR_read, &[FOLDER, BUFFER, 100]),
        (__NR_newfstatat, &[FOLDER, DATA + 1, BUFFER]),
        (__NR_readlink, &[DATA, BUFFER, 100]),
        (__NR_chdir, &[DATA]),
        (__NR_getcwd, &[BUFFER, 100]),
    ];
    for (number, args) in calls {
        let mut outcome = thread.begin(number, args);
        let answer = if number == __NR_open { FOLDER as i64 } else { failure(EIO) };
        for _ in 0..3 {
            if let Outcome::Asks(_) = outcome {
                outcome = thread.answer(answer);
            }
        }
        assert!(!matches!(outcome, Outcome::Asks(_)), "call {number} goes on");
    }
}
