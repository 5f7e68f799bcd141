//! Bytes that stay on the disk and are read piece by piece, however many they are.

use sha2::{Digest, Sha256};
use std::fs::{File, Metadata};
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::{path::PathBuf, rc::Rc};

const BUFFER_SIZE: usize = 64 << 10;

/// Contents that can be read any number of times.
#[derive(Clone)]
pub(crate) enum Data {
    Memory(Rc<[u8]>),
    /// It is opened for each reading, since a bundle has more files than a process may hold open.
    Disk(PathBuf, Stamp),
}

/// What shows that a file was replaced or written to.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Stamp {
    inode: u64,
    size: u64,
    modified: (i64, i64),
}

impl From<&Metadata> for Stamp {
    fn from(it: &Metadata) -> Self {
        Self { inode: it.ino(), size: it.len(), modified: (it.mtime(), it.mtime_nsec()) }
    }
}

/// A place in [`Data`].
pub(crate) trait Cursor: Read + Seek {}

impl<T: Read + Seek> Cursor for T {}

impl Data {
    /// The regular file at `path`, of which `file` is a descriptor. If it is not as long as it says,
    /// as in /proc and /sys, up to `limit` bytes of it are read at once.
    pub fn of_file(path: PathBuf, file: File, limit: u64) -> io::Result<Self> {
        let stamp = Stamp::from(&file.metadata()?);
        let last = stamp.size.saturating_sub(1);
        if file.read_at(&mut [0; 2], last).is_ok_and(|count| last + count as u64 == stamp.size) {
            return Ok(Self::Disk(path, stamp));
        }
        Ok(Self::Memory(read_all(file.take(limit))?.into()))
    }

    pub fn size(&self) -> u64 {
        match self {
            Self::Memory(bytes) => bytes.len() as u64,
            Self::Disk(_, stamp) => stamp.size,
        }
    }

    /// Starts to read at `offset`.
    pub fn open_at(&self, offset: u64) -> io::Result<Box<dyn Cursor>> {
        self.check_unchanged()?;
        let mut cursor: Box<dyn Cursor> = match self {
            Self::Memory(bytes) => Box::new(io::Cursor::new(bytes.clone())),
            Self::Disk(path, _) => Box::new(File::open(path)?),
        };
        cursor.seek(SeekFrom::Start(offset))?;
        Ok(cursor)
    }

    /// Writes all from `offset` on to `out`.
    pub fn copy(&self, offset: u64, out: &mut impl Write) -> io::Result<()> {
        io::copy(&mut BufReader::with_capacity(BUFFER_SIZE, self.open_at(offset)?), out)?;
        self.check_unchanged()
    }

    pub fn sha256(&self) -> io::Result<[u8; 32]> {
        let mut hashed = Hashed::new(io::sink());
        self.copy(0, &mut hashed).map(|()| hashed.sha256())
    }

    pub fn to_vec(&self) -> io::Result<Vec<u8>> {
        read_all(self.open_at(0)?)
    }

    fn check_unchanged(&self) -> io::Result<()> {
        match self {
            Self::Disk(path, stamp) if !path.metadata().is_ok_and(|it| *stamp == (&it).into()) => {
                Err(io::Error::other(format!("{path:?} changed while it was being read")))
            }
            _ => Ok(()),
        }
    }
}

/// Hashes what is written through it.
pub(crate) struct Hashed<W> {
    out: W,
    hash: Sha256,
}

impl<W> Hashed<W> {
    pub fn new(out: W) -> Self {
        Self { out, hash: Sha256::new() }
    }

    pub fn sha256(self) -> [u8; 32] {
        self.hash.finalize().into()
    }
}

impl<W: Write> Write for Hashed<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.out.write(bytes).inspect(|count| self.hash.update(&bytes[..*count]))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

fn read_all(mut reader: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    reader.read_to_end(&mut bytes).map(|_| bytes)
}

/// Whether both give the same bytes.
pub(crate) fn are_equal(first: impl Read, second: impl Read) -> io::Result<bool> {
    let mut first = BufReader::with_capacity(BUFFER_SIZE, first);
    let mut second = BufReader::with_capacity(BUFFER_SIZE, second);
    loop {
        let (left, right) = (first.fill_buf()?, second.fill_buf()?);
        let count = left.len().min(right.len());
        if count == 0 || left[..count] != right[..count] {
            return Ok(left.is_empty() && right.is_empty());
        }
        first.consume(count);
        second.consume(count);
    }
}
