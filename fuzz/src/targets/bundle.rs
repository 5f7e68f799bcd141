//! The bundle: the sample with edits and a matching digest. What parses is also started and read.

use super::input::Input;
use crate::rig::bundle::{self, CODE, DATA, TABLES};
use crate::rig::{Action, Link, Machine};
use postern_abi::bundle::{Bundle, Error};
use postern_config::{Policy, Trust};
use zerocopy::IntoBytes;

pub fn bundle(bytes: &[u8]) -> usize {
    let (mut input, mut pages) = (Input::new(bytes), bundle::sample());
    let bytes = pages.as_mut_bytes();
    for _ in 0..=input.below(8) {
        let (offset, value) = (input.below(TABLES), input.number().to_le_bytes());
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
        count += 1;
    }
    count
}
