//! What the kernel and the loader read in an ELF file. Like them, it ignores sections.

use crate::bundle_file::stream::Data;
use anyhow::{Context, Result, bail, ensure};
use object::elf::{self, Dyn64, FileHeader64, ProgramHeader64};
use object::read::elf::{Dyn, FileHeader, ProgramHeader};
use object::{LittleEndian as LE, ReadCache};
use postern_abi::bundle::{PAGE_SIZE, Segment};
use std::ffi::{CStr, OsStr, OsString};
use std::io::{self, BufRead, BufReader, Read};
use std::{os::unix::ffi::OsStrExt, path::PathBuf};

const DAMAGED: &str = "it is a truncated or damaged ELF file";
/// The bundle's parser refuses segments that reach this address.
const ADDRESS_LIMIT: u64 = 1 << 46;
/// Each `PF_*` flag with its `PROT_*` bit.
const PROTECTIONS: [(u32, u64); 3] = [(elf::PF_R, 1), (elf::PF_W, 2), (elf::PF_X, PROT_EXEC)];
const PROT_EXEC: u64 = 4;
/// Enough for the ELF header, and for as much of a `#!` line as Linux reads.
const START_SIZE: u64 = 256;

/// An x86-64 program or shared library.
#[derive(Default)]
pub struct Elf {
    pub relocatable: bool,
    pub entry: u64,
    pub segments: Vec<Segment>,
    /// Address of the program headers, if a segment maps them.
    pub headers: Option<u64>,
    pub header_count: u32,
    pub interpreter: Option<PathBuf>,
    pub soname: Option<OsString>,
    pub needed: Vec<OsString>,
    pub rpath: Option<OsString>,
    pub runpath: Option<OsString>,
    /// Linked with `-z nodefaultlib`.
    pub no_default_folders: bool,
}

/// Whether `data` claims to be an x86-64 program or shared library.
pub fn is_loadable(data: &Data) -> bool {
    start(data).is_ok_and(|bytes| header(&bytes).is_ok())
}

/// Whether `data` is ELF for another processor. The loader passes over such a library.
pub fn is_foreign(data: &Data) -> bool {
    start(data).is_ok_and(|bytes| has_foreign_header(&bytes))
}

fn start(data: &Data) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(START_SIZE as usize);
    data.open_at(0)?.take(START_SIZE).read_to_end(&mut bytes).map(|_| bytes)
}

fn has_foreign_header(bytes: &[u8]) -> bool {
    let Ok((header, _)) = object::from_bytes::<FileHeader64<LE>>(bytes) else { return false };
    header.e_ident.magic == elf::ELFMAG
        && (header.e_ident.class != elf::ELFCLASS64 || header.e_machine(LE) != elf::EM_X86_64)
}

fn header(bytes: &[u8]) -> Result<&FileHeader64<LE>> {
    if let Some(script) = bytes.strip_prefix(b"#!") {
        let line: Vec<_> = script.iter().copied().take_while(|it| *it != b'\n').collect();
        bail!(
            "it is a script: trust its interpreter ({:?}) instead, with a manifest that pins the \
             arguments and seals the script",
            String::from_utf8_lossy(&line).trim()
        );
    }
    ensure!(bytes.starts_with(&elf::ELFMAG), "it is not an ELF file");
    ensure!(!has_foreign_header(bytes), "it is not built for x86-64");
    let header = FileHeader64::<LE>::parse(bytes).ok().context(DAMAGED)?;
    let is_linked = matches!(header.e_type(LE), elf::ET_EXEC | elf::ET_DYN);
    ensure!(is_linked, "it is neither a program nor a shared library");
    Ok(header)
}

impl Elf {
    pub fn parse(data: &Data) -> Result<Self> {
        let (start, bytes) = (start(data)?, &ReadCache::new(data.open_at(0)?));
        let header = header(&start)?;
        let table = header.program_headers(LE, bytes).ok().context(DAMAGED)?;
        let loads = table.iter().filter(|it| it.p_type(LE) == elf::PT_LOAD && it.p_memsz(LE) > 0);
        let mut elf = Self {
            relocatable: header.e_type(LE) == elf::ET_DYN,
            entry: header.e_entry(LE),
            segments: loads.map(|it| segment(it, data)).collect::<Option<_>>().context(DAMAGED)?,
            header_count: table.len().try_into()?,
            ..Self::default()
        };
        ensure!(
            !elf.segments.is_empty() && elf.segments.is_sorted_by_key(|it| it.address),
            DAMAGED
        );
        elf.headers = elf.address_of(header.e_phoff(LE));
        for row in table {
            if let Some(path) = row.interpreter(LE, bytes).ok().context(DAMAGED)? {
                elf.interpreter.get_or_insert(OsStr::from_bytes(path).into());
            }
            if let Some(dynamic) = row.dynamic(LE, bytes).ok().context(DAMAGED)? {
                elf.read_dynamic(dynamic, data).context(DAMAGED)?;
            }
        }
        Ok(elf)
    }

    /// Whether Linux could start it.
    pub fn is_program(&self) -> bool {
        let holds_entry = |it: &Segment| {
            it.protection & PROT_EXEC != 0
                && (it.address..it.address + it.memory_size).contains(&self.entry)
        };
        self.entry != 0
            && self.segments.iter().any(holds_entry)
            && (self.interpreter.is_some() || self.needed.is_empty())
    }

    fn read_dynamic(&mut self, entries: &[Dyn64<LE>], data: &Data) -> Option<()> {
        let entries = entries.iter().take_while(|it| it.d_tag(LE) != u64::from(elf::DT_NULL));
        let table = entries.clone().find(|it| it.tag32(LE) == Some(elf::DT_STRTAB));
        let table = table.and_then(|it| self.offset_of(it.d_val(LE)));
        let string = |offset: u64| -> Option<OsString> {
            let (rest, mut bytes) = (data.open_at(table?.checked_add(offset)?).ok()?, Vec::new());
            BufReader::new(rest).read_until(0, &mut bytes).ok()?;
            let string = CStr::from_bytes_with_nul(&bytes).ok()?;
            Some(OsStr::from_bytes(string.to_bytes()).into())
        };
        for entry in entries {
            let value = entry.d_val(LE);
            match entry.tag32(LE) {
                Some(elf::DT_NEEDED | elf::DT_FILTER) => self.needed.push(string(value)?),
                Some(elf::DT_SONAME) => self.soname = Some(string(value)?),
                Some(elf::DT_RPATH) => self.rpath = Some(string(value)?),
                Some(elf::DT_RUNPATH) => self.runpath = Some(string(value)?),
                Some(elf::DT_FLAGS_1) => {
                    self.no_default_folders = value & u64::from(elf::DF_1_NODEFLIB) != 0
                }
                _ => {}
            }
        }
        Some(())
    }

    fn address_of(&self, offset: u64) -> Option<u64> {
        self.segments.iter().find_map(|it| {
            Some(it.address + offset.checked_sub(it.offset).filter(|at| *at < it.file_size)?)
        })
    }

    fn offset_of(&self, address: u64) -> Option<u64> {
        self.segments.iter().find_map(|it| {
            Some(it.offset + address.checked_sub(it.address).filter(|at| *at < it.file_size)?)
        })
    }
}

fn segment(row: &ProgramHeader64<LE>, data: &Data) -> Option<Segment> {
    let granted = PROTECTIONS.iter().filter(|(flag, _)| row.p_flags(LE) & flag != 0);
    let mut segment = Segment {
        address: row.p_vaddr(LE),
        memory_size: row.p_memsz(LE),
        offset: row.p_offset(LE),
        file_size: row.p_filesz(LE),
        protection: granted.map(|(_, bit)| bit).sum(),
    };
    // A segment of zeros alone may name an offset past the end of the file.
    if segment.file_size == 0 {
        segment.offset = segment.address % PAGE_SIZE;
    }
    let is_sound = segment.offset.checked_add(segment.file_size)? <= data.size()
        && segment.file_size <= segment.memory_size
        && segment.address % PAGE_SIZE == segment.offset % PAGE_SIZE
        && segment.address.checked_add(segment.memory_size)? < ADDRESS_LIMIT;
    is_sound.then_some(segment)
}
