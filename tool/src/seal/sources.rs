//! The files of the root that sealing has looked at. One that changes afterwards is an error, so
//! that the bytes that were parsed are the bytes sealed.

use crate::bundle_file::{self, stream::Data};
use crate::root::Root;
use anyhow::Result;
use std::cell::{Cell, RefCell};
use std::path::{Path, PathBuf};
use std::{collections::HashMap, os::unix::fs::MetadataExt, rc::Rc};

/// Without set-user-ID and its kin: a trusted process has its caller's credentials.
pub const PERMISSION_BITS: u32 = 0o777;

/// A regular file as it was first seen.
pub struct Source {
    pub real_path: PathBuf,
    pub data: Data,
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
        let data = Data::of_file(self.root.outside(&real_path), file, bundle_file::MAX_SIZE + 1)?;
        self.total_size.set(self.total_size.get() + data.size());
        bundle_file::check_size(self.total_size.get())?;
        let (mode, modified) = (metadata.mode() & PERMISSION_BITS, metadata.mtime());
        let source = Rc::new(Source { real_path: real_path.clone(), data, mode, modified });
        self.read.borrow_mut().insert(real_path, source.clone());
        Ok(source)
    }
}
