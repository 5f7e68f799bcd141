//! What people mistype in postern.toml: each gets its line and a hint before the reboot.

use crate::tree::{Tree, assert_refused};
use postern::{manifest::Manifest, settings::Settings};

/// Lines 2 to 4.
const PROGRAM: &str = "[[program]]\npath = '/usr/bin/curl'\nrules = ['192.0.2.7:443']\n";

fn parse(text: &str) -> anyhow::Result<Settings> {
    Settings::parse(format!("version = 1\n{text}").as_bytes())
}

#[test]
fn a_path_that_would_stop_the_boot_is_refused() {
    for path in ["/usr//bin/curl", "/usr/bin/curl/", "/usr/./bin/curl", "/usr/lib/../bin/curl"] {
        let text = PROGRAM.replace("/usr/bin/curl", path);
        assert_refused(parse(&text), &["line 3: ", "write \"/usr/bin/curl\""]);
        // A manifest makes no boot option, so any spelling works there.
        Manifest::parse(format!("version = 1\n[[program]]\npath = '{path}'").as_bytes()).unwrap();
    }
    for (path, hint) in [
        ("curl", "\"/usr/bin/curl\""),
        ("~/bin/curl", "no shell expands"),
        ("$HOME/curl", "no shell expands"),
        (" /usr/bin/curl", "remove the space"),
        ("./curl", "in full"),
    ] {
        assert_refused(parse(&PROGRAM.replace("/usr/bin/curl", path)), &["line 3: ", hint]);
    }
}

#[test]
fn a_bad_rule_is_shown_as_it_was_meant() {
    for (rule, meant) in [
        ("https://Files.example.org/upload?a=b", "\"files.example.org:443\""),
        ("http://example.org", "\"example.org:80\""),
        ("https://me@example.org:8443/", "\"example.org:8443\""),
        ("ssh://git@[2001:db8::1]/a", "\"[2001:db8::1]:22\""),
        ("git@example.org:22", "\"example.org:22\""),
        ("DNS", "\"dns\""),
        ("Any:443", "\"any:443\""),
        ("*:443", "\"any:443\""),
        ("example.org", "\"example.org:443\""),
        ("192.0.2.7", "\"192.0.2.7:443\""),
        ("192.0.2.7:*", "\"192.0.2.7:any\""),
        ("example.org:ssh", "\"example.org:22\""),
        ("example.org: 443", "\"example.org:443\""),
        ("2001:db8::1:443", "\"[2001:db8::1]:443\""),
        ("send=10M", "\"send:10m\""),
        ("send:10MiB", "\"send:10M\""),
        ("dns any:443", "[\"dns\", \"any:443\"]"),
        ("Anywhere", "[\"anywhere\"] alone"),
    ] {
        let text = PROGRAM.replace("443']", &format!("443',\n'{rule}']"));
        assert_refused(parse(&text), &["line 5: bad rule", meant]);
    }
}

#[test]
fn a_slip_in_the_syntax_gets_a_hint() {
    assert_refused(
        parse(&PROGRAM.replace("[[program]]", "[program]")),
        &["line 2: ", "[[program]], in"],
    );
    for (line, hint) in [
        ("[program]", "[[program]], in double brackets"),
        ("[[programs]]", "[[program]], in double brackets"),
        ("[[Program]]", "[[program]], in double brackets"),
        ("[netwrok]", "write [network]"),
        ("[[hypervisor]]", "write [hypervisor]"),
        ("path = '/usr/bin/ssh'", "start each program with [[program]]"),
        ("version = 1", "belongs in the top of the file"),
        ("dns = ['192.0.2.1']", "belongs in [network]"),
        ("args = []", "did you mean `arguments`"),
        ("env = {}", "did you mean `environment`"),
        ("open = '/srv/outbox/'", "the form is open = [\""),
        ("seal = [/etc/hosts]", "the form is seal = [\""),
        ("environment = ['LANG=C']", "the form is environment = { "),
        ("open: []", "the form is open = "),
        ("[[program]]", "add a line such as path = "),
    ] {
        assert_refused(parse(&format!("{PROGRAM}{line}\n")), &["line 5: ", hint]);
    }
    assert_refused(parse("[linux]\n[linux]"), &["line 3: ", "keep one [linux]"]);
    assert_refused(parse("[hypervisor]\nnic = '00:02.0'\nhide = ['00:02.0']"), &["line 4: "]);
}

#[test]
fn a_mistake_that_boots_is_a_warning() {
    for (text, warning) in [
        (
            "open = ['/srv/outbox/*.pdf']",
            "line 5: \"/srv/outbox/*.pdf\" is one name, not a pattern",
        ),
        ("open = ['/srv/{a,b}/c']", "or \"/srv/\" for all below it"),
        ("open = ['/home/${USER}/']", "line 5: no shell expands"),
        ("environment = { PATH = '$PATH:/opt' }", "line 5: no shell expands"),
        ("arguments = ['-T', '~/report']", "line 5: no shell expands"),
        ("arguments = ['curl', '-q']", "line 5: `arguments` are the words after"),
        ("arguments = ['-q', '-T report']", "write [\"-T\", \"report\"]"),
        ("arguments = ['quiet splash']", "line 5: \"quiet splash\" reaches the program as one"),
        ("[linux]\narguments = ['quiet splash']", "line 6: \"quiet splash\" reaches Linux as one"),
        ("[linux]\narguments = ['a=1 b=2']", "write [\"a=1\", \"b=2\"]"),
        (
            "[[program]]\npath = '/b'\nrules = ['dns', 'dns']",
            "line 7: the rule \"dns\" is given twice",
        ),
        (
            "[network]\nip = ['192.0.2.5/25']\ngateway = ['192.0.2.129']",
            "line 7: the gateway 192.0.2.129 is outside",
        ),
        ("[network]\nip = ['2001:db8::5/64']\ngateway = ['2001:db8:1::1']", "is outside"),
        ("[network]\ngateway = ['192.0.2.1']", "is outside"),
        ("[network]\nip = ['192.0.2.5/24']\ngateway = ['192.0.2.5']", "own address"),
        ("[network]\nip = ['192.0.2.5/24']\ngateway = ['192.0.2.255']", "whole network"),
        ("[network]\nip = ['192.0.2.0/24']", "line 6: 192.0.2.0 is no address for a machine"),
        ("[network]\ndns = ['127.0.0.53']", "line 6: the comm VM will find no name server"),
        ("[network]\ndns = ['192.0.2.1', '192.0.2.1']", "twice"),
    ] {
        let warnings = parse(&format!("{PROGRAM}{text}")).unwrap().origin.warnings;
        assert!(matches!(&warnings[..], [only] if only.contains(warning)), "{text}: {warnings:?}");
    }
    // The meaning stays as it was.
    let settings =
        parse(&format!("{PROGRAM}open = ['/a/*']\n[linux]\narguments = ['a b']")).unwrap();
    assert_eq!(settings.manifest.programs[0].open, Some(vec!["/a/*".into()]));
    assert_eq!(settings.linux_arguments, ["a b"]);
}

#[test]
fn what_only_looks_like_a_mistake_passes_in_silence() {
    for text in [
        "arguments = ['-H', 'Accept: */*', '--user-agent=a b', '-c', 'echo $HOME']",
        "environment = { PRICE = '$5' }",
        "[linux]\narguments = ['acpi_osi=Windows 2020', 'usbcore.dyndbg=file hub.c +p']",
        "[network]\nip = ['192.0.2.5/25']\ngateway = ['192.0.2.126', 'fe80::1']",
        "[network]\nip = ['192.0.2.4/31', '2001:db8::/1']\ngateway = ['192.0.2.5', '2001:db8::1']",
    ] {
        assert_eq!(parse(&format!("{PROGRAM}{text}")).unwrap().origin.warnings, [""; 0], "{text}");
    }
}

#[test]
fn a_file_that_cannot_be_sealed_is_named_by_its_line() {
    let tree = Tree::new();
    tree.program("/usr/bin/curl", "");
    tree.write("/usr/bin/script", "#!/bin/sh\n");
    let seal = |text: &str| {
        let settings = parse(&format!("{PROGRAM}{text}"))?;
        settings.origin.seal(&tree.root(), &settings.manifest, &[])
    };
    seal("").unwrap();
    for (path, hint) in [
        ("/usr/bin/crul", "did you mean \"/usr/bin/curl\"?"),
        ("/usr/local/bin/curl", "did you mean \"/usr/bin/curl\"?"),
        ("/usr/bin/curl -q", "go in `arguments`"),
        ("/usr/bin/wget", "install or create it"),
        ("/usr/bin/script", "trust its interpreter"),
        ("/usr/bin/curl", "twice, first on line 3"),
        ("/bin/curl", "twice, first on line 3"),
    ] {
        let text = format!("[[program]]\npath = '{path}'\nrules = ['dns']");
        assert_refused(seal(&text), &["line 6: ", hint]);
    }
    assert_refused(seal("seal = ['/it.c',\n'/etc/*.pem']"), &["line 6: ", "not a pattern"]);
}

#[test]
fn a_mangled_configuration_is_sound_or_refused_with_a_line() {
    let (sample, mut rng) = (include_str!("../data/settings-1.toml"), fastrand::Rng::with_seed(7));
    let alphabet: Vec<_> = "[]{}\"'=,.:/*$@ \n\té0aA".chars().collect();
    let mut refused = 0;
    for _ in 0..3000 {
        let mut text: Vec<_> = sample.chars().collect();
        for _ in 0..rng.usize(1..3) {
            let at = rng.usize(..text.len());
            text.splice(at..at + rng.usize(..2), rng.choice(&alphabet).copied());
        }
        let messages = match Settings::parse(String::from_iter(text).as_bytes()) {
            Ok(settings) => settings.origin.warnings,
            Err(error) => {
                refused += 1;
                vec![format!("{error:#}")]
            }
        };
        for message in messages {
            assert!(
                message.starts_with("line ") && !message.contains(char::is_control),
                "{message}"
            );
        }
    }
    assert!((1..3000).contains(&refused));
}
