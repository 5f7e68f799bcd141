//! The files of `/proc/self` that describe a program's memory. The kernel's would describe the twin,
//! so the hypervisor writes each into a memory file when it is opened.

use super::memory_file::MemoryFile;
use crate::prelude::*;
use alloc::format;
use postern_abi::bundle::{Kind, Node};

/// The column at which Linux starts a mapping's name.
const NAME_COLUMN: usize = 73;

fn append(file: &Shared, bytes: &[u8]) -> Result<()> {
    let start = file.size();
    file.resize(start + bytes.len() as u64);
    for Piece { page, within, before } in frame::pieces(start, bytes.len()) {
        file.write(page, |it| frame::copy(after_mut(it, within.start), after(bytes, before)))?;
    }
    Ok(())
}

impl Thread {
    /// What follows the process's own folder of `/proc` in a normal path. Empty for any other path.
    pub fn own_name(&self, normal: &[u8]) -> Vec<u8> {
        let by_id = format!("/proc/{}/", self.process.id.get());
        let folders = ["/proc/self/", "/proc/thread-self/", &by_id];
        let name = folders.iter().find_map(|it| normal.strip_prefix(it.as_bytes()));
        let name = name.or(normal.strip_prefix(b"/dev/").filter(|it| it.starts_with(b"fd/")));
        name.filter(|it| it.len() <= NAME_MAX as usize).unwrap_or_default().into()
    }

    /// What the descriptor stands for whose number is this entry of `/proc/self/fd`.
    pub fn description_named(&self, entry: &[u8]) -> Option<Description> {
        Some(self.description(core::str::from_utf8(entry).ok()?.parse::<u32>().ok()?.into()))
    }

    /// Opens `auxv`, `environ` or `maps`.
    pub async fn open_own(&self, name: &[u8], flags: u32) -> Result<u64> {
        let (file, layout) = (Shared::new(0, F_SEAL_SEAL), self.memory().layout.clone());
        let range = match name {
            b"auxv" => layout.auxiliary,
            b"environ" => layout.environment,
            _ => self.list_mappings(&file).and(Ok(0..0))?,
        };
        require(flags & O_ACCMODE == O_RDONLY, EACCES)?;
        let (length, mut result) = (to_usize(range.end - range.start), Ok(()));
        let copy = |_, part: &[u8]| result = result.and_then(|()| append(&file, part));
        self.memory().read_with((range.start, length), Access::Read, copy).and(result)?;
        let closes = flags & O_CLOEXEC != 0;
        let args = [self.lane.keep(&0u8)?.address, if closes { MFD_CLOEXEC.into() } else { 0 }];
        let number = self.lane.step(__NR_memfd_create, &args, MAX_DESCRIPTOR).await?;
        self.descriptors().add(number, MemoryFile::open(file, false), closes)
    }

    fn list_mappings(&self, file: &Shared) -> Result<()> {
        let memory = self.memory();
        for (start, region) in memory.regions() {
            let right = |bit, letter| if region.protection & bit != 0 { letter } else { '-' };
            let (r, w, x) = (right(PROT_READ, 'r'), right(PROT_WRITE, 'w'), right(PROT_EXEC, 'x'));
            let (sharing, offset) = match region.backing {
                Backing::Sealed(_) => ('p', start.wrapping_sub(region.origin)),
                Backing::Shared { .. } | Backing::Guest { .. } => ('s', 0),
                _ => ('p', 0),
            };
            let line =
                format!("{start:08x}-{:08x} {r}{w}{x}{sharing} {offset:08x} 00:00 0 ", region.end);
            let name = self.name_mapping(&memory, *start, region);
            let line = format!("{line:0$}", if name.is_empty() { 0 } else { NAME_COLUMN });
            append(file, &[line.as_bytes(), name, b"\n"].concat())?;
        }
        Ok(())
    }

    fn name_mapping(&self, memory: &Memory, start: u64, region: &Region) -> &'static [u8] {
        let bundle = &self.system.bundle;
        match region.backing {
            Backing::Sealed(bytes) => {
                let is_it = |file| bundle.padded(file).is_some_and(|it| core::ptr::eq(it, bytes));
                let Some(file) = bundle.files.iter().position(is_it) else { return b"[vdso]" };
                let is_file = |it: &&Node| it.kind() == Kind::File && it.file as usize == file;
                bundle.nodes.iter().find(is_file).map_or(b"", |node| bundle.text(node.path))
            }
            Backing::Clock(_) => b"[vvar]",
            _ if memory.layout.stack.contains(&start) => b"[stack]",
            _ if memory.layout.heap.contains(&start) => b"[heap]",
            _ => b"",
        }
    }
}
