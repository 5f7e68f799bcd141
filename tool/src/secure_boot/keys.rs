//! `postern keys`: a folder with the user's key, and the files that make the firmware trust it alone.
//!
//! One key serves as PK, KEK and db. Whoever can sign an image needs no other key to do harm.

use super::lists::{self, DB, Digest, Guid, KEK, PK, Variable, guid};
use super::{certificate, refuse_under_postern, run};
use crate::install::durable;
use anyhow::{Context, Result, ensure};
use sha2::{Digest as _, Sha256};
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

/// The subject of the certificate, by which `postern check` knows it.
pub(super) const NAME: &str = "Postern image key";
/// The folder of the files for the firmware, which hold no secret.
pub const ENROL: &str = "enrol";
/// The most digests in db. Some firmware has only a few KiB for a variable.
pub const MAX_ALLOWED: usize = 32;
const KEY: &str = "postern.key";
const CERTIFICATE: &str = "postern.crt";

/// Non-volatile, visible before and after the boot, and changed only with a dated signature.
const ATTRIBUTES: u32 = 0x27;
const WIN_CERT_REVISION: u16 = 0x0200;
const WIN_CERT_TYPE_EFI_GUID: u16 = 0x0ef1;
const CERT_TYPE_PKCS7: Guid = guid(0x4aafd29d, 0x68df, 0x49ee, 0x8aa9_347d375665a7);
/// A signature's length, revision, type and GUID.
const WIN_CERT_SIZE: usize = size_of::<u32>() + 2 * size_of::<u16>() + size_of::<Guid>();
const EFI_TIME_SIZE: usize = 16;

/// The two files that signing needs.
pub struct Keys {
    /// The private key, in PEM.
    pub key: PathBuf,
    /// Its certificate, in PEM.
    pub certificate: PathBuf,
}

impl Keys {
    fn at(folder: &Path) -> Self {
        Self { key: folder.join(KEY), certificate: folder.join(CERTIFICATE) }
    }

    /// Those in a folder from [`create`].
    pub fn open(folder: &Path) -> Result<Self> {
        refuse_under_postern()?;
        let keys = Self::at(&std::path::absolute(folder)?);
        for path in [&keys.key, &keys.certificate] {
            let cannot_read = || format!("cannot read {path:?}; `postern keys` makes that folder");
            ensure!(path.metadata().with_context(cannot_read)?.is_file(), cannot_read());
            fs::File::open(path).with_context(cannot_read)?;
        }
        Ok(keys)
    }

    /// `list` as a signed new value of `variable` (UEFI 8.2.6).
    fn authenticate(&self, variable: Variable, time: &[u8], list: &[u8]) -> Result<Vec<u8>> {
        let name = Vec::from_iter(variable.name.encode_utf16().flat_map(u16::to_le_bytes));
        let message = tempfile::NamedTempFile::new()?;
        let parts: [&[u8]; 5] = [&name, &variable.vendor, &ATTRIBUTES.to_le_bytes(), time, list];
        fs::write(&message, parts.concat())?;
        let mut sign = openssl("smime -sign -binary -noattr -md sha256 -outform DER");
        sign.arg("-signer").arg(&self.certificate).arg("-inkey").arg(&self.key);
        let signed = run(sign.arg("-in").arg(message.path()), "openssl")?;
        let signature = certificate::signed_data(&signed).context("openssl made no signature")?;
        let parts: [&[u8]; 7] = [
            time,
            &u32::try_from(WIN_CERT_SIZE + signature.len())?.to_le_bytes(),
            &WIN_CERT_REVISION.to_le_bytes(),
            &WIN_CERT_TYPE_EFI_GUID.to_le_bytes(),
            &CERT_TYPE_PKCS7,
            signature,
            list,
        ];
        Ok(parts.concat())
    }
}

fn openssl(words: &str) -> Command {
    let mut command = Command::new("openssl");
    command.args(words.split(' '));
    command
}

/// Enough of a certificate's SHA-256 to tell one user's keys apart.
pub(super) fn fingerprint(certificate: &[u8]) -> String {
    format!("{:.16x}", Sha256::digest(certificate))
}

/// Reads a digest that a person has pasted.
pub fn parse_digest(text: &str) -> Result<Digest> {
    let digits = text.trim().chars().map(|it| it.to_digit(16)).collect::<Option<Vec<_>>>();
    let digits = digits.filter(|it| it.len() == 2 * size_of::<Digest>());
    let digits = digits.context("expected a SHA-256 digest, as 64 hexadecimal digits")?;
    Ok(std::array::from_fn(|index| (digits[2 * index] * 16 + digits[2 * index + 1]) as u8))
}

/// Makes `folder`, whole or not at all, and returns the new key's fingerprint. The firmware is also
/// to run the files whose digests are `allowed`.
pub fn create(folder: &Path, allowed: &[Digest]) -> Result<String> {
    refuse_under_postern()?;
    ensure!(allowed.len() <= MAX_ALLOWED, "at most {MAX_ALLOWED} digests can be allowed");
    let folder = std::path::absolute(folder)?;
    ensure!(
        folder.symlink_metadata().is_err(),
        "{folder:?} exists, and no key is ever replaced; name a new folder"
    );
    // Beside the folder, so that the key never touches another disk.
    let mut draft = tempfile::Builder::new();
    draft.prefix(".postern").permissions(Permissions::from_mode(0o700));
    let draft = draft.tempdir_in(folder.parent().unwrap_or(&folder));
    let draft = draft.with_context(|| format!("cannot create {folder:?}"))?;

    // RSA with 2048 bits is the one kind that all firmware takes. Firmware ignores the expiry.
    let keys = Keys::at(draft.path());
    let mut request = openssl("req -x509 -newkey rsa:2048 -sha256 -noenc -days 7300 -subj");
    request.arg(format!("/CN={NAME}")).arg("-keyout").arg(&keys.key);
    run(request.arg("-out").arg(&keys.certificate), "openssl")?;
    let der = run(openssl("x509 -outform DER -in").arg(&keys.certificate), "openssl")?;
    write_enrolment(&draft.path().join(ENROL), &keys, &der, allowed)?;

    for path in [&keys.key, &keys.certificate] {
        fs::File::open(path)?.sync_all()?;
    }
    durable::publish(draft.path(), &folder)?;
    Ok(fingerprint(&der))
}

/// Set-up programs differ in which of the three forms they read.
fn write_enrolment(folder: &Path, keys: &Keys, der: &[u8], allowed: &[Digest]) -> Result<()> {
    let write = |name: &str, bytes: &[u8]| durable::write(&folder.join(name), bytes, 0o644);
    let [year, rest @ ..] = certificate::start(der).context("openssl made no certificate")?;
    let mut time = [&(2000 + u16::from(year)).to_le_bytes()[..], &rest].concat();
    time.resize(EFI_TIME_SIZE, 0);

    durable::create_folder(folder)?;
    write("postern.cer", der)?;
    for variable in [PK, KEK, DB] {
        let mut list = lists::of_certificate(der);
        if variable == DB {
            list.extend(allowed.iter().flat_map(lists::of_file));
        }
        write(&format!("{}.esl", variable.name), &list)?;
        write(&format!("{}.auth", variable.name), &keys.authenticate(variable, &time, &list)?)?;
    }
    Ok(())
}
