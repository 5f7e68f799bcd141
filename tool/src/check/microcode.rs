//! Whether Linux has loaded newer microcode than the firmware's. Only the kernel's log tells.

use super::Verdict;
use rustix::fs::{Mode, OFlags};
use std::fs::File;
use std::io::Read;
use std::path::Path;

/// What Linux says when it replaces the firmware's microcode, early or late, in old and new words.
const UPDATED: [&str; 4] =
    ["Updated early", "updated early", "new patch_level", "Reload completed"];

pub fn judge(root: &Path) -> (Verdict, String) {
    let log = kernel_log(root).unwrap_or_default();
    let lines: Vec<_> =
        log.lines().filter_map(|line| Some(line.split_once("microcode: ")?.1)).collect();
    match lines.iter().find(|line| UPDATED.iter().any(|words| line.contains(words))) {
        Some(line) => (
            Verdict::Warning,
            format!(
                "the running microcode is newer than the firmware's ({}). Postern boots without \
                 it, and so without its security fixes: update the firmware",
                line.escape_debug()
            ),
        ),
        None if lines.is_empty() => {
            (Verdict::Unknown, "microcode: run this as root, soon after a boot".into())
        }
        None => (Verdict::Ok, "the running microcode is the firmware's".into()),
    }
}

/// Each read gives one line, and the read after the last one fails.
fn kernel_log(root: &Path) -> Option<String> {
    const MOST: usize = 16 << 20;
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOFOLLOW;
    let mut file = File::from(rustix::fs::open(root.join("dev/kmsg"), flags, Mode::empty()).ok()?);
    let (mut log, mut buffer) = (Vec::new(), [0; 8192]);
    while let (Ok(length @ 1..), ..MOST) = (file.read(&mut buffer), log.len()) {
        log.extend(&buffer[..length]);
    }
    Some(String::from_utf8_lossy(&log).into_owned())
}
