//! The command line: each option, GRUB's quoting, and the errors.

use log::LevelFilter;
use postern_config::{Bdf, Config, MAX_LINE};

fn parse(line: &str) -> Config {
    Config::parse(line).unwrap()
}

/// An argument as GRUB writes it into the command line.
fn grub_quote(argument: &str) -> String {
    let escaped = argument.replace('\\', "\\\\").replace('\'', "\\'").replace('"', "\\\"");
    if argument.contains(' ') { format!("\"{escaped}\"") } else { escaped }
}

#[test]
fn an_empty_line_trusts_nothing() {
    let config = parse("");
    assert!(config.trust.is_empty() && config.hide.is_empty());
    assert_eq!((config.bundle_digest, config.nic), (None, None));
    assert_eq!((config.comm_memory, config.trusted_memory), (128 << 20, 256 << 20));
    assert_eq!(config.log, LevelFilter::Info);
}

#[test]
fn every_option_is_read() {
    let config = parse(&format!(
        "trust=/bin/a nic=00:1F.6 hide=0000:03:00.0 hide=ff:1f.7 comm_mem=64M trusted_mem=1g \
         log=debug bundle=sha256:01{}",
        "aB".repeat(31)
    ));
    assert_eq!(config.trust[0].path, "/bin/a");
    assert!(config.trust[0].policy.is_unrestricted());
    assert_eq!((config.nic, config.hide), (Some(Bdf(0xfe)), vec![Bdf(0x300), Bdf(0xffff)]));
    assert_eq!((config.comm_memory, config.trusted_memory), (64 << 20, 1 << 30));
    assert_eq!(config.log, LevelFilter::Debug);
    assert_eq!(config.bundle_digest.unwrap()[..], [&[1][..], &[0xab; 31]].concat());
}

#[test]
fn rules_for_one_path_add_up() {
    let config = parse("trust=/a@dns trust=/b@dns trust=/a@any:443,dns trust=/b trust=/c@d@dns");
    let all: Vec<_> = config.trust.iter().map(|it| format!("{} {}", it.path, it.policy)).collect();
    assert_eq!(all, ["/a dns,any:443", "/b anywhere", "/c@d dns"]);
}

#[test]
fn stray_blanks_change_nothing() {
    let untidy = "\u{feff}  trust=/a@dns\r\n\t\" log=warn \" \"\" \"trust=/b@dns, any:1\"\r";
    assert_eq!(parse(untidy), parse("trust=/a@dns log=warn trust=/b@dns,any:1"));
}

#[test]
fn a_backslash_that_grub_left_alone_stays() {
    assert_eq!(parse(r"trust=/a\x20b").trust[0].path, r"/a\x20b");
}

#[test]
fn a_bad_word_is_quoted_with_what_was_expected() {
    for (word, expected) in [
        ("trusted=/a", "trust=, bundle="),
        ("trust", "absolute path"),
        ("trust=curl", "absolute path"),
        (&format!("trust=/{}", "a".repeat(255)), "255 bytes"),
        ("trust=/a@", "each rule"),
        ("trust=/a@dns,", "each rule"),
        ("trust=/a@10.0.0.1", "each rule"),
        ("trust=/a@https://example.org", "not a URL"),
        ("trust=/a@010.0.0.1:443", "IPv4 address"),
        ("trust=/a@::1:443", "brackets"),
        ("trust=/a@any/8:443", "IPv4 address"),
        ("trust=/a@[::ffff:10.0.0.1]:443", "written as IPv4"),
        ("trust=/a@10.0.0.0/33:443", "prefix"),
        ("trust=/a@10.0.0.1/8:443", "no bits set"),
        ("trust=/a@[::1]", "port"),
        ("trust=/a@any:0", "port"),
        ("trust=/a@any:+1", "port"),
        ("trust=/a@any:65536", "port"),
        ("trust=/a@listen:9-8", "port"),
        ("bundle=sha256:00", "64 hex"),
        (&format!("bundle=sha256:{}", "0".repeat(65)), "64 hex"),
        ("nic=00:20.0", "lspci"),
        ("nic=0001:00:02.0", "lspci"),
        ("hide=00:02.8", "lspci"),
        ("hide=00:03.0", "different functions"),
        ("nic=00:04.0", "only once"),
        ("comm_mem=128", "size"),
        ("comm_mem=30M", "32M to 2G"),
        ("comm_mem=65M", "steps of 2M"),
        ("trusted_mem=18014398509481985G", "4M to 64G"),
        ("log=off", "error, warn"),
    ] {
        let before =
            if word.starts_with("hide") || expected == "only once" { "nic=0:3.0" } else { "" };
        let message = Config::parse(&format!("{before} {word}")).unwrap_err().to_string();
        assert!(
            message.contains(&format!("\"{word}\"")) && message.contains(expected),
            "{message}"
        );
    }
}

#[test]
fn an_error_cannot_forge_log_lines() {
    let message = Config::parse("\"trust=/a\n\x1b[2Jb\"").unwrap_err().to_string();
    assert!(message.contains(r"trust=/a\n\u{1b}[2Jb"), "{message}");
}

#[test]
fn an_open_quote_and_an_overlong_line_are_refused() {
    assert!(Config::parse("\"trust=/a b").unwrap_err().to_string().contains("closing quote"));
    assert_eq!(parse(&" ".repeat(MAX_LINE)), Config::default());
    let message = Config::parse(&"x".repeat(MAX_LINE + 1)).unwrap_err().to_string();
    assert!(message.contains(&MAX_LINE.to_string()) && message.len() < 600, "{message}");
}

#[test]
fn every_bdf_reads_back() {
    (0..=u16::MAX).map(Bdf).for_each(|bdf| assert_eq!(bdf.to_string().parse(), Ok(bdf)));
}

#[test]
fn any_path_survives_grub() {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..2000 {
        let middle: String = (0..rng.usize(..12)).flat_map(|_| rng.choice(ODD)).collect();
        let path = format!("/{middle}z");
        let config = parse(&format!("{} log=warn", grub_quote(&format!("trust={path}@dns"))));
        assert_eq!((&config.trust[0].path, config.log), (&path, LevelFilter::Warn));
    }
}

const ODD: [char; 12] = [' ', '"', '\'', '\\', '@', '=', ',', '/', ':', 'é', '-', '0'];

#[test]
fn a_mangled_line_is_read_or_refused_in_plain_text() {
    let digest = "0".repeat(64);
    let line = format!(
        "trust=/a@10.0.0.0/8:1-9,[fd00::]/8:any,listen:80 nic=00:02.0 comm_mem=64M \
         bundle=sha256:{digest}"
    );
    let mut rng = fastrand::Rng::with_seed(2);
    let mut refused = 0;
    for _ in 0..10_000 {
        let mut line: Vec<_> = line.chars().collect();
        for _ in 0..rng.usize(1..4) {
            let at = rng.usize(..line.len());
            let new = if rng.bool() { rng.choice(ODD) } else { Some(rng.char(..'\u{800}')) };
            line.splice(at..at + rng.usize(..2), new);
        }
        if let Err(error) = Config::parse(&String::from_iter(line)) {
            assert!(error.to_string().bytes().all(|byte| (b' '..=b'~').contains(&byte)));
            refused += 1;
        }
    }
    assert!((1..10_000).contains(&refused));
}
