//! The configuration file of an installation.

use crate::tree::assert_refused;
use postern::settings::Settings;

const VERSION_1: &str = include_str!("../data/settings-1.toml");

#[test]
fn version_1_keeps_its_meaning() {
    for text in [VERSION_1.to_owned(), format!("\u{feff}{}", VERSION_1.replace('\n', " \r\n"))] {
        let settings = Settings::parse(text.as_bytes()).unwrap();
        assert_eq!(
            settings.options.join(" "),
            "trust=/a@dns,any:443,[2001:db8::]/32:22 trust=/b nic=03:00.0 hide=05:00.3 \
             hide=0000:06:00.0 comm_mem=256M trusted_mem=1G log=warn"
        );
        assert_eq!(
            settings.comm_arguments.join(" "),
            "postern.ip=192.0.2.5/24 postern.ip=2001:db8::5/64 postern.gateway=192.0.2.1 \
             postern.dns=2001:db8::1"
        );
        assert_eq!(settings.linux_arguments, ["reboot=pci"]);
        assert_eq!(settings.manifest.programs[0].arguments, Some(vec!["-q".into()]));
    }
}

#[test]
fn the_packaged_example_is_sound_when_it_is_uncommented() {
    let text = include_str!("../../../packaging/postern/etc/postern/postern.toml");
    let text = text.replace("\n# ", "\n## ").replace("\n#", "\n");
    let settings = Settings::parse(text.as_bytes()).unwrap();
    assert!(settings.config.nic.is_some() && settings.origin.warnings.is_empty());
}

#[test]
fn a_mistake_is_refused_with_its_line() {
    for (text, parts) in [
        ("[[program]]\npath = '/a'", ["line 2", "rules"]),
        ("[[program]]\npath = '/a'\nrules = []", ["line 3", "has no rule"]),
        ("[[program]]\npath = '/a'\nrules = ['dns',\n'10.0.0.1/8:80']", ["line 5", "no bits set"]),
        ("[[program]]\npath = '/a'\nrules = ['dns', 'anywhere']", ["line 4", "bad rule"]),
        ("[[program]]\npath = '/a'\nrules = ['b@dns']", ["line 4", "bad rule"]),
        ("[[program]]\npath = '/a@dns'\nrules = ['anywhere']", ["line 3", "needs rules"]),
        ("[[program]]\npath = \"/a\\nb\"\nrules = ['dns']", ["line 3", "control character"]),
        ("[hypervisor]\nnic = '00:02.0 trust=/bin/sh'", ["line 3", "PCI function"]),
        ("[hypervisor]\nnic = '00:02.0'\nhide = ['00:02.0']", ["hide=00:02.0", "different"]),
        ("[hypervisor]\nmemory = '1G'", ["line 3", "unknown field"]),
        ("[network]\nip = ['192.0.2.5']", ["line 3", "ADDRESS/BITS"]),
        ("[network]\nip = ['192.0.2.5/33']", ["line 3", "ADDRESS/BITS"]),
        ("[network]\ndns = ['192.0.2.1 init=/x']", ["line 3", "not an IPv4"]),
        ("[linux]\narguments = [\"a\\nEOF\"]", ["line 3", "control character"]),
        (&format!("[linux]\narguments = ['{}']", "a".repeat(1025)), ["[linux]", "1024"]),
    ] {
        assert_refused(Settings::parse(format!("version = 1\n{text}").as_bytes()), &parts);
    }
    assert_refused(Settings::parse(b"version = 2\nnew = 1"), &["version 1, not 2"]);
}

#[test]
fn the_hypervisor_reads_any_path_as_it_was_written() {
    let mut random = fastrand::Rng::with_seed(1);
    let alphabet: Vec<_> = "a \\'\"@$`,=é".chars().collect();
    for _ in 0..2000 {
        let middle: String =
            (0..random.usize(..8)).filter_map(|_| random.choice(&alphabet)).collect();
        let path = format!("/{middle}x");
        let text = format!(
            "version = 1\n[[program]]\npath = {}\nrules = ['dns']",
            serde_json::json!(path)
        );
        let config = Settings::parse(text.as_bytes()).unwrap().config;
        assert_eq!(Vec::from_iter(config.trust.iter().map(|it| &it.path)), [&path]);
    }
}
