//! A whole bundle, of which only the tables are in memory. Its files' contents stay on the disk, in
//! the bundle that was read or in the files that are being sealed.

pub(crate) mod stream;

use anyhow::{Context, Result, ensure};
use postern_abi::bundle::{self, Bundle, DIGEST_START, Header, Node, PAGE_SIZE, Program, Segment};
use sha2::{Sha256, digest::Output};
use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read, Write};
use std::{mem::offset_of, ops::Deref, ops::Range, path::Path};
use stream::{Data, Hashed};
use zerocopy::{FromBytes, FromZeros, IntoBytes};

/// The largest bundle, in bytes. GRUB has to find room for it below 4 GiB.
pub const MAX_SIZE: u64 = 1 << 30;

const DIGEST: Range<usize> = offset_of!(Header, digest)..DIGEST_START;

/// A bundle that the hypervisor's parser accepts.
pub struct BundleFile {
    parts: Parts,
    outline: Outline,
    /// Of the whole file.
    sha256: [u8; 32],
}

/// A [`Bundle`] whose files' contents are read from the disk.
pub struct Parsed<'a> {
    tables: Bundle<'a>,
    parts: &'a Parts,
}

/// A bundle's bytes by their offset. Each gap is less than a page of zeros.
struct Parts {
    by_offset: BTreeMap<u64, Data>,
    size: u64,
}

/// The same bundle with zeros for its files' contents, aligned for the hypervisor's parser, which
/// wants a single slice. Pages that are never written take no memory.
struct Outline {
    words: Vec<u64>,
    size: usize,
}

impl BundleFile {
    /// Joins `tables`, whose header lacks only the digest, and the contents for each offset.
    pub(crate) fn join(mut tables: Vec<u8>, contents: BTreeMap<u64, Data>) -> Result<Self> {
        let size = header_of(&tables).size;
        check_size(size)?;
        let mut parts = Parts { by_offset: contents, size };
        parts.by_offset.insert(0, Data::Memory(tables[..].into()));
        tables[DIGEST].copy_from_slice(&parts.sha256(DIGEST_START as u64)?);
        parts.by_offset.insert(0, Data::Memory(tables[..].into()));
        let outline = Outline::new(&tables, size, true);
        outline.parse().context("the hypervisor would refuse this bundle")?;
        Ok(Self { sha256: parts.sha256(0)?, parts, outline })
    }

    /// Reads and checks the bundle at `path`.
    pub fn read(path: &Path) -> Result<Self> {
        let read = || -> Result<Self> {
            ensure!(path.metadata()?.is_file(), "it is not a regular file");
            let data = Data::of_file(path.into(), File::open(path)?, MAX_SIZE)?;
            let size = data.size();
            check_size(size)?;
            let tables = read_tables(data.open_at(0)?)?;
            let parts = Parts { by_offset: [(0, data)].into(), size };
            let is_intact = header_of(&tables).digest == parts.sha256(DIGEST_START as u64)?;
            let outline = Outline::new(&tables, size, is_intact);
            outline.parse()?;
            Ok(Self { sha256: parts.sha256(0)?, parts, outline })
        };
        read().with_context(|| format!("cannot read {path:?}"))
    }

    /// Replaces `path` in one step. Only its owner may read it, as sealed files may hold keys.
    pub fn write(&self, path: &Path) -> Result<()> {
        let write = || -> Result<()> {
            let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
            ensure!(may_replace(&path)?, "it exists and is not a bundle; remove it first");
            let folder = path.parent().unwrap_or(&path);
            let folder_handle = File::open(folder)?;
            let mut temporary = tempfile::Builder::new().prefix(".postern").tempfile_in(folder)?;
            self.copy(temporary.as_file_mut())?;
            temporary.as_file().sync_all()?;
            temporary.persist(&path).map_err(|failure| failure.error)?;
            Ok(folder_handle.sync_all()?)
        };
        write().with_context(|| format!("cannot write {path:?}"))
    }

    /// Writes the whole bundle to `out`. It fails unless those were the bytes that
    /// [`Self::boot_option`] names.
    pub fn copy(&self, out: &mut impl Write) -> Result<()> {
        let mut hashed = Hashed::new(out);
        self.parts.copy(0, &mut hashed)?;
        ensure!(hashed.sha256() == self.sha256, "a file changed while it was being read");
        Ok(())
    }

    /// The whole bundle, in memory.
    pub fn to_vec(&self) -> Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(self.outline.size);
        self.copy(&mut bytes).map(|()| bytes)
    }

    /// Its tables and files.
    pub fn parse(&self) -> Result<Parsed<'_>, bundle::Error> {
        Ok(Parsed { tables: self.outline.parse()?, parts: &self.parts })
    }

    /// The option that makes the hypervisor boot with this bundle only.
    pub fn boot_option(&self) -> String {
        format!("bundle=sha256:{:x}", Output::<Sha256>::from(self.sha256))
    }

    /// The version of its format.
    pub fn format(&self) -> u32 {
        header_of(self.outline.words.as_bytes()).version
    }

    /// In bytes.
    pub fn size(&self) -> u64 {
        self.parts.size
    }
}

impl Parsed<'_> {
    /// The bytes of `file`. This hides [`Bundle::contents`], which would give the outline's zeros.
    pub fn contents(&self, file: &bundle::File) -> io::Result<impl Read + use<>> {
        let part = self.parts.by_offset.range(..=file.offset).next_back();
        let (start, data) = part.ok_or(io::ErrorKind::NotFound)?;
        Ok(data.open_at(file.offset - start)?.take(file.size))
    }
}

impl<'a> Deref for Parsed<'a> {
    type Target = Bundle<'a>;

    fn deref(&self) -> &Self::Target {
        &self.tables
    }
}

impl Parts {
    /// Writes all to `out`, but for the first `skipped` bytes of the header.
    fn copy(&self, skipped: u64, out: &mut impl Write) -> io::Result<()> {
        let ends = self.by_offset.keys().skip(1).chain([&self.size]);
        for ((start, data), end) in self.by_offset.iter().zip(ends) {
            data.copy(skipped.saturating_sub(*start), out)?;
            out.write_all(&[0; PAGE_SIZE as usize][..(end - start - data.size()) as usize])?;
        }
        Ok(())
    }

    fn sha256(&self, skipped: u64) -> io::Result<[u8; 32]> {
        let mut hashed = Hashed::new(io::sink());
        self.copy(skipped, &mut hashed).map(|()| hashed.sha256())
    }
}

impl Outline {
    /// Its digest matches only if the real one does, so the parser names the same fault in both.
    fn new(tables: &[u8], size: u64, is_intact: bool) -> Self {
        let size = size as usize;
        let mut words = vec![0; size.div_ceil(size_of::<u64>())];
        let bytes = &mut words.as_mut_bytes()[..size];
        bytes[..tables.len()].copy_from_slice(tables);
        let digest = if is_intact { bundle::digest(bytes) } else { [0; 32] };
        if let Some(field) = bytes.get_mut(DIGEST) {
            field.copy_from_slice(&digest);
        }
        Self { words, size }
    }

    fn parse(&self) -> Result<Bundle<'_>, bundle::Error> {
        Bundle::parse(&self.words.as_bytes()[..self.size])
    }
}

/// All zeros if `bytes` are too few.
fn header_of(bytes: &[u8]) -> Header {
    Header::read_from_prefix(bytes).map_or(Header::new_zeroed(), |(header, _)| header)
}

/// The start of a bundle up to the end of its tables, or as much of that as there is.
fn read_tables(mut file: impl Read) -> io::Result<Vec<u8>> {
    fn rows<T>(count: impl Into<u64>) -> u64 {
        count.into().min(MAX_SIZE) * size_of::<T>() as u64
    }
    let mut tables = Vec::new();
    let mut append = |tables: &mut Vec<u8>, count| file.by_ref().take(count).read_to_end(tables);
    append(&mut tables, size_of::<Header>() as u64)?;
    let header = header_of(&tables);
    if header.magic != bundle::MAGIC {
        return Ok(tables);
    }
    let length = rows::<bundle::File>(header.files)
        + rows::<bundle::Path>(header.paths)
        + rows::<Program>(header.programs)
        + rows::<Segment>(header.segments)
        + rows::<u8>(header.text_length).next_multiple_of(align_of::<u64>() as u64);
    append(&mut tables, length)?;
    if header.version > 1 {
        append(&mut tables, size_of::<u64>() as u64)?;
        let nodes = u64::read_from_suffix(&tables).map_or(0, |(_, count)| count);
        append(&mut tables, rows::<Node>(nodes))?;
    }
    Ok(tables)
}

pub(crate) fn check_size(size: u64) -> Result<()> {
    ensure!(size <= MAX_SIZE, "a bundle holds at most {} MiB", MAX_SIZE >> 20);
    Ok(())
}

/// A slip in `--output` must not destroy a program, a manifest or a device node.
fn may_replace(path: &Path) -> Result<bool> {
    let Ok(metadata) = path.metadata() else { return Ok(true) };
    if !metadata.is_file() {
        return Ok(false);
    }
    let mut start = Vec::new();
    File::open(path)?.take(bundle::MAGIC.len() as u64).read_to_end(&mut start)?;
    Ok(bundle::MAGIC.starts_with(&start))
}
