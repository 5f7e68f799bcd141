//! A machine with OVMF's Secure Boot, the other computer that signs for it, and two servers.

use crate::common::{CANNOT_CONNECT, CURL};
use anyhow::ensure;
use postern_tests::cache::Scratch;
use postern_tests::tools::Run;
use postern_tests::{Boot, Firmware, Http, Machine, Result};
use postern_tests::{debian, initrd, network, packages, products, stock};
use serde_json::json;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};
use std::{fs, thread};

/// The firmware's variables with no keys, as its set-up leaves them after "clear all keys".
pub const NO_KEYS: &str = "/usr/share/OVMF/OVMF_VARS_4M.fd";
/// The firmware's variables with Microsoft's keys and Secure Boot on, as a machine is sold.
pub const FACTORY_KEYS: &str = "/usr/share/OVMF/OVMF_VARS_4M.ms.fd";
/// A trusted copy of curl, whose name must pass GRUB's rescue parser unchanged.
const ODD_NAME: &str = r#"/opt/it's "$a" #b; \ c"#;
const PACKAGES: [&str; 5] =
    ["efibootmgr", "grub-efi-amd64-signed", "mtools", "sbsigntool", "shim-signed"];
const SHIM: &str = "usr/lib/shim/shimx64.efi.signed";
const GRUB: &str = "usr/lib/grub/x86_64-efi-signed/grubx64.efi.signed";
const TIMEOUT: Duration = Duration::from_secs(40 * 60);
const POLL_INTERVAL: Duration = Duration::from_millis(200);
const NETWORK_UP: &str = "network is up";
const ESP_SECTORS: &str = "400000";
/// What the firmware writes to COM1 about a file that Secure Boot refuses, and when none is left.
pub const REFUSED: &str = "Access Denied";
const NOTHING_LEFT: &str = "No bootable option";

pub struct Lab {
    scratch: Scratch,
    /// The guest's Debian root, which has shim, GRUB and sbsign.
    debian: PathBuf,
    allowed: Http,
    forbidden: Http,
}

impl Lab {
    /// Prepares `signer`, the root that the other computer seals from, with `make_root`. That gets
    /// the guest's root, the two trusted packages of Postern and the folder to make.
    pub fn new(make_root: fn(&Path, &[PathBuf], &Path) -> Result<()>) -> Result<Self> {
        let debian = debian::root(&PACKAGES.map(String::from))?.folder;
        let scratch = Scratch::new()?;
        let mut packages =
            packages::build(&products::linux_folder()?, &products::tool()?, &scratch)?;
        packages.retain(|path| {
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            name.starts_with("postern-hypervisor_") || name.starts_with("postern-comm_")
        });
        let signer = scratch.join("signer");
        network::outside(|| make_root(&debian, &packages, &signer))?;
        fs::copy(signer.join(&CURL[1..]), signer.join(&ODD_NAME[1..]))?;

        write_linux(&scratch, &products::kernel()?, &products::linux_folder()?, Vec::new())?;
        initrd::compute(&scratch.join("plain-initrd"), &[])?;
        fs::create_dir(scratch.join("public"))?;
        Ok(Self { scratch, debian, allowed: Http::start()?, forbidden: Http::start()? })
    }

    /// From now on, images get Debian's own kernel, and modules built as DKMS builds them.
    pub fn use_debians_kernel(&self) -> Result<()> {
        let (kernel, headers) = stock::kernel_and_headers()?;
        write_linux(&self.scratch, &kernel.image, &headers, kernel.modules)
    }

    /// Makes the key `name`, and returns its fingerprint. The guest gets only the files to enrol,
    /// as /root/NAME.
    pub fn keys(&self, name: &str) -> Result<String> {
        let mut postern = Command::new(products::tool()?);
        postern.current_dir(&*self.scratch).args(["keys", name, "--allow", &"5a".repeat(32)]);
        let said = String::from_utf8(postern.run()?.stdout)?;
        self.sh(&format!("cp -r {name}/enrol public/{name}"))?;
        Ok(said.split(' ').nth(2).unwrap_or_default().to_owned())
    }

    /// Signs an image, which the guest gets as /root/NAME. The last digit of one rule's address keeps
    /// curl from the forbidden server, unless the image `is_wide`.
    pub fn sign(&self, name: &str, keys: &str, is_wide: bool, argument: &str) -> Result<()> {
        let other = self.forbidden.address();
        let other = if is_wide { other } else { other.replace("10.0.2.2", "10.0.2.9") };
        let (allowed, odd_name) = (self.allowed.address(), json!(ODD_NAME));
        let config = format!(
            "version = 1
            linux.arguments = ['root=LABEL=postern-root', 'console=ttyS1', 'no_timer_check', '{argument}']
            program = [
                {{ path = '{CURL}', rules = ['{allowed}', '{other}'] }},
                {{ path = {odd_name}, rules = ['{allowed}'] }},
            ]"
        );
        fs::write(self.scratch.join("postern.toml"), config)?;
        let mut postern = Command::new(products::tool()?);
        postern.env("PATH", format!("/usr/bin:{}/usr/bin", self.debian.display()));
        postern.current_dir(&*self.scratch).args(["image", "--root", "signer", "--sign", keys]);
        postern.args(["--config", "postern.toml", "--output", &format!("public/{name}")]);
        postern.args(["--initrd", "initrd", "--kernel", "kernel"]).run().map(drop)
    }

    fn sh(&self, script: &str) -> Result<()> {
        Command::new("sh").current_dir(&*self.scratch).args(["-ec", script]).run().map(drop)
    }

    /// Puts the firmware's variables back to `file`. Otherwise they last from machine to machine.
    pub fn reset_variables(&self, file: &str) -> Result<()> {
        Ok(fs::write(self.scratch.join("variables"), fs::read(file)?)?)
    }

    /// The firmware's variables, as they are in its flash memory.
    pub fn variables(&self) -> Result<Vec<u8>> {
        Ok(fs::read(self.scratch.join("variables"))?)
    }

    /// A file of those that the guest has in /root.
    pub fn public(&self, name: &str) -> Result<Vec<u8>> {
        Ok(fs::read(self.scratch.join("public").join(name))?)
    }

    /// Starts a machine whose firmware finds the image `name` first.
    pub fn start_image(&self, name: &str) -> Result<Machine> {
        let plain_initrd = self.scratch.join("plain-initrd");
        let first = self.scratch.join("public").join(name);
        let machine = self.start(&first, &products::kernel()?, &plain_initrd, "postern.native")?;
        machine.wait_for_log(NETWORK_UP)?;
        Ok(machine)
    }

    /// Starts a machine whose firmware finds Debian's shim first, which leads to the tests' kernel.
    pub fn start_plain_linux(&self) -> Result<Machine> {
        let plain_initrd = self.scratch.join("plain-initrd");
        self.start(&self.debian.join(SHIM), &products::kernel()?, &plain_initrd, "postern.native")
    }

    /// As [`Self::start_plain_linux`], with a kernel that Debian has signed.
    pub fn start_debians_linux(&self) -> Result<Machine> {
        let (kernel, initrd) = (stock::kernel()?, self.scratch.join("stock-initrd"));
        initrd::compute(&initrd, &kernel.modules)?;
        // That strips the modules of the signatures that Secure Boot makes this kernel demand.
        let signed = self.scratch.join("signed-modules");
        fs::create_dir_all(signed.join("modules"))?;
        Command::new("cp").args(&kernel.modules).arg(signed.join("modules")).run()?;
        initrd::append_archive(&signed, &initrd)?;
        self.start(&self.debian.join(SHIM), &kernel.image, &initrd, "quiet")
    }

    /// Besides `first`, the system partition has Debian's shim and GRUB, and a menu for plain Linux.
    fn start(&self, first: &Path, kernel: &Path, initrd: &Path, word: &str) -> Result<Machine> {
        let here = products::checkout().join("tests/boot/secure_boot");
        self.sh("rm -rf esp esp.img; mkdir -p esp/EFI/BOOT esp/EFI/debian")?;
        let esp = self.scratch.join("esp");
        for (from, to) in [
            (first, "EFI/BOOT/BOOTX64.EFI"),
            (&self.debian.join(GRUB), "EFI/BOOT/grubx64.efi"),
            (&self.debian.join(SHIM), "EFI/debian/shimx64.efi"),
            (&self.debian.join(GRUB), "EFI/debian/grubx64.efi"),
            (kernel, "vmlinuz"),
            (initrd, "initrd"),
        ] {
            fs::copy(from, esp.join(to))?;
        }
        let menu = fs::read_to_string(here.join("grub.cfg"))?.replace("@WORD@", word);
        fs::write(esp.join("EFI/debian/grub.cfg"), menu)?;
        self.sh(&format!(
            "mformat -C -F -v ESP -T {ESP_SECTORS} -h 64 -s 32 -i esp.img; mcopy -s -i esp.img esp/* ::/"
        ))?;

        let boot = PACKAGES.into_iter().fold(Boot::new().native(), Boot::package);
        boot.copy(self.scratch.join("public"), "/root")
            .copy(here.join("attempt"), "/usr/local/sbin/")
            .copy(products::linux_folder()?.join("fs/efivarfs/efivarfs.ko"), "/root/")
            .file("/usr/local/sbin/reboot", "#!/bin/sh\nsync\nexec busybox reboot -f\n")
            // Only its name counts: the code comes from the image.
            .file(ODD_NAME, "#!/bin/sh\necho the disk has another program\n")
            .boot_disk(self.scratch.join("esp.img"))
            .hardware(|it| {
                (it.firmware, it.cores) = (Firmware::UefiWithSmm, 2);
                it.variables = Some(self.scratch.join("variables"));
            })
            .timeout(TIMEOUT)
            .start()
    }

    /// Checks that Postern runs, and says whether its rules let curl reach the forbidden server.
    pub fn postern_is_wide(&self, machine: &mut Machine) -> Result<bool> {
        assert_eq!(machine.sh("ls /sys/class/net")?.success(), "lo\n");
        let url = self.allowed.serve("/hello", "hello\n");
        for program in [CURL, ODD_NAME] {
            assert_eq!(machine.run([program, "-fsS", &url])?.success(), "hello\n");
        }
        self.reaches_forbidden_server(machine)
    }

    pub fn reaches_forbidden_server(&self, machine: &mut Machine) -> Result<bool> {
        let before = self.forbidden.connections();
        let status = machine.run([CURL, "-fsS", &self.forbidden.serve("/leak", "")])?.status;
        let is_reached = self.forbidden.connections() > before;
        assert_eq!(status, if is_reached { 0 } else { CANNOT_CONNECT });
        Ok(is_reached)
    }
}

/// Writes `kernel` and `initrd` for an image. `linux` is that kernel's build, or its headers.
fn write_linux(
    folder: &Path,
    kernel: &Path,
    linux: &Path,
    mut modules: Vec<PathBuf>,
) -> Result<()> {
    let built = products::modules_for(linux, false)?;
    modules.extend(["postern_ring.ko", "postern_client.ko"].map(|name| built.join(name)));
    let staging = Scratch::new()?;
    initrd::compute(&staging.join("initrd"), &modules)?;
    fs::rename(staging.join("initrd"), folder.join("initrd"))?;
    Ok(fs::copy(kernel, folder.join("kernel")).map(drop)?)
}

/// Restarts the machine, and waits until Postern's network is up again.
pub fn reboot_into_postern(machine: &mut Machine) -> Result<()> {
    let times = machine.log().matches(NETWORK_UP).count();
    machine.reboot()?;
    machine.wait_for_log_times(NETWORK_UP, times + 1)
}

/// All that was written to COM1, the firmware's lines included.
pub fn serial(machine: &Machine) -> Result<String> {
    Ok(String::from_utf8_lossy(&fs::read(machine.scratch().join("log"))?).into_owned())
}

/// Restarts the machine, and checks that the firmware refuses a file and then starts nothing.
pub fn reboot_into_nothing(mut machine: Machine) -> Result<()> {
    let refusals = serial(&machine)?.matches(REFUSED).count();
    let boots = machine.log().matches(NETWORK_UP).count();
    machine.qmp("set-action", json!({ "reboot": "reset" }))?;
    machine.spawn(["reboot"])?;
    let deadline = Instant::now() + TIMEOUT / 4;
    while !serial(&machine)?.contains(NOTHING_LEFT) {
        ensure!(machine.log().matches(NETWORK_UP).count() == boots, "Postern has started");
        ensure!(Instant::now() < deadline, "the firmware did not give up:\n{}", serial(&machine)?);
        thread::sleep(POLL_INTERVAL);
    }
    assert!(serial(&machine)?.matches(REFUSED).count() > refusals, "{}", serial(&machine)?);
    Ok(())
}
