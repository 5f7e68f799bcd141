//! The boot command line: any text, or a valid line with edits.

use super::input::Input;
use postern_abi::hypercall::MAX_PROGRAM_PATH;
use postern_config::{Config, Policy};

const VALID: &str = "trust=/bin/a@10.0.0.0/8:80-90,[2001:db8::]/32:any,listen:22,dns \
    \"trust=/bin/b c\" trust=/bin/a@any:443,files.a.test:22,*.b.test:80-90,send:10M \
    nic=00:03.0 hide=01:00.1 comm_mem=64M trusted_mem=1G \
    log=debug bundle=sha256:00112233445566778899aabbccddeeff00112233445566778899aabbccddeeff";
const PIECES: [&str; 20] = [
    "",
    " ",
    "\"",
    "\\",
    "@",
    ",",
    ":",
    "/",
    "-",
    ".",
    "*",
    "K",
    "send",
    "0",
    "9",
    "any",
    "\u{feff}",
    "\r\n",
    "é",
    "18446744073709551616",
];

fn edited(mut input: Input) -> String {
    let mut line: Vec<&str> = VALID.split_inclusive(|_| true).collect();
    for _ in 0..input.below(6) {
        line[input.below(VALID.len())] = input.pick(&PIECES);
    }
    line.concat()
}

pub fn command_line(bytes: &[u8]) -> usize {
    let line = match bytes {
        [1..0x80, ..] => String::from_utf8_lossy(bytes).into(),
        _ => edited(Input::new(bytes.get(1..).unwrap_or_default())),
    };
    let config = match Config::parse(&line) {
        Ok(config) => config,
        Err(error) => {
            assert!(!error.to_string().contains(char::is_control), "{error}");
            return 0;
        }
    };
    for size in [config.comm_memory, config.trusted_memory] {
        assert!(size > 0 && size % (2 << 20) == 0);
    }
    assert!(config.nic.is_none_or(|nic| !config.hide.contains(&nic)));
    for trust in &config.trust {
        assert!(trust.path.starts_with('/') && trust.path.len() <= MAX_PROGRAM_PATH);
        if !trust.policy.is_unrestricted() {
            // What the log shows is the rule in force.
            assert_eq!(trust.policy.to_string().parse::<Policy>().as_ref(), Ok(&trust.policy));
        }
    }
    1
}
