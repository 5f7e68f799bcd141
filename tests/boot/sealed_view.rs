//! G8: root swaps links and plants files, and trusted programs go on seeing the bundle.
//!
//! The control is each time the same file, run untrusted through the dynamic loader.

use crate::common::{assert_has, assert_lacks};
use crate::hostile::{TRACER, compile};
use crate::programs::PACKAGES;
use postern_tests::products::checkout;
use postern_tests::{Boot, Machine, Result};
use std::fs;
use std::os::unix::fs::symlink;

const LOADER: &str = "/lib64/ld-linux-x86-64.so.2";
const PYTHON: &str = "/usr/bin/python3";
const SSH: &str = "/usr/bin/ssh";

/// No `open` list helps here: the view alone must hold.
const MANIFEST: &str = r#"version = 1
    seal = ["/etc/app", "/etc/ssh"]

    [[program]]
    path = "/usr/bin/python3"
    arguments = ["-I", "/srv/view.py"]
    environment = {}
    seal = ["/usr/lib/python3.13", "/srv/view.py"]"#;

/// A library in the outbox that says `planted` as Python starts.
const PLANT_LIBRARY: &str = "mkdir -p /srv/outbox/bin /srv/outbox/lib/python3.13/encodings
    cd /srv/outbox; touch bin/python3 lib/python3.13/os.py
    echo 'import posix; posix.write(1, b\"planted\"); posix._exit(0)' >lib/python3.13/encodings/__init__.py";

/// Ways to have Python take that library for its own, each with the command that undoes it.
const MISLEAD_PYTHON: [(&str, &str); 5] = [
    ("ln -sf /srv/outbox/bin/python3 /usr/bin/python3", "ln -sf python3.13 /usr/bin/python3"),
    ("echo 'home = /srv/outbox/bin' >/usr/pyvenv.cfg", "rm /usr/pyvenv.cfg"),
    ("echo /srv/outbox/lib/python3.13 >/usr/bin/python3._pth", "rm /usr/bin/python3._pth"),
    ("ln -s /srv/outbox/lib /usr/bin/lib", "rm /usr/bin/lib"),
    ("ln -s /srv/outbox/lib/python3.13 /usr/lib/python313.zip", "rm /usr/lib/python313.zip"),
];

const CHANGE_FILES: &str = "cd /etc/app; echo forged >/tmp/forged; echo forged >planted
    ln -sf /tmp/forged config; rm link; echo forged >link; rm -r more; ln -s /tmp more
    echo forged >/opt/gone; rm -r /opt/far; ln -s /tmp /opt/far
    cp -r /usr/lib/locale/C.utf8 /usr/lib/locale/forged";

fn boot(folder: &std::path::Path) -> Result<Boot> {
    fs::create_dir(folder.join("more"))?;
    fs::write(folder.join("config"), "sealed")?;
    fs::write(folder.join("more/extra"), "sealed too")?;
    symlink("../../opt/far/file", folder.join("link"))?;
    symlink("/opt/gone", folder.join("broken"))?;
    let boot = PACKAGES.into_iter().fold(Boot::new(), Boot::package).copy(folder, "/etc/app");
    let boot = boot.file("/opt/far/file", "sealed afar").file(TRACER, compile("tracer", &[])?);
    let boot = boot.file("/etc/ssh/ssh_config.d/site.conf", "HostName sealed.test\n");
    let boot = boot.copy(checkout().join("tests/guest/view.py"), "/srv/view.py");
    Ok(boot.manifest(MANIFEST).trust(PYTHON).trust(SSH))
}

/// What the trusted and the untrusted Python print.
fn both_pythons(machine: &mut Machine) -> Result<[String; 2]> {
    let mut run =
        |start: &str| machine.sh(&format!("cd /etc/app; {start} {PYTHON}.13 -I /srv/view.py"));
    Ok([run("")?.success(), run(&format!("{LOADER} --argv0 {PYTHON}"))?.success()])
}

fn check_python(machine: &mut Machine) -> Result<()> {
    let [sealed, plain] = both_pythons(machine)?;
    assert_eq!(sealed, plain);
    assert_has(&sealed, "from there: sealed afar\n");
    assert_has(&sealed, "after its close: EBADF\nnumbers: [3, 4, 4, 4, 4, 4, 3]\n");
    assert_has(&sealed, "\nlocale: True\n");
    assert_has(&sealed, "unsealed in an ancestor: True\n");

    machine.sh(PLANT_LIBRARY)?.success();
    for (attack, undo) in MISLEAD_PYTHON {
        machine.sh(attack)?.success();
        assert_eq!(both_pythons(machine)?, [&sealed, "planted"], "{attack}");
        machine.sh(undo)?.success();
    }

    machine.sh(CHANGE_FILES)?.success();
    let [trusted, plain] = both_pythons(machine)?;
    assert_eq!(trusted, sealed);
    for forged in [
        "relative: forged",
        "broken contents: forged",
        "planted: True",
        "made-up locale: True",
        "ancestor: l",
        "working folder: /tmp",
    ] {
        assert_has(&plain, forged);
    }
    Ok(())
}

fn check_ssh(machine: &mut Machine) -> Result<()> {
    let mut host = |script: &str, start: &str| -> Result<String> {
        let settings = machine.sh(&format!("set -e; {script}; {start} {SSH} -G peer"))?.success();
        Ok(settings.lines().find_map(|it| it.strip_prefix("hostname ")).unwrap_or_default().into())
    };
    for (script, plain) in [
        ("true", "sealed.test"),
        ("echo HostName planted.test >/etc/ssh/ssh_config.d/0.conf", "planted.test"),
        ("mv /etc/ssh /etc/moved", "peer"),
    ] {
        assert_eq!([host(script, "")?, host("true", LOADER)?], ["sealed.test", plain], "{script}");
    }
    // As the last control shows, ssh does without a configuration that it cannot open.
    assert_eq!(host("true", &format!("{TRACER} deny_sealed -24"))?, "sealed.test");
    Ok(())
}

#[test]
fn root_changes_nothing_that_python_and_ssh_see_of_what_is_sealed() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let mut machine = boot(folder.path())?.start()?;
    check_python(&mut machine)?;
    check_ssh(&mut machine)?;
    assert_has(&machine.log(), &format!("{PYTHON} starts as a trusted process"));
    assert_lacks(&machine.log(), "which is not supported");
    Ok(())
}
