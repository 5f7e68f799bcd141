//! `postern learn`, with the real strace and Python, in a network namespace of its own.

use crate::tree::Tree;
use postern::learn::{dns, trace};
use postern::{manifest::Program, settings::Settings};
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Output};
use std::{fs, net::IpAddr, path::PathBuf};

const POSTERN: &str = env!("CARGO_BIN_EXE_postern");
const ISOLATE: &str =
    r#"ip link set lo up; mount --bind /dev/null /etc/resolv.conf; exec python3 "$@""#;
const CONNECT: &str = "import socket; socket.create_connection(('127.0.0.7', 8000))";

fn learn(tree: &Tree, command: &[&str]) -> Output {
    let mut unshare = Command::new("unshare");
    unshare.args(["--net", "--mount", "sh", "-ec", ISOLATE, "sh"]);
    unshare.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/peers.py"));
    unshare.args([POSTERN, "learn", "--"]).args(command).current_dir(tree.at("/"));
    unshare.envs([("A_TOKEN", "unused"), ("A_SETTING", "used")]).output().unwrap()
}

/// The only program of the output, its rules, and the output itself.
#[track_caller]
fn table(output: &Output, status: i32) -> (Program, String, String) {
    assert_eq!(output.status.code(), Some(status), "{}", String::from_utf8_lossy(&output.stderr));
    let text = String::from_utf8(output.stdout.clone()).unwrap();
    let mut settings = Settings::parse(&output.stdout).unwrap_or_else(|it| panic!("{it}\n{text}"));
    assert_eq!(settings.manifest.programs.len(), 1, "{text}");
    (settings.manifest.programs.remove(0), settings.config.trust[0].policy.to_string(), text)
}

#[test]
fn a_script_gets_its_interpreter_hosts_files_and_pins() {
    let tree = Tree::new();
    let at = |path: &str| tree.at(path).to_str().unwrap().to_owned();
    let script = r#"#!/usr/bin/python3 -I
import os, socket, tempfile, threading
os.environ["A_SETTING"]
here = os.path.dirname(__file__)
for name in "app.conf", "report", "key.pem":
    open(f"{here}/{name}").close()
try:
    open(f"{here}/absent.conf")
except FileNotFoundError:
    print("[[program]] from the command")
tempfile.NamedTemporaryFile(dir=f"{here}/spool").close()
socket.gethostbyname("unused.example.org")
threading.Thread(target=socket.create_connection, args=[("Files.example.org", 8000)]).start()
socket.socket(type=socket.SOCK_DGRAM).connect(("127.0.0.8", 7))
socket.socket(type=socket.SOCK_DGRAM).sendto(b"12345", ("127.0.0.9", 9))
socket.create_server(("", 8080))
"#;
    tree.write("/app/send", script);
    fs::set_permissions(tree.at("/app/send"), fs::Permissions::from_mode(0o755)).unwrap();
    for (name, contents) in [
        ("app.conf", ""),
        ("report", ""),
        ("spool/a", ""),
        ("key.pem", "-----BEGIN PRIVATE KEY-----"),
    ] {
        tree.write(&format!("/app/{name}"), contents);
    }
    let odd = "a \"b\"\\\n\u{7f}é) = 0, <";
    let output = learn(&tree, &["sh", "-c", r#""$0" "$1"; true"#, &at("/app/send"), odd]);
    let (program, rules, text) = table(&output, 0);

    assert!(String::from_utf8_lossy(&output.stderr).contains("from the command"));
    assert_eq!(program.path, PathBuf::from("/usr/bin/python3"));
    assert_eq!(rules, "127.0.0.9:9,files.example.org:8000,listen:8080");
    assert_eq!(program.arguments.unwrap(), ["-I", &at("/app/send"), odd]);
    assert!(program.environment.unwrap().contains(&"A_SETTING=used".into()), "{text}");
    assert_eq!(
        Vec::from_iter(program.open.unwrap().into_iter().filter(|it| !it.starts_with("/proc/"))),
        ["/app/key.pem", "/app/report", "/app/spool/"].map(|it| at("/") + &it[1..])
    );
    let is_sealed = |path: PathBuf| program.seal.contains(&path);
    assert!(is_sealed(tree.at("/app/send")) && is_sealed(tree.at("/app/app.conf")), "{text}");
    assert!(program.seal.iter().any(|it| it.is_dir() && it.join("os.py").exists()), "{text}");
    assert!(text.contains("unused.example.org"), "{text}");
    for absent in
        ["A_TOKEN", "absent.conf", "resolv.conf", "libc.so", "from the command", "can plant"]
    {
        assert!(!text.contains(absent), "{absent} in {text}");
    }
}

#[test]
fn a_pin_that_would_not_work_is_left_out_with_the_reason() {
    let tree = Tree::new();
    tree.write("/report", "");
    let script = r#"python3 -Ic "$0"; A=1 python3 -Ic "open('report')"; exit 7"#;
    let (program, rules, text) = table(&learn(&tree, &["sh", "-c", script, CONNECT]), 3);
    assert_eq!(rules, "127.0.0.7:8000");
    assert_eq!((program.arguments, program.environment, program.open), (None, None, None));
    for reason in ["no `arguments`", "no `environment`", "no `open`"] {
        assert!(text.contains(reason), "{text}");
    }
}

#[test]
fn lookups_get_the_dns_rule_only_if_they_are_all_that_the_command_does() {
    let (tree, look_up) = (Tree::new(), "getent hosts files.example.org");
    let (program, rules, _) = table(&learn(&tree, &["sh", "-c", look_up]), 0);
    assert_eq!((program.path, &*rules), ("/usr/bin/getent".into(), "dns"));
    let both = format!(r#"{look_up}; python3 -Ic "$0""#);
    let (_, rules, text) = table(&learn(&tree, &["sh", "-c", &both, CONNECT]), 0);
    assert!(rules == "127.0.0.7:8000" && text.contains("getent\" reached no peer"), "{text}");
}

#[test]
fn a_risky_layout_gets_a_note() {
    let tree = Tree::new();
    let script = tree.at("/app/send.py");
    let temporary = "import tempfile, sys; tempfile.NamedTemporaryFile(dir=sys.path[0]).close()";
    tree.write("/app/send.py", format!("{CONNECT}\n{temporary}"));
    fs::set_permissions(&script, fs::Permissions::from_mode(0o600)).unwrap();
    let (program, _, text) = table(&learn(&tree, &["python3", script.to_str().unwrap()]), 0);
    assert!(program.seal.contains(&script), "{text}");
    assert!(text.contains("can plant modules") && text.contains("send.py\" is private"), "{text}");
}

#[test]
fn without_a_table_there_is_an_error_and_no_output() {
    let tree = Tree::new();
    let without_strace =
        Command::new(POSTERN).args(["learn", "true"]).env("PATH", "/absent").output();
    for (output, cause) in [
        (learn(&tree, &["echo", "hello"]), "did not use the network"),
        (learn(&tree, &["absent"]), "could not start or trace \"absent\""),
        (without_strace.unwrap(), "install the package strace"),
    ] {
        let message = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.code() == Some(1) && message.contains(cause), "{message}");
        assert!(output.stdout.is_empty());
    }
}

#[test]
fn a_call_reads_the_same_wherever_another_thread_cuts_it() {
    let whole =
        r#"recvmsg(3<\x73>, {msg_name=NULL, msg_iov=[{iov_base="\x2c\x29", iov_len=2}]}, 0) = 2"#;
    let expected = trace::Lines::default().parse(&format!("7  {whole}")).unwrap();
    assert_eq!((expected.arguments.len(), expected.value()), (3, Some(2)));
    assert_eq!(Vec::from_iter(trace::strings(expected.argument(1))), [b",)"]);
    for cut in "recvmsg(".len()..=whole.rfind(')').unwrap() {
        let (start, end) = whole.split_at(cut);
        let mut lines = trace::Lines::default();
        assert_eq!(lines.parse(&format!("7 {start} <unfinished ...>")), None);
        assert_eq!(lines.parse("8 chdir(\"\") = -1 ENOENT (No such file)").unwrap().value(), None);
        assert_eq!(lines.parse(&format!("7 <... recvmsg resumed>{end}")).as_ref(), Some(&expected));
    }
}

#[test]
fn a_dns_answer_is_read_whole_or_not_at_all() {
    let mut rng = fastrand::Rng::with_seed(8);
    for _ in 0..300 {
        let new = |_| match rng.bool() {
            true => IpAddr::from(rng.u32(..).to_be_bytes()),
            false => IpAddr::from(rng.u128(..).to_be_bytes()),
        };
        let addresses: Vec<_> = (0..3).map(new).collect();
        let mut message = b"id\x81\x80\0\x01\0\x03\0\0\0\0\x01A\x03org\0\0\x01\0\x01".to_vec();
        for address in &addresses {
            let (kind, data) = match address {
                IpAddr::V4(it) => (1, it.octets().to_vec()),
                IpAddr::V6(it) => (28, it.octets().to_vec()),
            };
            message.extend([0xc0, 12, 0, kind, 0, 1, 0, 0, 0, 9, 0, data.len() as u8]);
            message.extend(data);
        }
        let expected = [dns::Answer { name: "a.org".into(), addresses }];
        assert_eq!(dns::answers(&message), expected);
        assert_eq!(dns::answers(&[&[0, message.len() as u8], &message[..]].concat()), expected);
        assert_eq!(dns::answers(&message[..rng.usize(..message.len())]), []);
        let at = rng.usize(..message.len());
        message[at] = rng.u8(..);
        assert!(dns::answers(&message).iter().all(|answer| answer.addresses.len() <= 3));
    }
}
