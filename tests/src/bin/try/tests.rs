use crate::options::Options;
use postern_tests::{Firmware, Linux, Result};
use std::ffi::OsString;
use std::time::Duration;

fn parse(line: &str) -> Result<Options> {
    Options::parse(line.split(' ').map(OsString::from))
}

#[test]
fn options_take_separate_or_attached_values() -> Result<()> {
    let options = parse(
        "--trust /a@dns --trust=/b=c --copy x:y:/z:w --firmware=uefi --timeout 1.5 -- ls --native --",
    )?;
    assert_eq!(options.trust, ["/a@dns", "/b=c"]);
    assert_eq!(options.copy, [("x:y".to_owned(), "/z:w".to_owned())]);
    assert_eq!(options.firmware, Some(Firmware::Uefi));
    assert_eq!(options.timeout, Duration::from_millis(1500));
    assert_eq!(options.command, ["ls", "--native", "--"]);
    assert!(!options.native);
    assert_eq!(options.kernel, None);
    assert_eq!(parse("--kernel debian -- ls")?.kernel, Some(Linux::Debian));
    Ok(())
}

#[test]
fn errors_name_the_word() {
    for (line, expected) in [
        ("--trsut /a -- ls", "--trsut"),
        ("ls", "put -- before"),
        ("--native --", "no command"),
        ("--native=yes -- ls", "--native takes no value"),
        ("--log -- ls", "--log needs a value"),
        ("--config a --config b -- ls", "--config is given twice"),
        ("--trust curl -- ls", "\"curl\""),
        ("--copy a:b -- ls", "\"a:b\""),
        ("--accel xen -- ls", "\"xen\": expected tcg, kvm or nested-kvm"),
        ("--firmware efi -- ls", "\"efi\""),
        ("--kernel arch -- ls", "--kernel \"arch\": expected small or debian"),
        ("--timeout 0 -- ls", "\"0\""),
        ("--timeout nan -- ls", "\"nan\""),
        ("--timeout 1e99 -- ls", "\"1e99\""),
    ] {
        let error = parse(line).expect_err(line).to_string();
        assert!(error.contains(expected), "{line}: {error}");
    }
}

#[test]
fn what_follows_the_first_separator_is_the_command() {
    let words = ["--", "--native", "--timeout", "--copy", "--seal", "=", "1", "a:/b", "", "é"];
    let mut random = fastrand::Rng::with_seed(1);
    let mut accepted = 0;
    for _ in 0..20_000 {
        let line: Vec<_> =
            (0..random.usize(..6)).map(|_| words[random.usize(..words.len())]).collect();
        if let Ok(options) = Options::parse(line.iter().map(OsString::from)) {
            let separator = line.iter().position(|word| *word == "--").unwrap();
            assert_eq!(options.command, line[separator + 1..]);
            accepted += 1;
        }
    }
    assert!(accepted > 100);
}
