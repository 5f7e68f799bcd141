//! What several topics need.

use anyhow::Context;
use postern_tests::{Machine, Peer, Result, products};
use std::fs;

pub const CURL: &str = "/usr/bin/curl";
pub const MIB: usize = 1 << 20;
/// curl's status when it cannot connect.
pub const CANNOT_CONNECT: u8 = 7;

/// Defines `await COMMAND...` for a script: it tries until COMMAND succeeds, for a minute or more.
pub const AWAIT: &str = r#"await() {
    for _ in $(seq 600); do "$@" && return; sleep 0.1; done
    echo "gave up on: $*" >&2; return 1
}"#;

/// Bytes that show any loss, repetition or reordering.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// The SHA-256 of a file in the guest.
pub fn guest_sha256(machine: &mut Machine, path: &str) -> Result<String> {
    Ok(machine.run(["sha256sum", path])?.success().chars().take(64).collect())
}

/// The answer to a command of QEMU's monitor.
pub fn monitor(machine: &mut Machine, command: &str) -> Result<String> {
    let text =
        machine.qmp("human-monitor-command", serde_json::json!({ "command-line": command }))?;
    Ok(text.as_str().context("the monitor gave no text")?.to_owned())
}

#[track_caller]
pub fn assert_has(text: &str, expected: &str) {
    assert!(text.contains(expected), "expected {expected:?} in:\n{text}");
}

#[track_caller]
pub fn assert_lacks(text: &str, unexpected: &str) {
    assert!(!text.contains(unexpected), "did not expect {unexpected:?} in:\n{text}");
}

/// Gives the peer the files in a folder of the checkout, and runs the script `set-up` among them.
pub fn set_up(peer: &Peer, folder: &str) -> Result<()> {
    for file in std::fs::read_dir(products::checkout().join(folder))? {
        let file = file?;
        std::fs::copy(file.path(), peer.path(file.file_name()))?;
    }
    peer.sh("./set-up").map(drop)
}

/// The code blocks in `language` of one of the checkout's pages.
pub fn code_blocks(page: &str, language: &str) -> Result<Vec<String>> {
    let (text, start) =
        (fs::read_to_string(products::checkout().join(page))?, format!("```{language}\n"));
    let blocks = text.split(&start).skip(1).filter_map(|rest| rest.split("```").next());
    Ok(blocks.map(String::from).collect())
}
