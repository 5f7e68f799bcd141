//! The firmware's three variables of trust, and the signature lists that they hold (UEFI 32.4.1).

use std::fmt;

/// A GUID, as the firmware stores it.
pub type Guid = [u8; 16];
/// A SHA-256 digest.
pub type Digest = [u8; 32];

/// From the four groups of a GUID's text, whose last two count as one.
pub(super) const fn guid(first: u32, second: u16, third: u16, rest: u64) -> Guid {
    let little_endian = (first as u64) | ((second as u64) << 32) | ((third as u64) << 48);
    (little_endian as u128 | ((rest.swap_bytes() as u128) << 64)).to_le_bytes()
}

const GLOBAL_VARIABLE: Guid = guid(0x8be4df61, 0x93ca, 0x11d2, 0xaa0d_00e098032b8c);
const IMAGE_SECURITY_DATABASE: Guid = guid(0xd719b2cb, 0x3d3a, 0x4596, 0xa3bc_dad00e67656f);
const CERT_X509: Guid = guid(0xa5c059a1, 0x94e4, 0x4aa7, 0x87b5_ab155c2bf072);
const CERT_SHA256: Guid = guid(0xc1c41626, 0x504c, 0x4092, 0xaca9_41f936934328);
/// Marks the entries that `postern keys` made. The firmware gives it no meaning.
const OWNER: Guid = guid(0x5d1f0c7e, 0x8a42, 0x4b69, 0x9e35_706f7374726e);
/// A list's type and its three sizes.
const HEADER_SIZE: usize = size_of::<Guid>() + 3 * size_of::<u32>();

/// A variable of the firmware. It is displayed as its file's name in efivarfs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Variable {
    /// Its name.
    pub name: &'static str,
    /// The namespace of that name.
    pub vendor: Guid,
}

/// The platform key, whose holder may change [`KEK`].
pub const PK: Variable = Variable { name: "PK", vendor: GLOBAL_VARIABLE };
/// The key exchange keys, whose holders may change [`DB`].
pub const KEK: Variable = Variable { name: "KEK", vendor: GLOBAL_VARIABLE };
/// The signers and the files that may run.
pub const DB: Variable = Variable { name: "db", vendor: IMAGE_SECURITY_DATABASE };
/// One byte, which is 1 if the firmware enforces [`DB`].
pub const SECURE_BOOT: Variable = Variable { name: "SecureBoot", vendor: GLOBAL_VARIABLE };

impl fmt::Display for Variable {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let groups: [&[usize]; 5] =
            [&[3, 2, 1, 0], &[5, 4], &[7, 6], &[8, 9], &[10, 11, 12, 13, 14, 15]];
        f.write_str(self.name)?;
        for group in groups {
            f.write_str("-")?;
            group.iter().try_for_each(|index| write!(f, "{:02x}", self.vendor[*index]))?;
        }
        Ok(())
    }
}

/// One thing that the firmware trusts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Entry<'a> {
    /// Whatever the holder of this X.509 certificate signs.
    Certificate(&'a [u8]),
    /// The one file that has this digest.
    File(&'a Digest),
    /// An entry of another type.
    Other,
}

/// A list with one certificate.
pub fn of_certificate(certificate: &[u8]) -> Vec<u8> {
    list(CERT_X509, certificate)
}

/// A list with one file's digest.
pub fn of_file(digest: &Digest) -> Vec<u8> {
    list(CERT_SHA256, digest)
}

fn list(kind: Guid, data: &[u8]) -> Vec<u8> {
    let entry_size = size_of::<Guid>() + data.len();
    let sizes = [HEADER_SIZE + entry_size, 0, entry_size].map(|it| (it as u32).to_le_bytes());
    [&kind, sizes.as_flattened(), &OWNER, data].concat()
}

/// The entries of a run of lists, or nothing if one is damaged.
pub fn parse(mut bytes: &[u8]) -> Option<Vec<Entry>> {
    let mut entries = Vec::new();
    while !bytes.is_empty() {
        let kind: Guid = *bytes.first_chunk()?;
        let size = |index: usize| {
            let field = bytes.get(size_of::<Guid>() + index * size_of::<u32>()..)?;
            usize::try_from(u32::from_le_bytes(*field.first_chunk()?)).ok()
        };
        let (list_size, extra_header_size, entry_size) = (size(0)?, size(1)?, size(2)?);
        let body = bytes.get(HEADER_SIZE.checked_add(extra_header_size)?..list_size)?;
        if entry_size <= size_of::<Guid>() || body.len() % entry_size != 0 {
            return None;
        }
        for data in body.chunks(entry_size).map(|entry| &entry[size_of::<Guid>()..]) {
            entries.push(match kind {
                CERT_X509 => Entry::Certificate(data),
                CERT_SHA256 => Entry::File(data.try_into().ok()?),
                _ => Entry::Other,
            });
        }
        bytes = &bytes[list_size..];
    }
    Some(entries)
}
