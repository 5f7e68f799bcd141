//! Tests of the library's own parts, which boot nothing.

mod capture;

use postern_tests::protocol::Message;
use postern_tests::{Result, paths, products, size};
use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

fn empty_folder(name: &str) -> Result<PathBuf> {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
    let _ = fs::remove_dir_all(&folder);
    fs::create_dir_all(&folder)?;
    Ok(folder)
}

#[test]
fn messages_survive_the_port_and_cut_ones_are_refused() -> Result<()> {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..2000 {
        let mut bytes = |least| (0..random.usize(..9)).map(|_| random.u8(least..)).collect();
        let words = [bytes(1), bytes(1), bytes(1)].map(OsString::from_vec).to_vec();
        let (stdout, stderr) = (Message::Stdout(bytes(0)), Message::Stderr(bytes(0)));
        let exit = Message::Exit(random.u8(..));
        for message in [Message::Ready, Message::Run(words), stdout, stderr, exit] {
            let mut wire = Vec::new();
            message.write(&mut wire)?;
            assert_eq!(Message::read(&mut &wire[..])?, message);
            assert!(Message::read(&mut &wire[..random.usize(..wire.len())]).is_err());
        }
    }
    assert!(Message::read(&mut &b"o\xff\xff\xff\xff"[..]).is_err());
    Ok(())
}

#[test]
fn links_are_followed_inside_the_root() -> Result<()> {
    let (top, base) = (empty_folder("top")?, empty_folder("base")?);
    for (link, target) in
        [("bin", "usr/bin"), ("up", "../../.."), ("loop", "/loop"), ("both", "/a")]
    {
        symlink(target, base.join(link))?;
    }
    symlink("/bin", top.join("both"))?;
    let resolve = |path: &str| paths::resolve(&[&top, &base], Path::new(path));
    assert_eq!(resolve("/bin/../lib/./x")?, Path::new("usr/lib/x"));
    assert_eq!(resolve("/up/etc")?, Path::new("etc"));
    assert_eq!(resolve("/both/sh")?, Path::new("usr/bin/sh"));
    assert!(resolve("/loop").is_err());
    Ok(())
}

#[test]
fn only_code_outside_tests_is_counted() -> Result<()> {
    assert_eq!(size::of_text("//! a\n\n  /// b\nx // c\n/* d\n e */\n/* f */ y\n*z = 1;\n"), 3);

    let folder = empty_folder("size")?;
    fs::create_dir(folder.join("tests"))?;
    for file in ["a.rs", "entry.s", "contests.rs", "tests.rs", "tests/b.rs", "Cargo.toml"] {
        fs::write(folder.join(file), "x\n")?;
    }
    assert_eq!(size::of_path(&folder)?, 3);
    Ok(())
}

#[test]
fn the_hypervisors_dependencies_are_those_that_it_links() -> Result<()> {
    let crates = size::dependencies()?;
    let has = |name: &str| crates.iter().any(|line| line.starts_with(&format!("{name} v")));
    // Of its own, and by way of sha2.
    assert!(has("sha2") && has("digest"), "{crates:?}");
    // Counted as lines, the tool's, and run only by the compiler.
    assert!(!has("postern-abi") && !has("clap") && !has("syn"), "{crates:?}");
    Ok(())
}

#[test]
fn the_package_script_names_a_bad_file_before_it_builds() -> Result<()> {
    let folder = empty_folder("package")?;
    fs::write(folder.join("config"), "\u{feff}CONFIG_X86_64=y \r\n")?;
    fs::write(folder.join("modules"), "\u{feff}Module Size\r\n snd-hda 4096\r\n")?;
    fs::write(folder.join("odd"), "ahci\r$(reboot)\n")?;
    // Options are read in order, so each good one is a control.
    for (words, complaint) in [
        ("--config modules", "modules is not a configuration of Linux"),
        ("--modules modules", "--modules needs --config"),
        ("--kernel arch", "--kernel 'arch': expected debian or small"),
        ("--kernel debian --config config", "does not go with --kernel"),
        ("--config config --modules absent", "cannot read absent"),
        ("--config config --modules odd", "odd: '$(reboot)' is not the name of a module"),
        ("--config config --modules modules --config", "usage:"),
    ] {
        let mut script = Command::new(products::checkout().join("scripts/package"));
        let output = script.args(words.split(' ')).current_dir(&folder).output()?;
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(1) && stderr.contains(complaint), "{words}: {stderr}");
    }
    Ok(())
}
