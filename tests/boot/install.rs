//! A Debian workstation's way from the packages to Postern and back, through its own GRUB.

use crate::common::{AWAIT, CANNOT_CONNECT, CURL, assert_has, assert_lacks};
use anyhow::Context;
use postern_tests::cache::Scratch;
use postern_tests::tools::Run;
use postern_tests::{Boot, Firmware, Http, Machine, Result, packages, products, workstation};
use serde_json::{Value, json};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;
use std::{env, fs};

const TIMEOUT: Duration = Duration::from_secs(30 * 60);
const GRUB_STATE: &str =
    "cat /boot/grub/grub.cfg; ls -A /boot /etc/grub.d; stat -c %a /boot/grub/grub.cfg";

#[test]
#[ignore = "takes minutes: scripts/test boot --ignored install::"]
fn a_workstation_installs_boots_and_uninstalls() -> Result<()> {
    let scratch = Scratch::new()?;
    let disk = workstation::disk(&packages(&scratch)?, &scratch)?;
    let server = Http::start()?;
    let url = server.serve("/hello", "hello\n");
    let boot = Boot::new().hardware(|it| it.firmware = Firmware::Uefi).timeout(TIMEOUT);
    let mut machine = boot.start_disk(&disk)?;

    eprintln!("on Debian's kernel");
    for (name, file) in [("config", "/boot/config-$(uname -r)"), ("modules", "/proc/modules")] {
        let copy = products::checkout().join("target/workstation").with_extension(name);
        fs::write(copy, machine.sh(&format!("udevadm settle; cat {file}"))?.success())?;
    }
    let before = machine.sh(&format!("update-grub; {GRUB_STATE}"))?.success();
    let check = machine.run(["postern", "check"])?.success();
    eprintln!("{check}");
    assert_has(&check, "ok      the boot plan: ");
    let config =
        format!("version = 1\n[[program]]\npath = '{CURL}'\nrules = ['{}']", server.address());
    let install = r#"echo "$0" >/etc/postern/postern.toml; postern install"#;
    machine.run(["sh", "-ec", install, &config])?.success();
    assert_has(&machine.sh(GRUB_STATE)?.success(), "cable unplugged");

    machine.reboot()?;
    eprintln!("under Postern");
    machine.wait_for_log("network is up")?;
    shows_a_login_prompt(&mut machine)?;
    let complaints = machine.sh("udevadm settle; dmesg --level=warn+")?.success();
    eprintln!("{complaints}");
    assert_lacks(&complaints, "Call Trace");
    assert_eq!(machine.sh("nproc; ls /sys/class/net")?.success(), "1\nlo\n");
    assert_eq!(machine.run([CURL, "-fsS", &url])?.success(), "hello\n");
    let copy = machine.sh(&format!("cp {CURL} /root/copy; /root/copy -fsS {url}"))?;
    assert_eq!(copy.status, CANNOT_CONNECT);
    assert_eq!(server.requests().len(), 1);
    let status: Value = serde_json::from_str(&machine.sh("postern status --json")?.success())?;
    assert_eq!(status["programs"], json!([{ "path": CURL, "rules": [server.address()] }]));
    assert!(status["bytes_sent"].as_u64() > Some(0) && status["bytes_received"].as_u64() > Some(0));
    assert_eq!(status["stale"], json!([]));
    let changed = machine.sh(&format!("echo >>{CURL}; postern status; postern log"))?.success();
    eprintln!("{changed}");
    assert_has(&changed, "modified \"/");
    assert_has(
        &machine.sh("apt-get -y remove iproute2")?.success(),
        "differ from their sealed copies",
    );

    machine.run(["grub-reboot", "postern-alone"])?.success();
    machine.reboot()?;
    eprintln!("on Linux alone");
    let alone = machine.sh("nproc; cat /proc/cmdline /proc/modules")?.success();
    assert!(alone.starts_with("2\nBOOT_IMAGE=/boot/postern/"), "{alone}");
    assert_lacks(&alone, "postern_ring");
    assert_eq!(machine.sh(&format!("{AWAIT}; await /root/copy -fs {url}"))?.success(), "hello\n");
    machine.run(["postern", "uninstall"])?.success();
    assert_eq!(machine.sh(GRUB_STATE)?.success(), before);
    machine.sh("dpkg --purge postern postern-linux postern-comm postern-hypervisor")?.success();
    Ok(())
}

#[test]
#[ignore = "takes minutes: scripts/test boot --ignored install::"]
fn an_image_boots_with_a_users_text_unchanged() -> Result<()> {
    const PROGRAM: &str = r#"/opt/it's "$a" `b`; } \ c"#;
    let scratch = Scratch::new()?;
    let disk = workstation::disk(&packages(&scratch)?, &scratch)?;
    let [root, config, image] = ["root", "postern.toml", "postern.iso"].map(|it| scratch.join(it));
    fs::copy(root.join(&CURL[1..]), root.join(&PROGRAM[1..]))?;
    let text = format!(
        "version = 1
        linux.arguments = ['root=LABEL=root', 'console=ttyS1', 'no_timer_check', 'quiet']
        network = {{ ip = ['10.0.2.77/24'], gateway = ['10.0.2.2'] }}
        program = [{{ path = {}, rules = ['any:any'] }}]",
        json!(PROGRAM)
    );
    fs::write(&config, text)?;
    let mut postern = Command::new(products::tool()?);
    postern.args(["image", "--root"]).arg(root).arg("--config").arg(config);
    postern.arg("--output").arg(&image).run()?;

    let server = Http::start()?;
    let url = server.serve("/hello", "hello\n");
    for firmware in [Firmware::Uefi, Firmware::Bios] {
        let boot = Boot::new().timeout(TIMEOUT).hardware(|it| {
            it.firmware = firmware;
            let drive = format!("if=none,id=system,format=raw,snapshot=on,file={}", disk.display());
            it.arguments = vec!["-drive".into(), drive];
            it.devices.push("ide-hd,bus=ide.3,drive=system".into());
        });
        let mut machine = boot.start_disk(&image)?;
        machine.wait_for_log("network is up: 10.0.2.77")?;
        // Only its name counts: the code comes from the image.
        machine.run(["cp", "/usr/bin/false", PROGRAM])?.success();
        assert_eq!(machine.run([PROGRAM, "-fsS", &url])?.success(), "hello\n");
    }
    Ok(())
}

/// Those in the folder `POSTERN_PACKAGES`, or else new ones with the tests' kernel.
fn packages(scratch: &Path) -> Result<Vec<PathBuf>> {
    let Some(folder) = env::var_os("POSTERN_PACKAGES") else {
        return packages::build(&products::linux_folder()?, &products::tool()?, scratch);
    };
    let folder = products::checkout().join(folder);
    let files = folder.read_dir().with_context(|| format!("cannot read {}", folder.display()))?;
    files.map(|file| Ok(file?.path())).collect()
}

/// The first terminal has the prompt, and the emulated screen shows what is typed at it.
/// target/login.png is left for a person to look at.
fn shows_a_login_prompt(machine: &mut Machine) -> Result<()> {
    let shows = |machine: &mut Machine, text: &str| -> Result<usize> {
        // Linux draws a moment later.
        machine.sh(&format!("{AWAIT}; await grep -q '{text}' /dev/vcs1; sleep 1"))?.success();
        let file = machine.scratch().join("screen.ppm");
        machine.qmp("screendump", json!({ "filename": file }))?;
        Ok(fs::read(file)?.iter().filter(|byte| **byte != 0).count())
    };
    // Without its blinking cursor, the screen changes only with its text.
    machine.sh("echo 0 >/sys/class/graphics/fbcon/cursor_blink")?.success();
    let lit = shows(machine, "workstation login:")?;
    let file = products::checkout().join("target/login.png");
    machine.qmp("screendump", json!({ "filename": file, "format": "png" }))?;
    type_keys(machine, "root")?;
    assert!(shows(machine, "login: root")? > lit, "the screen does not show the terminal");
    Ok(())
}

/// Types small letters and line ends on the emulated keyboard.
pub fn type_keys(machine: &mut Machine, text: &str) -> Result<()> {
    for letter in text.chars() {
        let key = if letter == '\n' { "ret".into() } else { letter.to_string() };
        machine.qmp("send-key", json!({ "keys": [{ "type": "qcode", "data": key }] }))?;
    }
    Ok(())
}
