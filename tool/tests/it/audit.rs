//! `postern audit`: its verdict on each kind of rule, its lines, its JSON and its status.

use crate::tree::Tree;
use postern::{audit::Audit, settings::Settings};
use serde_json::{Value, json};
use std::process::Command;

fn configuration(rest: &str) -> String {
    format!("version = 1\n[[program]]\npath = '/usr/bin/curl'\n{rest}\n")
}

fn audit(rest: &str) -> Audit {
    Audit::of(&Settings::parse(configuration(rest).as_bytes()).unwrap())
}

/// The command's status and standard output.
fn command(text: &str, options: &[&str]) -> (i32, String) {
    let tree = Tree::new();
    tree.write("/etc/postern/postern.toml", text);
    let mut postern = Command::new(env!("CARGO_BIN_EXE_postern"));
    postern.current_dir(tree.at("/")).args(["audit", "--root", "."]).args(options);
    let output = postern.output().unwrap();
    (output.status.code().unwrap(), String::from_utf8(output.stdout).unwrap())
}

#[test]
fn accepted_peer_dma_opens_every_configuration() {
    let named = configuration("rules = ['files.example.org:443']");
    for programs in [named.as_str(), "version = 1\n"] {
        for (value, expected) in [("refuse", 0), ("accept", 3)] {
            let (status, text) =
                command(&format!("{programs}[hypervisor]\npeer_dma = '{value}'"), &[]);
            assert_eq!((status, text.contains("ANYWHERE")), (expected, expected == 3), "{text}");
        }
    }
}

#[test]
fn each_kind_of_rule_has_its_verdict() {
    for (rule, kind, anywhere) in [
        ("files.example.org:443", "host", false),
        ("files.example.org:any", "host", false),
        ("192.0.2.7:443", "address", false),
        ("[2001:db8::7]:8000-8099", "address", false),
        ("127.0.0.1:80", "address", false),
        ("192.0.2.0/24:443", "subnet", false),
        ("[2001:db8::]/64:443", "subnet", false),
        ("send:1M", "nobody", false),
        ("anywhere", "unrestricted", true),
        ("any:443", "any-address", true),
        ("192.0.2.0/23:443", "wide-network", true),
        ("0.0.0.0/0:443", "wide-network", true),
        ("[2001:db8::]/63:443", "wide-network", true),
        ("224.0.0.251:5353", "group", true),
        ("255.255.255.255:9", "group", true),
        ("*.example.org:443", "wildcard", true),
        ("listen:80", "listen", true),
        ("dns", "dns", true),
        ("192.0.2.1:53", "dns", true),
        ("resolver.example.org:853", "dns", true),
        ("127.0.0.1:any", "dns", true),
        ("127.0.0.0/24:1-100", "dns", true),
        ("0.0.0.0:any", "dns", true),
        ("[::1]:any", "dns", true),
    ] {
        let audit = audit(&format!("rules = ['{rule}']"));
        let [finding] = &audit.programs[0].to_whom[..] else { panic!("{rule}: {audit}") };
        assert_eq!((finding.kind, audit.anywhere), (kind, anywhere), "{rule}");
        if anywhere {
            assert!(finding.narrow.as_ref().unwrap().contains(&format!("\"{rule}\"")), "{audit}");
        }
    }
}

#[test]
fn neither_pins_nor_a_limit_excuse_a_wide_rule() {
    let pins = "arguments = []\nenvironment = {}\nopen = []";
    let audit = audit(&format!("rules = ['a.example.org:443,dns', 'send:1K']\n{pins}"));
    assert!(audit.anywhere && audit.to_string().contains("line 4: ANYWHERE: "), "{audit}");
}

#[test]
fn every_input_that_the_kernel_chooses_is_listed() {
    let inputs = |pins: &str| {
        let audit = audit(&format!("rules = ['192.0.2.7:443']\n{pins}"));
        let findings = audit.programs[0].what.iter();
        Vec::from_iter(findings.map(|it| format!("{} {}", it.kind, it.line))).join(", ")
    };
    assert_eq!(inputs(""), "arguments 3, environment 3, any-file 3, standard-input 3");
    assert_eq!(inputs("arguments = []\nenvironment = {}\nopen = []"), "standard-input 3");
    assert_eq!(
        inputs("arguments = []\nopen = ['/a',\n'/b/',\n'/']"),
        "environment 3, open-file 6, open-folder 7, any-file 8, standard-input 3"
    );
}

#[test]
fn the_json_and_the_status_agree_with_the_text() {
    let narrow = configuration("rules = ['files.example.org:443', 'send:2M',\n'send:1K']");
    let wide = format!("{narrow}[[program]]\npath = '/usr/bin/ssh'\nrules = ['any:22']");
    let (status, text) = command(&narrow, &[]);
    assert!(status == 0 && text.contains("line 5: At most 1024 bytes"), "{text}");
    let (status, text) = command(&wide, &[]);
    assert!(status == 3 && text.ends_with("ANYWHERE, through /usr/bin/ssh.\n"), "{text}");

    let (status, text) = command(&wide, &["--json"]);
    let found: Value = serde_json::from_str(&text).unwrap();
    assert_eq!(status, 3);
    for (pointer, expected) in [
        ("/version", json!(1)),
        ("/anywhere", json!(true)),
        ("/programs/0/anywhere", json!(false)),
        ("/programs/0/send_limit", json!(1024)),
        ("/programs/1/path", json!("/usr/bin/ssh")),
        ("/programs/1/send_limit", Value::Null),
        ("/programs/1/how_much/kind", json!("unlimited")),
        ("/programs/1/to_whom/0/line", json!(8)),
    ] {
        assert_eq!(found.pointer(pointer), Some(&expected), "{pointer}");
    }
    assert_eq!(command("version = 1", &[]).0, 0);
    assert_eq!(command(&configuration("rules = ['DNS']"), &["--json"]), (1, String::new()));
}

#[test]
fn every_example_passes_without_a_warning() {
    let pages = [
        include_str!("../../../README.md"),
        include_str!("../../../docs/configuration.md"),
        include_str!("../../../docs/recipes.md"),
    ];
    let mut examples =
        vec![include_str!("../../../packaging/postern/etc/postern/postern.toml").into()];
    for page in pages {
        let blocks = page.split("```toml\n").skip(1).filter_map(|rest| rest.split("```").next());
        examples
            .extend(blocks.map(|it| format!("version = 1\n{}", it.replace("version = 1\n", ""))));
    }
    assert_eq!(examples.len(), 6);
    for example in examples {
        let settings = Settings::parse(example.as_bytes()).unwrap();
        assert_eq!(settings.origin.warnings, [""; 0], "{example}");
        let (status, text) = command(&example, &[]);
        assert!(status == 0 && text.contains("At most") && !text.contains("no limit"), "{text}");
    }
}
