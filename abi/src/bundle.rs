//! The bundle: sealed files and programs as flat, little-endian tables.
//!
//! In order: the [`Header`]; the tables of [`File`]s, [`Path`]s, [`Program`]s and [`Segment`]s; the
//! text; the files' contents, each on a page boundary and padded with zeros to the next.
//!
//! Format 2 adds the sealed view after the text, aligned to 8: a `u64` count and as many [`Node`]s.

use super::macros::{numbered, plain};
use core::fmt;
use sha2::{Digest, Sha256};
use zerocopy::{FromBytes, Immutable};

/// The first bytes of a bundle.
pub const MAGIC: [u8; 8] = *b"POSTERN\x1a";
/// The newest format. Every earlier one is read too.
pub const VERSION: u32 = 2;
/// The alignment of file contents.
pub const PAGE_SIZE: u64 = 4096;
/// `Header::digest` covers the bundle from this offset to its end.
pub const DIGEST_START: usize = core::mem::offset_of!(Header, size);
/// In `Image::file`: the program is static and has no loader.
pub const NO_FILE: u32 = u32::MAX;

/// In `Program::flags`: the program starts only with `arguments` after its name.
pub const PIN_ARGUMENTS: u32 = 1;
/// In `Program::flags`: `environment` replaces the caller's.
pub const PIN_ENVIRONMENT: u32 = 2;
/// In `Program::flags`: beside sealed files, the program opens only what `open` lists.
pub const LIMIT_OPEN: u32 = 4;

plain! {
    /// The start of a bundle.
    pub struct Header {
        pub magic: [u8; 8],
        pub version: u32,
        pub reserved: u32,
        /// SHA-256 that reveals damage. `bundle=sha256:` is of the whole file instead.
        pub digest: [u8; 32],
        /// Of the whole bundle, a multiple of the page size.
        pub size: u64,
        pub files: u32,
        pub paths: u32,
        pub programs: u32,
        pub segments: u32,
        pub text_length: u64,
    }

    /// Bytes of the text. In a list, each string ends with a NUL.
    #[derive(Default)]
    pub struct Text {
        pub offset: u32,
        pub length: u32,
    }

    /// The contents of a regular file.
    pub struct File {
        /// From the start of the bundle.
        pub offset: u64,
        pub size: u64,
        /// Seconds since 1970.
        pub modified: i64,
        /// Permission bits.
        pub mode: u64,
    }

    /// One absolute name of a file, with no `.`, `..` or doubled slash. Sorted by name.
    pub struct Path {
        pub name: Text,
        pub file: u64,
    }

    /// An ELF file, ready to map.
    #[derive(Default)]
    pub struct Image {
        pub file: u32,
        /// Nonzero if addresses count from a base that the hypervisor chooses.
        pub relocatable: u32,
        pub first_segment: u32,
        pub segment_count: u32,
        pub entry: u64,
    }

    /// A `PT_LOAD` of an image. `address` and `offset` agree modulo the page size.
    pub struct Segment {
        pub address: u64,
        pub memory_size: u64,
        pub offset: u64,
        pub file_size: u64,
        /// `PROT_*` bits.
        pub protection: u64,
    }

    /// A program that `trust=` may name, by any path of its file.
    pub struct Program {
        /// Its path with every link resolved.
        pub real_path: Text,
        pub image: Image,
        pub loader: Image,
        /// Address of the program headers in `image`.
        pub headers: u64,
        pub header_count: u32,
        pub flags: u32,
        /// A list, without the program's name.
        pub arguments: Text,
        /// A list of `NAME=VALUE`.
        pub environment: Text,
        /// A list of paths. One that ends with a slash stands for all below it too.
        pub open: Text,
    }

    /// One entry of the sealed view, which is a tree. The first node is the root.
    #[derive(Default)]
    pub struct Node {
        /// Its absolute path, with no link on the way.
        pub path: Text,
        /// Its name in its folder.
        pub name: Text,
        /// What a link holds.
        pub target: Text,
        /// A [`Kind`].
        pub kind: u32,
        /// A folder's permission bits.
        pub mode: u32,
        /// A regular file's index among the files.
        pub file: u32,
        /// A folder's entries are consecutive nodes, sorted by name. Among them are copies of the
        /// folder's own node and its parent's, named `.` and `..`.
        pub first_child: u32,
        pub child_count: u32,
    }
}

numbered! {
    /// What a [`Node`] stands for.
    Kind: u32 {
        /// Nothing has this name, whatever the compute kernel says.
        Absent = 0,
        /// A regular file.
        File = 1,
        /// A symbolic link.
        Link = 2,
        /// A sealed folder, which has no entries but its nodes.
        Folder = 3,
        /// A folder on the way to something sealed. Its other entries are the compute kernel's.
        Ancestor = 4,
        /// An entry of a sealed folder that is the compute kernel's, such as a socket.
        Unsealed = 5,
    }
}

impl Node {
    /// What the node stands for.
    pub fn kind(&self) -> Kind {
        Kind::from_raw(self.kind).unwrap_or(Kind::Absent)
    }

    /// Whether it can have entries.
    pub fn is_folder(&self) -> bool {
        matches!(self.kind(), Kind::Folder | Kind::Ancestor)
    }
}

/// Why bytes are not a bundle.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    NotABundle,
    Version(u32),
    Size { expected: u64, found: u64 },
    Digest,
    Table(&'static str),
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::NotABundle => write!(f, "the bundle is damaged or not from `postern seal`"),
            Self::Version(found) => write!(f, "the bundle has format {found}, not 1 to {VERSION}"),
            Self::Size { expected, found } => {
                write!(f, "the bundle is damaged: it has {found} bytes, not {expected}")
            }
            Self::Digest => write!(f, "the bundle is damaged: its checksum does not match"),
            Self::Table(name) => write!(f, "the bundle is damaged: bad table of {name}"),
        }
    }
}

impl core::error::Error for Error {}

/// A bundle whose digest and references have been checked.
#[derive(Clone, Copy)]
pub struct Bundle<'a> {
    bytes: &'a [u8],
    text: &'a [u8],
    segments: &'a [Segment],
    pub files: &'a [File],
    pub paths: &'a [Path],
    pub programs: &'a [Program],
    /// The sealed view. Format 1 has none.
    pub nodes: &'a [Node],
}

impl<'a> Bundle<'a> {
    /// Checks `bytes`, which must be aligned to 8.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Error> {
        let (header, mut rest) = Header::read_from_prefix(bytes).or(Err(Error::NotABundle))?;
        require(header.magic == MAGIC && header.reserved == 0, Error::NotABundle)?;
        require((1..=VERSION).contains(&header.version), Error::Version(header.version))?;
        let (expected, found) = (header.size, bytes.len() as u64);
        require(expected == found, Error::Size { expected, found })?;
        require(header.digest == digest(bytes), Error::Digest)?;
        let bundle = Self {
            bytes,
            files: table(&mut rest, header.files, "files")?,
            paths: table(&mut rest, header.paths, "paths")?,
            programs: table(&mut rest, header.programs, "programs")?,
            segments: table(&mut rest, header.segments, "segments")?,
            text: part(rest, 0, header.text_length).ok_or(Error::Table("text"))?,
            nodes: if header.version == 1 { &[] } else { nodes(rest, header.text_length)? },
        };
        bundle.check_references().map(|()| bundle)
    }

    fn check_references(&self) -> Result<(), Error> {
        let require = |holds, name| require(holds, Error::Table(name));
        let text = |text: &Text| part(self.text, text.offset.into(), text.length.into()).is_some();
        let file = |file: &File| file.offset % PAGE_SIZE == 0 && self.padded(file).is_some();
        let path = |path: &Path| text(&path.name) && path.file < self.files.len() as u64;
        let program = |it: &Program| {
            [it.real_path, it.arguments, it.environment, it.open].iter().all(text)
                && it.real_path.length as usize <= super::hypercall::MAX_PROGRAM_PATH
                && self.is_sound(&it.image)
                && (it.loader.file == NO_FILE || self.is_sound(&it.loader))
        };
        let node = |it: &Node| {
            [it.path, it.name, it.target].iter().all(text)
                && Kind::from_raw(it.kind).is_some()
                && (it.kind() != Kind::File || (it.file as usize) < self.files.len())
                && self.children(it).len() == it.child_count as usize
        };
        require(self.nodes.iter().all(node), "nodes")?;
        require(self.files.iter().all(file), "files")?;
        require(self.paths.iter().all(path), "paths")?;
        require(self.paths.is_sorted_by_key(|path| self.text(path.name)), "paths")?;
        require(self.programs.iter().all(program), "programs")
    }

    fn is_sound(&self, image: &Image) -> bool {
        let Some(file) = self.files.get(image.file as usize) else { return false };
        let fits = |segment: &Segment| {
            part(self.contents(file), segment.offset, segment.file_size).is_some()
                && segment.file_size <= segment.memory_size
                && segment.address % PAGE_SIZE == segment.offset % PAGE_SIZE
                && segment.address.saturating_add(segment.memory_size) < 1 << 46
        };
        !self.segments(image).is_empty() && self.segments(image).iter().all(fits)
    }

    /// The bytes that `text` names.
    pub fn text(&self, text: Text) -> &'a [u8] {
        part(self.text, text.offset.into(), text.length.into()).unwrap_or_default()
    }

    /// The strings of a list.
    pub fn list(&self, text: Text) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        strings(self.text(text))
    }

    /// The bytes of `file`.
    pub fn contents(&self, file: &File) -> &'a [u8] {
        part(self.bytes, file.offset, file.size).unwrap_or_default()
    }

    /// The bytes of `file` and its padding: whole pages.
    pub fn padded(&self, file: &File) -> Option<&'a [u8]> {
        part(self.bytes, file.offset, file.size.checked_next_multiple_of(PAGE_SIZE)?)
    }

    /// The segments of `image`.
    pub fn segments(&self, image: &Image) -> &'a [Segment] {
        let (first, count) = (image.first_segment.into(), image.segment_count.into());
        part(self.segments, first, count).unwrap_or_default()
    }

    /// The index of the file with this name.
    pub fn find(&self, name: &[u8]) -> Option<usize> {
        let index = self.paths.binary_search_by_key(&name, |path| self.text(path.name)).ok()?;
        Some(self.paths.get(index)?.file as usize)
    }

    /// The entries of `folder`.
    pub fn children(&self, folder: &Node) -> &'a [Node] {
        part(self.nodes, folder.first_child.into(), folder.child_count.into()).unwrap_or_default()
    }

    /// The entry of `folder` with this name.
    pub fn child(&self, folder: &Node, name: &[u8]) -> Option<&'a Node> {
        let children = self.children(folder);
        children.get(children.binary_search_by_key(&name, |it| self.text(it.name)).ok()?)
    }

    /// The program whose file has this name.
    pub fn program(&self, name: &[u8]) -> Option<&'a Program> {
        let file = self.find(name)?;
        self.programs.iter().find(|program| program.image.file as usize == file)
    }
}

/// The value of `Header::digest` for a bundle.
pub fn digest(bundle: &[u8]) -> [u8; 32] {
    Sha256::digest(bundle.get(DIGEST_START..).unwrap_or_default()).into()
}

/// The NUL-terminated strings in `bytes`, without their NULs.
pub fn strings(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    bytes.split_inclusive(|byte| *byte == 0).filter_map(|string| string.strip_suffix(&[0]))
}

fn require(holds: bool, error: Error) -> Result<(), Error> {
    if holds { Ok(()) } else { Err(error) }
}

fn part<T>(all: &[T], first: u64, count: u64) -> Option<&[T]> {
    all.get(usize::try_from(first).ok()?..)?.get(..usize::try_from(count).ok()?)
}

/// The table that follows the text at the start of `rest`.
fn nodes(rest: &[u8], text_length: u64) -> Result<&[Node], Error> {
    let rest = rest.get(text_length.next_multiple_of(8) as usize..).unwrap_or_default();
    let (count, mut rest) = u64::read_from_prefix(rest).or(Err(Error::Table("nodes")))?;
    table(&mut rest, count.try_into().unwrap_or(u32::MAX), "nodes")
}

fn table<'a, T: FromBytes + Immutable>(
    rest: &mut &'a [u8],
    count: u32,
    name: &'static str,
) -> Result<&'a [T], Error> {
    let split = <[T]>::ref_from_prefix_with_elems(rest, count as usize);
    let (rows, after) = split.or(Err(Error::Table(name)))?;
    *rest = after;
    Ok(rows)
}
