//! Paths that a process names.

use crate::lane::Lane;
use crate::prelude::*;

/// A path with its NUL.
pub struct Path(Vec<u8>);

impl Path {
    pub fn new(path: &[u8]) -> Self {
        Self([path, &[0]].concat())
    }

    pub fn read(memory: &Memory, address: u64) -> Result<Self> {
        let mut path = Vec::new();
        let read = memory.append_string(address, &mut path, PATH_MAX as usize);
        require(read != Err(E2BIG), ENAMETOOLONG).and(read).map(|()| Self(path))
    }

    pub fn bytes(&self) -> &[u8] {
        self.0.strip_suffix(&[0]).unwrap_or_default()
    }

    /// Lays it out for the twin.
    pub fn lend(&self, lane: &Lane) -> Result<Area> {
        lane.keep(self.0.as_slice())
    }

    /// An absolute path without `.`, `..` and doubled slashes, as a manifest spells it. A relative
    /// one is left as it is, and so is in no `open` list: the kernel may choose the working directory.
    pub fn normal(&self) -> Vec<u8> {
        let Some(rest) = self.bytes().strip_prefix(b"/") else { return self.bytes().into() };
        let mut normal = Vec::with_capacity(self.bytes().len());
        for part in rest.split(|byte| *byte == b'/') {
            match part {
                b"" | b"." => {}
                b".." => {
                    normal.truncate(normal.iter().rposition(|byte| *byte == b'/').unwrap_or(0))
                }
                _ => normal.extend(b"/".iter().chain(part)),
            }
        }
        if normal.is_empty() || rest.ends_with(b"/") {
            normal.push(b'/');
        }
        normal
    }
}
