//! The sealed view (G8): resolves a path as Linux would, in the bundle's tree, until it leaves that.
//!
//! A name is the bundle's to answer for as long as each step stays in the tree. Past an unsealed
//! entry it is the compute kernel's, which may have made that entry a link to anywhere.

use crate::prelude::*;
use alloc::string::ToString;
use postern_abi::bundle::{Kind, Node};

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

impl Thread {
    /// A bundle of format 1 has no view, only files under absolute names.
    pub fn has_view(&self) -> bool {
        !self.system.bundle.nodes.is_empty()
    }

    /// The node that the path of an `*at` call with these `AT_*` flags leads to, which may be absent.
    /// `None` if the kernel answers for the path.
    pub fn look_up(&self, directory: u64, address: u64, flags: u32) -> Result<Option<Node>> {
        let is_null = address == 0 && flags & AT_EMPTY_PATH != 0;
        let path = if is_null { Path::new(b"") } else { Path::read(&self.memory(), address)? };
        Ok(self.resolve(directory, &path, flags)?.and_then(Place::sealed))
    }

    /// As [`Self::look_up`], but an absent node is `ENOENT`.
    pub fn find(&self, directory: u64, address: u64, flags: u32) -> Result<Option<Node>> {
        let node = self.look_up(directory, address, flags)?;
        require(node.is_none_or(|it| it.kind() != Kind::Absent), ENOENT).map(|()| node)
    }

    /// Where a path leads from `directory`; `None` if only the kernel knows.
    pub fn resolve(&self, directory: u64, path: &Path, flags: u32) -> Result<Option<Place>> {
        let (bundle, follows) = (&self.system.bundle, flags & AT_SYMLINK_NOFOLLOW == 0);
        let start = match int(directory) {
            _ if path.bytes().starts_with(b"/") => bundle.nodes.first().copied().map(Place::at),
            AT_FDCWD => self.process.folder.get(),
            _ => self.open_file(directory).map(|open| Place::at(open.node)),
        };
        if path.bytes().is_empty() && flags & AT_EMPTY_PATH != 0 {
            return Ok(start);
        }
        if !self.has_view() {
            // It has no links either, so a question about the link itself is the kernel's.
            let file = bundle.find(&path.normal()).filter(|_| follows);
            let node = |file| Node { kind: Kind::File as u32, file, ..Node::default() };
            return Ok(file.map(|it| Place::at(node(bounded(it)))));
        }
        require(!path.bytes().is_empty(), ENOENT)?;
        start.map_or(Ok(None), |start| self.walk(start, path.bytes(), follows))
    }

    /// `follows` says whether a link at the very end is followed.
    fn walk(&self, mut place: Place, path: &[u8], follows: bool) -> Result<Option<Place>> {
        let bundle = &self.system.bundle;
        let (mut pending, mut at, mut links, mut has_left) = (path.to_vec(), 0, 0, false);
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
            match name {
                b"" | b"." => {}
                b".." if place.depth > 0 => place.depth -= 1,
                _ if place.depth > 0 => (place.depth, has_left) = (place.depth + 1, true),
                _ => match self.entry(&folder, name)? {
                    None => (place.depth, has_left) = (1, true),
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
        let is_astray = has_left && place.depth == 0 && place.node.kind() == Kind::Ancestor;
        Ok(Some(place).filter(|_| !is_astray))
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
            (b"/proc/self/fd", _) => match self.description_named(name) {
                Some(Description::Sealed(open)) => Some(link(open.node.path)),
                _ => None,
            },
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
