//! What goes into a bundle, and its layout in the format of `postern_abi::bundle`.
//!
//! Every table is sorted by path, so the order in which things were added leaves no trace.

use super::view::{Entry, View};
use super::{loader::Object, sources::Source};
use crate::bundle_file::{BundleFile, stream::Data};
use crate::manifest;
use anyhow::{Context, Result, ensure};
use postern_abi::bundle::{self, Header, Image, Kind, Node, PAGE_SIZE, Segment, Text};
use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};
use std::{ffi::OsStr, ffi::OsString, os::unix::ffi::OsStrExt, rc::Rc};
use zerocopy::IntoBytes;

/// The most names in a bundle.
pub const MAX_NAMES: usize = 200_000;
/// The longest name, in bytes: Linux's `PATH_MAX` without the NUL.
const MAX_NAME_LENGTH: usize = 4095;

/// Files by each of their names, in the order of bytes that `Bundle::find` searches by.
#[derive(Default)]
pub struct Contents {
    names: BTreeMap<OsString, Rc<Source>>,
}

/// A program as the bundle describes it.
pub struct Program<'a> {
    pub pins: &'a manifest::Program,
    pub image: &'a Object,
    pub loader: Option<&'a Object>,
}

impl Contents {
    pub fn has(&self, name: &Path) -> bool {
        self.names.contains_key(name.as_os_str())
    }

    pub fn add(&mut self, name: PathBuf, source: &Rc<Source>) -> Result<()> {
        let length = name.as_os_str().len();
        ensure!(length <= MAX_NAME_LENGTH, "{name:?} is longer than {MAX_NAME_LENGTH} bytes");
        let known = self.names.entry(name.clone().into()).or_insert_with(|| source.clone());
        ensure!(
            known.real_path == source.real_path,
            "{name:?} would name both {:?} and {:?}, because a `..` follows a symbolic link",
            known.real_path,
            source.real_path
        );
        ensure!(self.names.len() <= MAX_NAMES, "a bundle holds at most {MAX_NAMES} names");
        Ok(())
    }

    /// Lays the bundle out. The files of `view` and `programs` must have been added.
    pub fn to_bundle(&self, view: &View, programs: &[Program]) -> Result<BundleFile> {
        let by_path: BTreeMap<_, _> =
            self.names.values().map(|it| (&it.real_path, &**it)).collect();
        let mut tables = Tables { sources: by_path.into_values().collect(), ..Tables::default() };
        for (name, source) in &self.names {
            let name = tables.add_text(name.as_bytes())?;
            tables
                .paths
                .push(bundle::Path { name, file: tables.index_of(&source.real_path)?.into() });
        }
        let mut programs: Vec<_> = programs.iter().collect();
        programs.sort_by_key(|program| &program.image.source.real_path);
        programs.into_iter().try_for_each(|program| tables.add_program(program))?;
        tables.add_view(view)?;
        tables.join()
    }
}

#[derive(Default)]
struct Tables<'a> {
    /// Sorted by real path.
    sources: Vec<&'a Source>,
    paths: Vec<bundle::Path>,
    programs: Vec<bundle::Program>,
    segments: Vec<Segment>,
    text: Vec<u8>,
    nodes: Vec<Node>,
}

impl Tables<'_> {
    fn index_of(&self, real_path: &Path) -> Result<u32> {
        let index = self.sources.binary_search_by_key(&real_path, |it| &it.real_path);
        Ok(index.ok().with_context(|| format!("{real_path:?} has no name"))?.try_into()?)
    }

    fn add_text(&mut self, bytes: &[u8]) -> Result<Text> {
        let text = Text { offset: self.text.len().try_into()?, length: bytes.len().try_into()? };
        self.text.extend(bytes);
        Ok(text)
    }

    fn add_list(&mut self, list: &Option<Vec<String>>) -> Result<Text> {
        let bytes: Vec<_> = list.iter().flatten().flat_map(|it| it.bytes().chain([0])).collect();
        self.add_text(&bytes)
    }

    fn add_image(&mut self, object: &Object) -> Result<Image> {
        let first_segment = self.segments.len().try_into()?;
        self.segments.extend(&object.elf.segments);
        Ok(Image {
            file: self.index_of(&object.source.real_path)?,
            relocatable: object.elf.relocatable.into(),
            first_segment,
            segment_count: object.elf.segments.len().try_into()?,
            entry: object.elf.entry,
        })
    }

    fn add_program(&mut self, Program { pins, image, loader }: &Program) -> Result<()> {
        let flag = |list: &Option<_>, flag| if list.is_some() { flag } else { 0 };
        let program = bundle::Program {
            real_path: self.add_text(image.source.real_path.as_os_str().as_bytes())?,
            image: self.add_image(image)?,
            loader: match loader {
                Some(loader) => self.add_image(loader)?,
                None => Image { file: bundle::NO_FILE, ..Image::default() },
            },
            headers: image.elf.headers.unwrap_or_default(),
            header_count: image.elf.header_count,
            flags: flag(&pins.arguments, bundle::PIN_ARGUMENTS)
                | flag(&pins.environment, bundle::PIN_ENVIRONMENT)
                | flag(&pins.open, bundle::LIMIT_OPEN),
            arguments: self.add_list(&pins.arguments)?,
            environment: self.add_list(&pins.environment)?,
            open: self.add_list(&pins.open)?,
        };
        self.programs.push(program);
        Ok(())
    }

    /// The root comes first, and then the entries of each folder in turn.
    fn add_view(&mut self, view: &View) -> Result<()> {
        ensure!(view.entries().count() <= MAX_NAMES, "a bundle holds at most {MAX_NAMES} names");
        let mut nodes = HashMap::new();
        // For each folder, its entries' names with their paths.
        let mut listings = BTreeMap::new();
        for (path, entry) in view.entries() {
            let node = *nodes.entry(path).or_insert(self.node(path, entry)?);
            if node.is_folder() {
                let dots =
                    [(OsStr::new("."), path), ("..".as_ref(), path.parent().unwrap_or(path))];
                listings.insert(path, BTreeMap::from(dots));
            }
            if let Some((folder, name)) = path.parent().zip(path.file_name()) {
                let listing = listings.get_mut(folder);
                listing.with_context(|| format!("{folder:?} is not a folder"))?.insert(name, path);
            }
        }
        let mut first_child = 1;
        for (path, listing) in &listings {
            let child_count = listing.len().try_into()?;
            nodes.insert(path, Node { first_child, child_count, ..nodes[path] });
            first_child += child_count;
        }
        self.nodes.push(nodes[Path::new("/")]);
        for (name, path) in listings.into_values().flatten() {
            let name = self.add_text(name.as_bytes())?;
            self.nodes.push(Node { name, ..nodes[path] });
        }
        Ok(())
    }

    fn node(&mut self, path: &Path, entry: &Entry) -> Result<Node> {
        const ANCESTOR_MODE: u32 = 0o755;
        let mut node =
            Node { path: self.add_text(path.as_os_str().as_bytes())?, ..Node::default() };
        let kind = match entry {
            Entry::Absent => Kind::Absent,
            Entry::Unsealed => Kind::Unsealed,
            Entry::File => {
                node.file = self.index_of(path)?;
                Kind::File
            }
            Entry::Link(target) => {
                node.target = self.add_text(target.as_os_str().as_bytes())?;
                Kind::Link
            }
            Entry::Folder { mode } => {
                node.mode = *mode;
                Kind::Folder
            }
            Entry::Ancestor => {
                node.mode = ANCESTOR_MODE;
                Kind::Ancestor
            }
        };
        Ok(Node { kind: kind as u32, ..node })
    }

    /// Gives each file its place, from `start` on.
    ///
    /// Copies share their pages but keep rows of their own: a program is known by its row, and a
    /// copy of a trusted program is not trusted.
    fn place_files(&self, start: u64) -> Result<Places> {
        let mut places = Places { files: Vec::new(), contents: BTreeMap::new(), end: start };
        let mut with_size = HashMap::<_, usize>::new();
        for source in &self.sources {
            *with_size.entry(source.data.size()).or_default() += 1;
        }
        let mut placed = HashMap::new();
        for Source { data, modified, mode, .. } in &self.sources {
            let size = data.size();
            let digest = (with_size[&size] > 1).then(|| data.sha256()).transpose()?;
            let offset = *placed.entry((size, digest)).or_insert(places.end);
            if offset == places.end && size > 0 {
                places.contents.insert(offset, data.clone());
                places.end += size.next_multiple_of(PAGE_SIZE);
            }
            let (modified, mode) = (*modified, (*mode).into());
            places.files.push(bundle::File { offset, size, modified, mode });
        }
        Ok(places)
    }

    fn join(&self) -> Result<BundleFile> {
        let mut rest =
            [self.paths.as_bytes(), self.programs.as_bytes(), self.segments.as_bytes(), &self.text]
                .concat();
        rest.resize(rest.len().next_multiple_of(align_of::<u64>()), 0);
        rest.extend((self.nodes.len() as u64).as_bytes());
        rest.extend(self.nodes.as_bytes());
        let length =
            size_of::<Header>() + self.sources.len() * size_of::<bundle::File>() + rest.len();
        let Places { files, contents, end } =
            self.place_files((length as u64).next_multiple_of(PAGE_SIZE))?;
        let header = Header {
            magic: bundle::MAGIC,
            version: bundle::VERSION,
            reserved: 0,
            digest: [0; 32],
            size: end,
            files: files.len().try_into()?,
            paths: self.paths.len().try_into()?,
            programs: self.programs.len().try_into()?,
            segments: self.segments.len().try_into()?,
            text_length: self.text.len() as u64,
        };
        BundleFile::join([header.as_bytes(), files.as_bytes(), &rest].concat(), contents)
    }
}

/// Where the files lie in the bundle.
struct Places {
    files: Vec<bundle::File>,
    /// By offset.
    contents: BTreeMap<u64, Data>,
    end: u64,
}
