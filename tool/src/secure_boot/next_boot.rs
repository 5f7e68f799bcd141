//! Whether a hostile kernel could choose what the machine boots next, by what Linux shows of the
//! firmware. Under Postern that is the compute kernel's word.

use super::lists::{self, DB, Entry, KEK, PK, SECURE_BOOT, Variable};
use super::{BOOT_ARGUMENT, certificate, keys};
use crate::check::{bytes, is_under_postern, text};
use crate::root::Root;
use serde::Serialize;
use std::fmt;
use std::path::Path;

const EFI: &str = "/sys/firmware/efi";
/// In efivarfs, a variable's attributes come before its value.
const ATTRIBUTES_SIZE: usize = 4;
/// The authorities that sign Debian's shim.
const SHIM_SIGNERS: [&str; 2] = ["Microsoft Corporation UEFI CA 2011", "Microsoft UEFI CA 2023"];
const REMEDY: &str = "Unless the machine boots from a read-only medium, a hostile kernel can edit \
    /boot and have the network after a restart. `postern keys` and `postern image --sign` prevent that.";

/// The verdict on the next boot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    /// As `Signed`, and the firmware shows that it trusts only keys from `postern keys`.
    Protected,
    /// This boot came from a signed image under Secure Boot, but the firmware's keys are hidden.
    Signed,
    /// The firmware would start something that the user has not signed.
    Unprotected,
    /// The system does not show its firmware.
    Unknown,
}

/// What is known of the next boot.
#[derive(Clone, Debug, Serialize)]
pub struct NextBoot {
    /// The verdict.
    pub state: State,
    /// Whether Secure Boot is known to be on.
    pub secure_boot: bool,
    /// Whether the firmware trusts only keys from `postern keys`, if its keys can be read.
    pub own_keys: Option<bool>,
    /// Whether Secure Boot would let Debian's shim start, if the firmware's keys can be read.
    pub boots_shim: Option<bool>,
    /// The verdict and its reasons, in sentences.
    pub text: String,
}

/// What PK, KEK and db hold.
#[derive(Default)]
struct Trust {
    /// The fingerprints of the keys from `postern keys` in db.
    own: Vec<String>,
    /// The number of files that db allows by digest.
    files: usize,
    /// Each entry of anyone else, with its variable.
    others: Vec<String>,
    boots_shim: bool,
}

fn value(root: &Root, variable: Variable) -> Option<Vec<u8>> {
    Some(bytes(root, format!("{EFI}/efivars/{variable}"))?.get(ATTRIBUTES_SIZE..)?.to_vec())
}

impl Trust {
    /// PK and KEK count too: their holders have published signed updates that lead to a wider db.
    fn read(root: &Root) -> Self {
        let mut trust = Self::default();
        for variable in [DB, KEK, PK] {
            let value = value(root, variable).unwrap_or_default();
            match lists::parse(&value) {
                Some(entries) if entries.is_empty() => trust.add_other(variable, "no key"),
                Some(entries) => entries.into_iter().for_each(|entry| trust.add(variable, entry)),
                None => trust.add_other(variable, "a damaged list"),
            }
        }
        trust
    }

    fn add(&mut self, variable: Variable, entry: Entry) {
        let is_db = variable == DB;
        match entry {
            Entry::File(_) if is_db => self.files += 1,
            Entry::Certificate(der) => match certificate::name(der).as_deref() {
                Some(keys::NAME) => self.own.extend(is_db.then(|| keys::fingerprint(der))),
                Some(name) => {
                    self.boots_shim |= is_db && SHIM_SIGNERS.contains(&name);
                    self.add_other(variable, &format!("{name:?}"));
                }
                None => self.add_other(variable, "a certificate with no name"),
            },
            _ => self.add_other(variable, "an entry that is no certificate"),
        }
    }

    fn add_other(&mut self, variable: Variable, what: &str) {
        self.others.push(format!("{} has {what}", variable.name));
    }

    fn is_own(&self) -> bool {
        self.others.is_empty() && !self.own.is_empty()
    }

    fn describe_own(&self) -> String {
        let files = match self.files {
            0 => String::new(),
            count => format!(", and {count} other file(s) by digest"),
        };
        format!("the firmware trusts only your key {}{files}", self.own.join(" and your key "))
    }

    fn describe_others(&self) -> String {
        let shim = if self.boots_shim { "would still boot Debian's shim, and " } else { "" };
        let others = match self.others.is_empty() {
            true => "db has only digests".into(),
            false => self.others.join(", "),
        };
        format!("the firmware {shim}does not trust your key alone: {others}")
    }
}

impl NextBoot {
    /// Judges the running machine whose /proc and /sys are in `system`.
    pub fn of(system: &Path) -> Self {
        let unknown = |why| Self::new(State::Unknown, false, why);
        let root = Root::new(system).ok();
        let Some(root) = root.filter(|root| root.is_folder(Path::new("/sys/firmware"))) else {
            return unknown("there is no /sys/firmware");
        };
        if !root.is_folder(Path::new(EFI)) {
            return Self::new(State::Unprotected, false, "a BIOS has no Secure Boot");
        }
        match value(&root, SECURE_BOOT) {
            Some(value) => Self::of_firmware(&root, value == [1]),
            None if is_under_postern(system) => Self::of_this_boot(&root),
            None if root.list(&Path::new(EFI).join("efivars")).is_ok_and(|it| !it.is_empty()) => {
                Self::new(State::Unprotected, false, "the firmware has no Secure Boot")
            }
            None => unknown("the firmware's variables are not in /sys/firmware/efi/efivars"),
        }
    }

    fn of_firmware(root: &Root, secure_boot: bool) -> Self {
        let trust = Trust::read(root);
        let (state, why) = match (secure_boot, trust.is_own()) {
            (true, true) if Self::of_this_boot(root).state == State::Signed => {
                (State::Protected, "Secure Boot is on, and")
            }
            // Whatever has started this Linux would start again.
            (true, true) => (State::Unprotected, "this boot came from no signed image, although"),
            (true, false) => (State::Unprotected, "Secure Boot is on, but"),
            (false, true) => (State::Unprotected, "Secure Boot is off. Once it is on,"),
            (false, false) => (State::Unprotected, "Secure Boot is off. If it were on,"),
        };
        let keys = if trust.is_own() { trust.describe_own() } else { trust.describe_others() };
        let verdict = Self::new(state, secure_boot, &format!("{why} {keys}"));
        Self { own_keys: Some(trust.is_own()), boots_shim: Some(trust.boots_shim), ..verdict }
    }

    /// By the image's own argument, which is all that is left where Postern hides the variables.
    fn of_this_boot(root: &Root) -> Self {
        let arguments = text(root, "/proc/cmdline").unwrap_or_default();
        match arguments.split(' ').filter_map(|it| it.strip_prefix(BOOT_ARGUMENT)).next_back() {
            Some("y") => Self::new(
                State::Signed,
                true,
                "this boot came from a signed image under Secure Boot, but Postern hides the \
                 firmware's keys. Its boot menu must refuse Debian's own entry",
            ),
            Some(_) => Self::new(State::Unprotected, false, "Secure Boot is off"),
            None => Self::new(State::Unprotected, false, "this boot came from no signed image"),
        }
    }

    fn new(state: State, secure_boot: bool, why: &str) -> Self {
        let text = match state {
            State::Protected => format!("The next boot is protected: {why}."),
            State::Signed => {
                format!("The next boot is protected if the firmware trusts your key alone: {why}.")
            }
            State::Unprotected => format!("The next boot is NOT protected: {why}.\n{REMEDY}"),
            State::Unknown => format!("Whether the next boot is protected is unknown: {why}."),
        };
        Self { state, secure_boot, own_keys: None, boots_shim: None, text }
    }
}

impl fmt::Display for NextBoot {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.text)
    }
}
