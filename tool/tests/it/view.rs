//! The sealed view: which folders, links and absences go into a bundle, and when they are stale.

use crate::tree::{Tree, assert_refused, has, run, warns};
use postern::inspect::{list, stale_files};
use postern::seal::Sealed;
use std::{fs, process::Command};

/// The lines of `postern inspect` about entries whose path starts with `prefix`.
fn view(sealed: &Sealed, prefix: &str) -> Vec<String> {
    let mut listing = Vec::new();
    list(&sealed.bundle, &mut listing).unwrap();
    let listing = String::from_utf8(listing).unwrap().replace('"', "").replace(" 0755", "");
    let is_entry = |line: &&str| line.split(' ').nth(1).is_some_and(|it| it.starts_with(prefix));
    listing
        .lines()
        .filter(is_entry)
        .filter(|it| !it.starts_with("program"))
        .map(String::from)
        .collect()
}

fn stale(tree: &Tree, sealed: &Sealed) -> Vec<String> {
    let files = stale_files(&sealed.bundle.parse().unwrap(), &tree.root());
    files.iter().map(|it| it.to_string().replace('"', "")).collect()
}

fn app() -> Tree {
    let tree = Tree::new();
    tree.write("/srv/app/main.py", "");
    tree.write("/srv/app/out/sub/old", "");
    tree.write("/srv/shared/ca.pem", "");
    tree.link("/srv/app/ca", "../shared/ca.pem");
    tree.link("/srv/app/gone", "/nowhere");
    tree
}

#[test]
fn folders_and_links_are_sealed_as_such() {
    let tree = app();
    tree.link("/srv/app/log", "/dev/null");
    tree.link("/proc/self", "1");
    tree.write("/proc/1/mounts", "");
    tree.link("/srv/app/mtab", "/proc/self/mounts");
    run(Command::new("mkfifo").arg(tree.at("/srv/app/pipe")));
    let sealed = tree.seal(&[], &["/srv/app"]).unwrap();
    assert_eq!(
        view(&sealed, "/"),
        [
            "ancestor /",
            "ancestor /etc",
            "absent /nowhere",
            "ancestor /srv",
            "folder /srv/app",
            "link /srv/app/ca -> ../shared/ca.pem",
            "link /srv/app/gone -> /nowhere",
            "link /srv/app/log -> /dev/null",
            "link /srv/app/mtab -> /proc/self/mounts",
            "folder /srv/app/out",
            "folder /srv/app/out/sub",
            "unsealed /srv/app/pipe",
            "ancestor /srv/shared",
        ]
    );
    assert!(["gone", "log", "mtab", "pipe"].iter().all(|name| warns(&sealed, name)));
    assert_eq!(stale(&tree, &sealed), [""; 0]);
    assert_refused(tree.seal(&[], &["/srv/app/mtab"]), &["through /proc/self"]);
}

#[test]
fn any_change_to_a_sealed_folder_or_link_is_stale() {
    type Change = fn(&Tree);
    let changes: [(Change, &[&str]); 8] = [
        (|it| it.write("/srv/beside", ""), &[]),
        (|it| it.write("/srv/app/out/new", ""), &["added /srv/app/out/new"]),
        (|it| it.write("/srv/app/new/deep", ""), &["added /srv/app/new"]),
        (|it| it.write("/nowhere", ""), &["added /nowhere"]),
        (|it| it.remove("/srv/app/ca"), &["missing /srv/app/ca"]),
        (
            |it| {
                it.remove("/srv/app/ca");
                it.link("/srv/app/ca", "/srv/shared/ca.pem");
            },
            &["modified /srv/app/ca"],
        ),
        (
            |it| fs::remove_dir_all(it.at("/srv/app/out")).unwrap(),
            &["missing /srv/app/out/sub/old", "missing /srv/app/out"],
        ),
        (
            |it| {
                fs::rename(it.at("/srv/shared"), it.at("/moved")).unwrap();
                it.link("/srv/shared", "/moved");
            },
            &["modified /srv/shared"],
        ),
    ];
    let (tree, before) = (app(), app());
    let sealed = tree.seal(&[], &["/srv/app"]).unwrap();
    assert_eq!(stale(&before, &sealed), [""; 0]);
    for (change, expected) in changes {
        let tree = app();
        change(&tree);
        assert_eq!(stale(&tree, &sealed), expected);
    }
}

#[test]
fn open_makes_room_inside_a_sealed_folder_but_does_not_undo_it() {
    let tree = app();
    tree.program("/a", "");
    let seal = |open| {
        let manifest = format!("seal = ['/srv/app']\n[[program]]\npath = '/a'\nopen = {open}");
        tree.seal_manifest(&manifest, &[]).unwrap()
    };
    let closed = seal("[]");
    for open in ["['/srv/']", "['/srv/app/']", "['/srv/app/out', '/srv/app/main.py']"] {
        assert_eq!(view(&seal(open), "/"), view(&closed, "/"), "{open}");
        assert_eq!(warns(&seal(open), "cannot write there"), open == "['/srv/app/']");
    }
    let sealed = seal("['/srv/app/out/', '/srv/app/run/pid', '/srv/app/gone']");
    assert_eq!(
        view(&sealed, "/srv/app/")[1..],
        [
            "link /srv/app/gone -> /nowhere",
            "ancestor /srv/app/out",
            "ancestor /srv/app/out/sub",
            "unsealed /srv/app/run"
        ]
    );
    assert!(warns(&sealed, "kernel can put files") && !warns(&closed, "kernel can put files"));
    tree.write("/nowhere", "");
    tree.write("/srv/app/out/new", "");
    tree.write("/srv/app/run/pid", "");
    assert_eq!(stale(&tree, &sealed), [""; 0]);
}

#[test]
fn openssls_links_come_with_their_targets() {
    let tree = Tree::new();
    tree.write("/etc/ssl/certs/all.crt", "");
    tree.write("/etc/ssl/private/key", "");
    for (name, target) in
        [("certs", "certs"), ("cert.pem", "certs/all.crt"), ("private", "private")]
    {
        tree.link(&format!("/usr/lib/ssl/{name}"), format!("/etc/ssl/{target}"));
    }
    let sealed = tree.seal(&[], &["/etc/ssl/certs"]).unwrap();
    assert_eq!(
        view(&sealed, "/usr/lib/ssl/"),
        [
            "link /usr/lib/ssl/cert.pem -> /etc/ssl/certs/all.crt",
            "link /usr/lib/ssl/certs -> /etc/ssl/certs"
        ]
    );
    assert_eq!(
        [view(&sealed, "/lib"), view(&sealed, "/bin")],
        [vec!["link /lib -> usr/lib"], vec![]]
    );
}

#[test]
fn what_would_move_pythons_library_is_sealed_as_absent() {
    let tree = Tree::new();
    tree.program("/usr/bin/python3.13", "");
    tree.link("/usr/bin/python3", "python3.13");
    tree.write("/usr/lib/python3.13/os.py", "");
    tree.write("/usr/lib/python3/dist-packages/a.pth", "");
    fs::create_dir(tree.at("/usr/local/lib/python3.13/dist-packages")).unwrap();
    let sealed = tree.seal(&["/usr/bin/python3"], &["/usr/lib/python3.13"]).unwrap();
    let entries = view(&sealed, "/");
    let absent = entries.iter().filter_map(|it| it.strip_prefix("absent "));
    assert_eq!(
        absent.collect::<Vec<_>>().join(" "),
        "/local /pyvenv.cfg /usr/bin/Modules /usr/bin/lib /usr/bin/pybuilddir.txt \
         /usr/bin/python3.13._pth /usr/bin/python3._pth /usr/bin/pyvenv.cfg \
         /usr/lib/python313.zip /usr/pyvenv.cfg"
    );
    assert!(entries.contains(&"folder /usr/local/lib/python3.13/dist-packages".into()));
    assert!(warns(&sealed, "runs code from \"/usr/lib/python3/dist-packages\""));

    tree.write("/usr/pyvenv.cfg", "home = /usr/bin");
    assert_eq!(stale(&tree, &sealed), ["added /usr/pyvenv.cfg"]);
    let again = tree.seal(&["/usr/bin/python3"], &[]).unwrap();
    assert!(crate::tree::has(&again, "/usr/pyvenv.cfg"));
}

#[test]
fn glibc_brings_its_locales_unless_they_are_large() {
    let (tree, time) = (Tree::new(), "/usr/lib/locale/C.utf8/LC_TIME");
    let character_sets = "/usr/lib/gconv/gconv-modules.cache";
    tree.write(time, "");
    tree.write(character_sets, "");
    tree.library("/usr/lib/libc.so.6", "");
    tree.program("/usr/bin/app", "usr/lib/libc.so.6");
    tree.program("/usr/bin/bare", "");
    let bare = tree.seal(&["/usr/bin/bare"], &[]).unwrap();
    assert!(view(&bare, "/usr/lib/locale").is_empty() && !has(&bare, character_sets));

    let archive = fs::File::create(tree.at("/usr/lib/locale/locale-archive")).unwrap();
    let seal_with_size = |size, files| {
        archive.set_len(size).unwrap();
        let sealed = tree.seal(&["/usr/bin/app"], files).unwrap();
        let is_sealed = view(&sealed, "/usr/lib/locale").contains(&"folder /usr/lib/locale".into());
        assert_eq!(has(&sealed, time), is_sealed);
        assert!(has(&sealed, character_sets));
        (is_sealed, warns(&sealed, "can forge locales: it holds more than 16 MiB"))
    };
    assert_eq!(seal_with_size(16 << 20, &[]), (true, false));
    assert_eq!(seal_with_size((16 << 20) + 1, &[]), (false, true));
    assert_eq!(seal_with_size((16 << 20) + 1, &["/usr/lib/locale"]), (true, false));
}
