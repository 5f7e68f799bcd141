//! Reads each file of the root once, so that the bytes that were parsed are the bytes sealed.

use crate::{bundle_file, root::Root};
use anyhow::Result;
use std::cell::{Cell, RefCell};
use std::path::{Path, PathBuf};
use std::{collections::HashMap, io::Read, os::unix::fs::MetadataExt, rc::Rc};

/// Without set-user-ID and its kin: a trusted process has its caller's credentials.
pub const PERMISSION_BITS: u32 = 0o777;

/// A regular file as it was read.
pub struct Source {
    pub real_path: PathBuf,
    pub bytes: Vec<u8>,
    pub mode: u32,
    /// Python checks a `.pyc` against this time of its source.
    pub modified: i64,
}

pub struct Sources<'a> {
    pub root: &'a Root,
    read: RefCell<HashMap<PathBuf, Rc<Source>>>,
    total_size: Cell<u64>,
}

impl<'a> Sources<'a> {
    pub fn new(root: &'a Root) -> Self {
        Self { root, read: RefCell::default(), total_size: Cell::new(0) }
    }

    pub fn read(&self, path: &Path) -> Result<Rc<Source>> {
        let real_path = self.root.resolve(path)?;
        if let Some(source) = self.read.borrow().get(&real_path) {
            return Ok(source.clone());
        }
        let file = self.root.open(&real_path)?;
        let metadata = file.metadata()?;
        bundle_file::check_size(self.total_size.get().saturating_add(metadata.len()))?;
        let mut bytes = Vec::with_capacity(metadata.len().try_into()?);
        // Files in /proc are longer than they say.
        file.take(bundle_file::MAX_SIZE + 1).read_to_end(&mut bytes)?;
        self.total_size.set(self.total_size.get() + bytes.len() as u64);
        bundle_file::check_size(self.total_size.get())?;
        let (mode, modified) = (metadata.mode() & PERMISSION_BITS, metadata.mtime());
        let source = Rc::new(Source { real_path: real_path.clone(), bytes, mode, modified });
        self.read.borrow_mut().insert(real_path, source.clone());
        Ok(source)
    }
}
