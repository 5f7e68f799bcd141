//! The `postern` binary: its output, its exit status and what it does to files.

use crate::tree::{Tree, run};
use std::process::Command;

fn postern(tree: &Tree, arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_postern"));
    command.current_dir(tree.at("/")).args(arguments.split(' '));
    command
}

fn failure(tree: &Tree, arguments: &str) -> (i32, String) {
    let output = postern(tree, arguments).output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

#[test]
fn seal_prints_the_boot_option_whatever_the_order() {
    let tree = Tree::new();
    tree.program("/a", "");
    tree.program("/b", "");
    let first = run(&mut postern(&tree, "seal --root . --output out /a /b --seal /it.c"));
    let sum = run(Command::new("sha256sum").arg(tree.at("/out")));
    assert_eq!(first, format!("bundle=sha256:{}\n", &sum[..64]));
    assert_eq!(run(&mut postern(&tree, "seal --root . --seal /it.c -o out /b /a /b")), first);
}

#[test]
fn a_configuration_seals_as_its_manifest_does() {
    let tree = Tree::new();
    tree.program("/a", "");
    let manifest = "version = 1\n[[program]]\npath = '/a'\narguments = ['-q']\n";
    let seal = "seal --root . -o out --manifest m.toml";
    tree.write("/m.toml", manifest);
    let pinned = run(&mut postern(&tree, seal));
    assert_ne!(run(&mut postern(&tree, "seal --root . -o out /a")), pinned);
    tree.write("/m.toml", format!("{manifest}rules = ['dns']\n[hypervisor]\nlog = 'warn'"));
    assert_eq!(run(&mut postern(&tree, seal)), pinned);
    tree.write("/m.toml", format!("{manifest}rules = ['10.0.0.1/8:80']"));
    assert!(failure(&tree, seal).1.contains("line 5: bad rule"));
}

#[test]
fn a_failure_leaves_the_output_alone() {
    let tree = Tree::new();
    tree.program("/a", "");
    run(&mut postern(&tree, "seal --root . -o out /a"));
    let state = || (tree.read("/out"), tree.read("/a"), tree.at("/").read_dir().unwrap().count());
    let before = state();
    for (arguments, status, cause) in [
        ("-o out /a /absent", 1, "/absent"),
        ("-o a /a", 1, "not a bundle"),
        ("-o usr /a", 1, "not a bundle"),
        ("-o absent/out /a", 1, "cannot write"),
        ("-o out --manifest it.c", 1, "line 1"),
        ("-o out", 2, "required"),
    ] {
        let (code, message) = failure(&tree, &format!("seal --root . {arguments}"));
        assert!(code == status && message.contains(cause), "{code} {message}");
        assert!(state() == before);
    }
}

#[test]
fn inspect_lists_and_compares() {
    let tree = Tree::new();
    tree.program("/a", "");
    tree.write("/line\nbreak", "1");
    tree.write("/m.toml", "version = 1\n[[program]]\npath = '/a'\narguments = ['-q']");
    let option =
        run(&mut postern(&tree, "seal --root . -o out --manifest m.toml --seal /line\nbreak"));
    let listing = run(&mut postern(&tree, "inspect out"));
    for part in [&option, "program \"/a\"\n  arguments: [\"-q\"]\n", r#" 1 "/line\nbreak""#] {
        assert!(listing.contains(part), "{listing}");
    }
    assert_eq!(run(&mut postern(&tree, "inspect --stale --root . out")), "");
    tree.write("/a", "");
    assert_eq!(failure(&tree, "inspect --stale --root . out"), (3, "modified \"/a\"\n".into()));
    tree.write("/out", &tree.read("/out")[..4096]);
    assert!(failure(&tree, "inspect out").1.contains("damaged"));
}
