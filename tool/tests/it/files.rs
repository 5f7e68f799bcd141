//! Sealed files and folders, the edge of the root, and noticing changes afterwards.

mod streaming;

use crate::tree::{Tree, assert_refused, contents, has, run, warns};
use postern::inspect::stale_files;
use std::time::{Duration, UNIX_EPOCH};
use std::{fs, os::unix::fs::PermissionsExt, process::Command};

#[test]
fn no_link_leads_out_of_the_root() {
    let (tree, outside) = (Tree::new(), Tree::new());
    outside.write("/secret", "outside");
    let secret = outside.at("/secret");
    let secret = secret.to_str().unwrap();
    tree.link("/absolute", secret);
    tree.link("/relative", format!("{}{secret}", "../".repeat(20)));
    for link in ["/absolute", "/relative"] {
        assert_eq!(tree.read(link), b"outside");
        assert_refused(tree.seal(&[], &[link]), &["No such file"]);
    }
    tree.write(secret, "inside");
    for link in ["/absolute", "/relative"] {
        assert_eq!(contents(&tree.seal(&[], &[link]).unwrap(), link).unwrap(), b"inside");
    }
}

#[test]
fn a_folder_is_sealed_through_its_links() {
    let tree = Tree::new();
    tree.write("/share/ca.pem", "ca");
    tree.write("/certs/a-b", "sorts before a/b as bytes, after it as a path");
    tree.write("/certs/a/b", "");
    tree.link("/certs/1234.0", "../share/ca.pem");
    tree.link("/certs/more", "/share");
    tree.link("/certs/a/up", "..");
    tree.link("/certs/dangling", "absent");
    run(Command::new("mkfifo").arg(tree.at("/certs/fifo")));
    let sealed = tree.seal(&[], &["/certs/"]).unwrap();
    for name in ["/certs/1234.0", "/certs/more/ca.pem", "/share/ca.pem", "/certs/a-b", "/certs/a/b"]
    {
        assert!(has(&sealed, name), "{name}");
    }
    assert!(["a/up", "dangling", "fifo"].iter().all(|name| warns(&sealed, name)));
    assert_refused(tree.seal(&[], &["/certs/fifo"]), &["not a regular file"]);
}

#[test]
fn one_name_cannot_stand_for_two_files() {
    let tree = Tree::new();
    tree.write("/x", "top");
    tree.write("/usr/x", "below");
    assert_eq!(contents(&tree.seal(&[], &["/lib/../x"]).unwrap(), "/x").unwrap(), b"below");
    assert_refused(tree.seal(&[], &["/lib/../x", "/x"]), &["would name both"]);
}

#[test]
fn mode_and_time_are_kept() {
    let tree = Tree::new();
    let file = fs::File::create(tree.at("/a.py")).unwrap();
    file.set_modified(UNIX_EPOCH + Duration::from_secs(1_234_567_890)).unwrap();
    file.set_permissions(fs::Permissions::from_mode(0o4750)).unwrap();
    let sealed = tree.seal(&[], &["/a.py"]).unwrap();
    let bundle = sealed.bundle.parse().unwrap();
    let file = bundle.files[bundle.find(b"/a.py").unwrap()];
    assert_eq!((file.mode, file.modified), (0o750, 1_234_567_890));
}

#[test]
fn names_resolve_through_the_forwarder_unless_the_user_says_otherwise() {
    let tree = Tree::new();
    tree.write("/etc/resolv.conf", "nameserver 192.0.2.1\n");
    let sealed = |files| contents(&tree.seal(&[], files).unwrap(), "/etc/resolv.conf").unwrap();
    assert_eq!(sealed(&[]), b"nameserver 127.0.0.1\n");
    assert_eq!(sealed(&["/etc/resolv.conf"]), b"nameserver 192.0.2.1\n");
}

#[test]
fn a_file_past_the_limit_is_refused() {
    let tree = Tree::new();
    fs::File::create(tree.at("/huge")).unwrap().set_len(2 << 30).unwrap();
    assert_refused(tree.seal(&[], &["/huge"]), &["/huge", "1024 MiB"]);
}

#[test]
fn changed_files_are_noticed() {
    let tree = Tree::new();
    for name in ["same", "edited", "grown", "gone", "old"] {
        tree.write(&format!("/etc/{name}"), name);
    }
    tree.link("/etc/upgraded", "old");
    let sealed = tree.seal(&[], &["/etc"]).unwrap();
    let stale = || {
        let files = stale_files(&sealed.bundle.parse().unwrap(), &tree.root());
        files.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ").replace('"', "")
    };
    assert_eq!(stale(), "");
    tree.write("/etc/edited", "EDITED");
    tree.write("/etc/grown", "grown more");
    tree.remove("/etc/gone");
    tree.remove("/etc/upgraded");
    tree.link("/etc/upgraded", "same");
    assert_eq!(
        stale(),
        "modified /etc/edited, missing /etc/gone, modified /etc/grown, modified /etc/upgraded"
    );
}
