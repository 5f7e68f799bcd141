//! `postern install`, `uninstall` and `image`: from the configuration file to GRUB's menu.
//!
//! At every moment grub.cfg is whole, and so are the files that it names. New files get a folder of
//! their own, then grub.cfg is replaced in one step, and only then do the old files go.

mod boot_files;
pub(crate) mod durable;
pub mod image;
mod kernels;
mod menu;

pub use boot_files::{BootFiles, Linux};

use crate::root::Root;
use anyhow::{Context, Result, bail, ensure};
use boot_files::{Files, KERNEL};
use rustix::fs::{FlockOperation, flock};
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::Command;

/// Before Debian's own entries, so that a machine that is left alone does not boot with its NIC.
const SCRIPT: &str = "/etc/grub.d/09_postern";
const FOLDERS: &str = "/boot/postern";
const GRUB_CONFIG: &str = "/boot/grub/grub.cfg";
const UPDATE_GRUB: &str = "/usr/sbin/update-grub";

/// The system whose menu is changed.
pub struct System<'a> {
    root: &'a Path,
}

impl<'a> System<'a> {
    pub fn new(root: &'a Path) -> Self {
        Self { root }
    }

    /// Where one of its absolute paths is.
    pub fn at(&self, path: &str) -> PathBuf {
        self.root.join(path.trim_start_matches('/'))
    }

    /// The bundle that the menu names, if there is one.
    pub fn bundle(&self) -> Result<Option<PathBuf>> {
        let script = self.script()?.unwrap_or_default();
        let bundle = menu::folder_of(&script).map(|it| self.at(it).join(boot_files::BUNDLE));
        Ok(bundle.filter(|path| path.try_exists().unwrap_or(true)))
    }

    /// Says what [`Self::install`] would do.
    pub fn describe_install(&self, boot: &BootFiles, out: &mut impl Write) -> Result<()> {
        self.require_grub()?;
        let folder = folder_for(&boot.files);
        for (name, bytes) in &boot.files {
            writeln!(out, "would write {folder}/{name} ({} bytes)", bytes.len())?;
        }
        writeln!(out, "would write {SCRIPT}:")?;
        menu::script(boot, &folder).lines().try_for_each(|line| writeln!(out, "    {line}"))?;
        writeln!(out, "would run update-grub")?;
        let old = self.folders_but(&self.at(&folder))?;
        Ok(old.iter().try_for_each(|path| writeln!(out, "would remove {}", path.display()))?)
    }

    pub fn install(&self, boot: &BootFiles) -> Result<()> {
        let _lock = self.lock()?;
        self.replace(&boot.files, |folder| menu::script(boot, folder))
    }

    /// Gives the menu Debian's newest kernel and its initrd, and returns its release, unless the menu
    /// has them already. Nothing is sealed: all that is trusted stays as it was installed.
    pub fn update_kernel(&self, dry_run: bool) -> Result<Option<String>> {
        let _lock = self.lock()?;
        let root = Root::new(self.root)?;
        ensure!(
            !root.is_file(Path::new(boot_files::OWN_KERNEL)),
            "--kernel-only is for Debian's own kernel; with postern-linux, leave it out"
        );
        let script = self.script()?.context("Postern is not in GRUB's menu")?;
        let folder =
            menu::folder_of(&script).with_context(|| format!("{SCRIPT} names no folder"))?;
        let mut files = boot_files::read_back(&root, Path::new(folder), menu::has_bundle(&script))?;
        let kernel = kernels::newest(&root)?;
        if let Some(fault) = &kernel.fault {
            let image = fs::read(self.at(&kernel.image().to_string_lossy()));
            let consequence = match image.ok().as_ref() == files.get(KERNEL) {
                true => "It boots this very kernel, so mend that before you restart.",
                false => "It still boots the earlier kernel.",
            };
            bail!("{fault}.\nPostern's menu is as it was. {consequence}");
        }
        files.extend(boot_files::files_of(&root, &kernel)?);
        // After an interruption the script can be ahead of grub.cfg.
        if folder_for(&files) == folder && self.menu_names(&files)? {
            return Ok(None);
        }
        if !dry_run {
            self.replace(&files, |folder| menu::with_folder(&script, folder))?;
        }
        Ok(Some(kernel.release))
    }

    fn menu_names(&self, files: &Files) -> io::Result<bool> {
        let config = fs::read(self.at(GRUB_CONFIG))?;
        Ok(String::from_utf8_lossy(&config).contains(&boot_files::name(files)))
    }

    /// Puts `files` in place of the installed ones. `script` makes the script for their folder.
    fn replace(&self, files: &Files, script: impl FnOnce(&str) -> String) -> Result<()> {
        let name = folder_for(files);
        let folder = self.at(&name);
        durable::create_folder(&self.at(FOLDERS))?;
        let is_new = !folder.exists();
        let written =
            boot_files::write(files, &folder).and_then(|()| self.switch(Some(&script(&name))));
        // A failure can come after grub.cfg has changed.
        let is_unused = || self.menu_names(files).is_ok_and(|names| !names);
        if written.is_err() && is_new && is_unused() {
            durable::remove(&folder)?;
            // It stays if an earlier installation is in it.
            fs::remove_dir(self.at(FOLDERS)).ok();
        }
        written?;
        self.folders_but(&folder)?.iter().try_for_each(|old| durable::remove(old))
    }

    /// Whether an installation is there, or part of one.
    pub fn is_installed(&self) -> bool {
        self.at(SCRIPT).exists() || self.at(FOLDERS).exists()
    }

    /// Says what [`Self::uninstall`] would do.
    pub fn describe_uninstall(&self, out: &mut impl Write) -> Result<()> {
        Ok(writeln!(out, "would remove {SCRIPT}\nwould run update-grub\nwould remove {FOLDERS}")?)
    }

    pub fn uninstall(&self) -> Result<()> {
        let _lock = self.lock()?;
        self.switch(None)?;
        durable::remove(&self.at(FOLDERS))
    }

    fn require_grub(&self) -> Result<()> {
        for path in [GRUB_CONFIG, UPDATE_GRUB].map(|path| self.at(path)) {
            ensure!(
                path.is_file(),
                "there is no {path:?}: Postern needs a system that boots by GRUB"
            );
        }
        Ok(())
    }

    fn lock(&self) -> Result<File> {
        self.require_grub()?;
        let scripts = self.at(SCRIPT).with_file_name("");
        let folder = File::open(&scripts).with_context(|| format!("cannot open {scripts:?}"))?;
        flock(&folder, FlockOperation::NonBlockingLockExclusive)
            .context("another `postern install` or `uninstall` is running")?;
        Ok(folder)
    }

    fn script(&self) -> Result<Option<String>> {
        match fs::read_to_string(self.at(SCRIPT)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            script => script.map(Some).with_context(|| format!("cannot read {SCRIPT}")),
        }
    }

    fn set_script(&self, script: Option<&str>) -> Result<()> {
        let path = self.at(SCRIPT);
        match script {
            Some(script) => durable::write(&path, script.as_bytes(), 0o755),
            None => {
                durable::remove(&durable::draft_of(&path)).and_then(|()| durable::remove(&path))
            }
        }
    }

    /// Makes the menu follow `script`, or leaves both as they were.
    fn switch(&self, script: Option<&str>) -> Result<()> {
        let earlier = self.script()?;
        self.set_script(script)?;
        self.update_grub().or_else(|error| self.set_script(earlier.as_deref()).and(Err(error)))
    }

    /// Left to itself, Debian's update-grub truncates grub.cfg and then fills it.
    fn update_grub(&self) -> Result<()> {
        let config = self.at(GRUB_CONFIG);
        let draft = durable::draft_of(&config);
        let mut command = Command::new(UPDATE_GRUB);
        if self.root.canonicalize()? != Path::new("/") {
            command = Command::new("chroot");
            command.arg(self.root).arg(UPDATE_GRUB);
        }
        command.arg("-o").arg(durable::draft_of(Path::new(GRUB_CONFIG))).stdout(io::stderr());
        let status = command
            .status()
            .with_context(|| format!("cannot start {:?}", command.get_program()))?;
        if !status.success() {
            durable::remove(&draft)?;
            bail!("update-grub failed ({status}); the menu is as it was");
        }
        // FAT has no permissions to keep.
        fs::set_permissions(&draft, config.metadata()?.permissions()).ok();
        durable::publish(&draft, &config)
    }

    fn folders_but(&self, kept: &Path) -> Result<Vec<PathBuf>> {
        let folders = self.at(FOLDERS);
        if !folders.exists() {
            return Ok(Vec::new());
        }
        let entries = folders.read_dir().with_context(|| format!("cannot read {folders:?}"))?;
        let paths = entries.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
        Ok(paths.into_iter().filter(|path| path != kept).collect())
    }
}

fn folder_for(files: &Files) -> String {
    format!("{FOLDERS}/{}", boot_files::name(files))
}
