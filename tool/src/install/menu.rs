//! The two entries of GRUB's menu, for /etc/grub.d and for a boot image.
//!
//! A user's word is quoted for GRUB, and once more for the shell if it passes through one. It holds
//! no line break, so it cannot end a here-document.

use super::boot_files::{BUNDLE, BootFiles, COMM_INITRD, COMM_KERNEL, HYPERVISOR, INITRD, KERNEL};
use crate::secure_boot::BOOT_ARGUMENT;

const SCRIPT: &str = include_str!("../../../grub/09_postern");
const IMAGE_PRELUDE: &str = include_str!("../../../grub/image.cfg");
const SIGNED_ENDING: &str = include_str!("../../../grub/signed.cfg");
const FOLDER_LINE: &str = "folder=";
const ALONE_TITLE: &str = "Linux alone, with all cores and the NIC: only with the cable unplugged";
/// systemd loads the modules when it finds this, and so only under Postern.
const LOAD_MODULES: &str = "modules_load=postern_client";

/// Pieces of GRUB script that differ between the two uses.
struct Place<'a> {
    /// Lines that make the files' device GRUB's root.
    prepare: &'a str,
    /// The files' folder there.
    files: &'a str,
    /// The first arguments of the user's Linux.
    linux: &'a str,
    quote: fn(&str) -> String,
}

/// The script for /etc/grub.d. `folder` needs no quoting.
pub fn script(boot: &BootFiles, folder: &str) -> String {
    let quote =
        |word: &str| quote(word).replace('\\', r"\\").replace('$', r"\$").replace('`', r"\`");
    let place = Place { prepare: "$prepare\n", files: "$files", linux: "$linux", quote };
    SCRIPT.replace("@FOLDER@", folder).replace("@ENTRIES@\n", &entries(boot, &place))
}

/// The folder that a [`script`] names.
pub fn folder_of(script: &str) -> Option<&str> {
    script.lines().find_map(|line| line.strip_prefix(FOLDER_LINE))
}

/// The same [`script`], for the files in another folder.
pub fn with_folder(script: &str, folder: &str) -> String {
    let old = format!("\n{FOLDER_LINE}{}\n", folder_of(script).unwrap_or_default());
    script.replacen(&old, &format!("\n{FOLDER_LINE}{folder}\n"), 1)
}

/// Whether a [`script`] loads a bundle.
pub fn has_bundle(script: &str) -> bool {
    script.lines().any(|line| line.ends_with(&format!("$files/{BUNDLE} bundle")))
}

/// The grub.cfg of an image that has the files in `folder`.
pub fn image_config(boot: &BootFiles, folder: &str, linux: &[String]) -> String {
    let linux = Vec::from_iter(linux.iter().map(|word| quote(word))).join(" ");
    IMAGE_PRELUDE.to_owned()
        + &entries(boot, &Place { prepare: "", files: folder, linux: &linux, quote })
}

/// The whole script of a signed image that has the files in `folder`. It has no entries.
pub fn signed_script(boot: &BootFiles, folder: &str, linux: &[String]) -> String {
    let linux = Vec::from_iter(linux.iter().map(|word| quote(word))).join(" ");
    // GRUB sets this variable under Secure Boot.
    let linux = format!("{BOOT_ARGUMENT}${{lockdown}} {linux}");
    let load = load_postern(boot, &Place { prepare: "", files: folder, linux: &linux, quote });
    let lines = load.lines().chain(SIGNED_ENDING.lines().filter(|it| !it.starts_with('#')));
    lines.fold(String::new(), |script, line| script + line.trim_start() + "\n")
}

fn quote(word: &str) -> String {
    format!("'{}'", word.replace('\'', r"'\''"))
}

impl Place<'_> {
    /// Each word quoted, after a space.
    fn words(&self, all: &[String]) -> String {
        all.iter().fold(String::new(), |line, it| line + " " + &(self.quote)(it))
    }
}

/// The lines that load the hypervisor and its modules.
fn load_postern(boot: &BootFiles, place: &Place) -> String {
    let (options, comm) = (place.words(&boot.options), place.words(&boot.comm_arguments));
    let linux = place.linux.to_string() + &place.words(&boot.linux_arguments);
    let files = place.files;
    let module = format!("module2 --nounzip {files}");
    let bundle = boot.has_bundle().then(|| format!("\t{module}/{BUNDLE} bundle\n"));
    let bundle = bundle.unwrap_or_default();
    format!(
        "\tmultiboot2 {files}/{HYPERVISOR}{options}\n\
         \t{module}/{KERNEL} kernel\n\
         \t{module}/{INITRD} compute-initrd {linux} {LOAD_MODULES}\n\
         \t{module}/{COMM_KERNEL} comm-kernel\n\
         \t{module}/{COMM_INITRD} comm-initrd quiet{comm}\n\
         {bundle}"
    )
}

fn entries(boot: &BootFiles, place: &Place) -> String {
    let Place { prepare, files, linux, .. } = place;
    let linux = linux.to_string() + &place.words(&boot.linux_arguments);
    let load = load_postern(boot, place);
    format!(
        "menuentry 'Postern' --class gnu-linux --id postern {{\n\
         {prepare}\
         \tinsmod all_video\n\
         {load}\
         }}\n\
         menuentry '{ALONE_TITLE}' --class gnu-linux --id postern-alone {{\n\
         {prepare}\
         \tinsmod all_video\n\
         \tlinux {files}/{KERNEL} {linux}\n\
         \tinitrd {files}/{INITRD}\n\
         }}\n"
    )
}
