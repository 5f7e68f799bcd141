//! The sealed view (G8): resolves a path as Linux would, in the bundle's tree, until it leaves that.
//!
//! A name is the bundle's to answer for as long as each step stays in the tree. Past an unsealed
//! entry it is the compute kernel's, which may have made that entry a link to anywhere.

use super::path::Path;
use crate::thread::Thread;
use alloc::string::ToString;
use alloc::vec::Vec;
use linux_raw_sys::general::{AT_EMPTY_PATH, AT_FDCWD, AT_SYMLINK_NOFOLLOW, NAME_MAX, PATH_MAX};
use postern_abi::bundle::{Kind, Node};
use postern_base::errno::*;
use postern_base::frame::after;

/// In place of a descriptor: the working directory.
pub const HERE: u64 = AT_FDCWD as u64;
/// Linux follows no more links in one path.
const MAX_LINKS: u32 = 40;

/// A node of the view, or a place this many unsealed names below it.
#[derive(Clone, Copy, Default)]
pub struct Place {
    pub node: Node,
    pub depth: usize,
}

impl Place {
    pub fn at(node: Node) -> Self {
        Self { node, depth: 0 }
    }

    /// The node, unless the place is below it.
    pub fn sealed(self) -> Option<Node> {
        (self.depth == 0).then_some(self.node)
    }
}

/// Where a path leads.
pub struct Found {
    /// `None` if only the kernel knows.
    pub place: Option<Place>,
    /// What to call it before the kernel, beside the same directory descriptor.
    pub path: Path,
}

impl Found {
    /// The node, if it has one.
    pub fn node(&self) -> Option<Node> {
        self.place.and_then(Place::sealed)
    }

    /// As [`Self::node`], but `ENOENT` if that is absent.
    pub fn existing(&self) -> Result<Option<Node>> {
        require(self.node().is_none_or(|it| it.kind() != Kind::Absent), ENOENT)
            .map(|()| self.node())
    }
}

impl Thread {
    /// A bundle of format 1 has no view, only files under absolute names.
    pub fn has_view(&self) -> bool {
        !self.system.bundle.nodes.is_empty()
    }

    /// Reads and resolves the path of an `*at` call with these `AT_*` flags.
    pub fn find(&self, directory: u64, address: u64, flags: u32) -> Result<Found> {
        let is_null = address == 0 && flags & AT_EMPTY_PATH != 0;
        let path = if is_null { Path::new(b"") } else { Path::read(&self.memory(), address)? };
        self.resolve(directory, path, flags)
    }

    /// Resolves a path that starts at `directory` unless it is absolute.
    pub fn resolve(&self, directory: u64, path: Path, flags: u32) -> Result<Found> {
        let (bundle, follows) = (&self.system.bundle, flags & AT_SYMLINK_NOFOLLOW == 0);
        let start = match directory as i32 {
            _ if path.bytes().starts_with(b"/") => bundle.nodes.first().copied().map(Place::at),
            AT_FDCWD => self.process.folder.get(),
            _ => self.open_file(directory).map(|open| Place::at(open.node)),
        };
        if path.bytes().is_empty() && flags & AT_EMPTY_PATH != 0 {
            return Ok(Found { place: start, path });
        }
        if !self.has_view() {
            // It has no links either, so a question about the link itself is the kernel's.
            let file = bundle.find(&path.normal()).filter(|_| follows);
            let node = |file| Node { kind: Kind::File as u32, file, ..Node::default() };
            return Ok(Found { place: file.map(|it| Place::at(node(it as u32))), path });
        }
        require(!path.bytes().is_empty(), ENOENT)?;
        match start {
            Some(start) => self.walk(start, path, follows),
            None => Ok(Found { place: None, path }),
        }
    }

    /// `follows` says whether a link at the very end is followed.
    fn walk(&self, mut place: Place, given: Path, follows: bool) -> Result<Found> {
        let bundle = &self.system.bundle;
        let (mut pending, mut at, mut links) = (given.bytes().to_vec(), 0, 0);
        // The path from where it first leaves the view, and whether it met a sealed folder before.
        let (mut exit, mut is_via_sealed): (Option<Vec<u8>>, _) = (None, false);
        while let Some(rest) = pending.get(at..) {
            let name = rest.split(|byte| *byte == b'/').next().unwrap_or_default();
            let (folder, is_last) = (place.node, name.len() == rest.len());
            if at == 0 && name.is_empty() {
                place = Place::at(bundle.nodes.first().copied().unwrap_or_default());
            } else if folder.kind() == Kind::Absent {
                require(name.is_empty(), ENOENT)?;
            } else {
                require(folder.is_folder(), ENOTDIR)?;
            }
            at += name.len() + 1;
            is_via_sealed |= exit.is_none() && place.depth == 0 && folder.kind() == Kind::Folder;
            match name {
                b"" | b"." => {}
                b".." if place.depth > 0 => place.depth -= 1,
                _ if place.depth > 0 => {
                    exit.get_or_insert_with(|| given.bytes().into());
                    place.depth += 1;
                }
                _ => match self.entry(&folder, name)? {
                    None => {
                        exit.get_or_insert_with(|| [bundle.text(folder.path), b"/", rest].concat());
                        place.depth = 1;
                    }
                    Some(link) if link.kind() == Kind::Link && (follows || !is_last) => {
                        links += 1;
                        require(links <= MAX_LINKS, ELOOP)?;
                        pending = [bundle.text(link.target), after(rest, name.len())].concat();
                        require(pending.len() < PATH_MAX as usize, ENAMETOOLONG)?;
                        at = 0;
                    }
                    Some(entry) => place.node = entry,
                },
            }
        }
        // After an unsealed name, `..` may lead anywhere. Where the path reads like a sealed one, it
        // counts as that, so that the kernel cannot answer for it.
        let is_astray = exit.is_some() && place.depth == 0 && place.node.kind() == Kind::Ancestor;
        // The kernel need not have a sealed folder, and has no descriptor for one.
        let path = match exit {
            _ if !is_via_sealed => given,
            Some(exit) => Path::new(&exit),
            None => Path::new(bundle.text(place.node.path)),
        };
        Ok(Found { place: Some(place).filter(|_| !is_astray), path })
    }

    /// The entry of a folder of the view; `None` if it is the kernel's.
    fn entry(&self, folder: &Node, name: &[u8]) -> Result<Option<Node>> {
        let bundle = &self.system.bundle;
        let link = |target| Node { kind: Kind::Link as u32, target, ..Node::default() };
        let own = match (bundle.text(folder.path), name) {
            (b"/proc", _) if name == self.process.id.get().to_string().as_bytes() => {
                bundle.child(folder, b"self").copied()
            }
            (b"/proc/self", b"exe") => Some(link(self.program()?.sealed.real_path)),
            (b"/proc/self", b"cwd") => self.sealed_folder().map(|node| link(node.path)),
            (b"/proc/self/fd", _) => {
                let number = core::str::from_utf8(name).ok().and_then(|it| it.parse::<u32>().ok());
                number.and_then(|it| self.open_file(it.into())).map(|open| link(open.node.path))
            }
            _ => None,
        };
        match own.or_else(|| bundle.child(folder, name).copied()) {
            Some(node) => Ok(Some(node).filter(|it| it.kind() != Kind::Unsealed)),
            None if folder.kind() == Kind::Ancestor => Ok(None),
            None if name.len() > NAME_MAX as usize => Err(ENAMETOOLONG),
            None => Ok(Some(Node::default())),
        }
    }
}
