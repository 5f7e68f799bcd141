//! Files' contents pass through the tool piece by piece, and arrive whole.

use crate::tree::{Tree, assert_refused, contents, run};
use postern::{bundle_file::BundleFile, manifest::Manifest, root::Root, seal::seal};
use postern_abi::bundle::{self, Bundle, DIGEST_START, Header};
use std::fs::{self, File};
use std::{mem::offset_of, path::Path, process::Command};
use zerocopy::IntoBytes;

const MIB: u64 = 1 << 20;
/// Runs a command, and prints its peak resident size in KiB.
const PEAK: &str = "import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)";

fn only(path: &str) -> Manifest {
    Manifest { seal: vec![path.into()], ..Manifest::default() }
}

/// What the hypervisor says of `bytes`.
fn verdict(bytes: &[u8]) -> Result<(), String> {
    let mut words = vec![0u64; bytes.len().div_ceil(8)];
    let aligned = &mut words.as_mut_bytes()[..bytes.len()];
    aligned.copy_from_slice(bytes);
    Bundle::parse(aligned).map(drop).map_err(|error| error.to_string())
}

#[test]
fn memory_does_not_grow_with_the_files() {
    let tree = Tree::new();
    tree.program("/a", "");
    File::options().write(true).open(tree.at("/a")).unwrap().set_len(96 * MIB).unwrap();
    for arguments in ["seal --root . -o out /a", "inspect out", "inspect --stale --root . out"] {
        let mut python = Command::new("python3");
        python.args(["-c", PEAK, env!("CARGO_BIN_EXE_postern")]).args(arguments.split(' '));
        let peak = run(python.current_dir(tree.at("/"))).trim().parse::<u64>().unwrap() << 10;
        assert!(peak < 48 * MIB, "{arguments}: {peak} bytes");
    }
    assert!(tree.at("/out").metadata().unwrap().len() > 96 * MIB);
}

#[test]
fn the_hypervisor_finds_every_byte_and_copies_share_theirs() {
    let (tree, mut rng) = (Tree::new(), fastrand::Rng::with_seed(3));
    let sizes = [0, 1, 4095, 4096, 4097, 65_536, 200_001];
    let mut files = Vec::new();
    for index in 0..40 {
        // Files of one size differ in their last byte, if at all.
        let mut bytes: Vec<_> =
            (0..rng.choice(sizes).unwrap()).map(|at| (at % 251) as u8).collect();
        if let Some(last) = bytes.last_mut() {
            *last = rng.u8(..2);
        }
        tree.write(&format!("/data/{index}"), &bytes);
        files.push((format!("/data/{index}"), bytes));
    }
    let whole = seal(&tree.root(), &only("/data"), &[]).unwrap().bundle.to_vec().unwrap();
    let mut words = vec![0u64; whole.len() / 8];
    words.as_mut_bytes().copy_from_slice(&whole);
    let bundle = Bundle::parse(words.as_bytes()).unwrap();
    let row = |name: &str| &bundle.files[bundle.find(name.as_bytes()).unwrap()];
    for (name, bytes) in &files {
        assert!(bundle.contents(row(name)) == bytes, "{name}");
        for (other, _) in files.iter().filter(|(_, it)| it == bytes) {
            assert_eq!(row(name).offset, row(other).offset);
        }
    }
}

#[test]
fn reading_judges_a_bundle_as_the_hypervisor_does() {
    let (tree, mut rng) = (Tree::new(), fastrand::Rng::with_seed(5));
    tree.program("/a", "");
    let new = tree.seal(&["/a"], &[]).unwrap().bundle.to_vec().unwrap();
    let old = include_bytes!("../../../../abi/tests/data/format-1.bundle");
    for round in 0..600 {
        let mut bytes = if round % 2 == 0 { new.clone() } else { old.to_vec() };
        let reach = rng.choice([size_of::<Header>(), 2048, bytes.len()]).unwrap();
        let at = rng.usize(..reach);
        match rng.u8(..8) {
            0 => bytes.truncate(at),
            1..4 => bytes[at] ^= 1 << rng.u8(..8),
            _ => {
                bytes[at] = rng.u8(..);
                let digest = bundle::digest(&bytes);
                bytes[offset_of!(Header, digest)..DIGEST_START].copy_from_slice(&digest);
            }
        }
        tree.write("/out", &bytes);
        let read = BundleFile::read(&tree.at("/out")).map(drop);
        assert_eq!(read.map_err(|it| it.root_cause().to_string()), verdict(&bytes), "{round}");
    }
}

#[test]
fn a_file_that_changes_meanwhile_is_an_error() {
    let tree = Tree::new();
    for (new, cause) in [("longer", "/data\" changed"), ("two", "a file changed")] {
        tree.write("/data", "one");
        let sealed = seal(&tree.root(), &only("/data"), &[]).unwrap();
        sealed.bundle.write(&tree.at("/out")).unwrap();
        let (before, time) = (tree.read("/out"), tree.at("/data").metadata().unwrap().modified());
        tree.write("/data", new);
        File::open(tree.at("/data")).unwrap().set_modified(time.unwrap()).unwrap();
        assert_refused(sealed.bundle.write(&tree.at("/out")), &[cause]);
        assert!(tree.read("/out") == before);
    }
}

#[test]
fn a_file_that_misstates_its_size_is_sealed_whole() {
    let path = "/proc/version";
    let sealed = seal(&Root::new(Path::new("/")).unwrap(), &only(path), &[]).unwrap();
    assert_eq!(contents(&sealed, path), Some(fs::read(path).unwrap()));
}
