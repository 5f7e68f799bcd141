//! The guest modules and the twin of the first release work with today's hypervisor.

use crate::common::{AWAIT, CURL, MIB, assert_lacks, guest_sha256, noise};
use crate::mixed::{self, Mixed};
use crate::recovery::{Comm, check_curl};
use anyhow::Context;
use postern_tests::tools::{Run, sha256};
use postern_tests::{Boot, Counter, Http, Linux, Machine, Result, first_release, products};
use std::fs;
use std::path::Path;
use std::process::Command;

const BUILD_ID: &str = ".note.gnu.build-id";

/// The SHA-256 of the note in which the linker has put a digest of the module.
fn build_id(module: &Path, scratch: &Path) -> Result<String> {
    let note = scratch.join("note");
    let mut objcopy = Command::new("objcopy");
    objcopy.args(["-O", "binary", "--only-section", BUILD_ID]).arg(module).arg(&note).run()?;
    sha256(&fs::read(note)?)
}

/// Asks each kernel which modules it has loaded.
fn check_modules(machine: &mut Machine, comm: &mut Comm) -> Result<()> {
    let ask = |name| format!("sha256sum </sys/module/postern_{name}/notes/{BUILD_ID}");
    let loaded = [
        ("ring", machine.sh(&ask("ring"))?.success()),
        ("client", machine.sh(&ask("client"))?.success()),
        ("ring", comm.ask(&ask("ring"))?),
        ("server", comm.ask(&ask("server"))?),
    ];
    for (name, answer) in loaded {
        let id =
            |folder: &Path| build_id(&folder.join(format!("postern_{name}.ko")), machine.scratch());
        let loaded = answer.split(' ').next().context("no digest")?;
        assert_eq!(loaded, id(&first_release::modules()?)?, "{name} is not the old one");
        assert_ne!(loaded, id(&products::modules(false)?)?, "{name} is today's");
    }
    Ok(())
}

/// Looks at the file that Linux runs in place of a trusted curl, while that waits for a download.
fn check_twin(machine: &mut Machine, server: &Http) -> Result<()> {
    let (url, _pause) = (server.serve("/paused", "half"), server.pause("/paused"));
    let script = format!(
        "{AWAIT}; {CURL} -sNo /tmp/half {url} & await test -s /tmp/half; sha256sum /proc/$!/exe; kill $!"
    );
    let running = machine.sh(&script)?.success();
    let digest = |twin: &Path| {
        let stripped = machine.scratch().join("twin");
        products::copy_stripped(twin, &stripped)?;
        sha256(&fs::read(stripped)?)
    };
    assert_eq!(running[..64], digest(&first_release::twin()?)?, "the twin is not the old one");
    assert_ne!(running[..64], digest(&products::twin()?)?, "the twin is today's");
    Ok(())
}

#[test]
#[ignore = "takes minutes to build them: scripts/test boot --ignored old_modules"]
fn those_of_the_first_release_still_work() -> Result<()> {
    let abi = fs::read_to_string(first_release::sources()?.join("abi/src/hypercall.rs"))?;
    assert!(
        abi.contains("pub const VERSION: u64 = 3;"),
        "these are not the first release's sources"
    );
    let boot = Mixed::furnish(Boot::new().trust(CURL).linux(Linux::Small));
    let boot = boot.relay(first_release::modules()?, first_release::twin()?);
    let (mut machine, mut comm) = Comm::start(boot)?;
    let (server, mixed) = (Http::start()?, Mixed::start()?);
    check_modules(&mut machine, &mut comm)?;
    check_twin(&mut machine, &server)?;
    check_curl(&mut machine)?;

    let large = noise(2, 16 * MIB);
    machine.run([CURL, "-fsSo", "/tmp/large", &server.serve("/large", &large)])?.success();
    assert_eq!(guest_sha256(&mut machine, "/tmp/large")?, sha256(&large)?);
    machine.run([CURL, "-fsST", "/tmp/large", &server.url("/copy")])?.success();
    assert!(server.file("/copy").is_some_and(|copy| *copy == *large), "the upload differs");

    for (work, expected) in mixed::WORKS {
        assert_eq!(machine.sh(&mixed.command(work))?.success(), expected);
    }
    let counters = machine.counters()?;
    assert!(
        counters[Counter::BytesSent].min(counters[Counter::BytesReceived]) > large.len() as u64
    );
    assert_eq!(counters[Counter::Refusals], 0);
    assert_lacks(&machine.log(), "postern: error");
    Ok(())
}
