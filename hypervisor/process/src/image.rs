//! Loads a sealed program into an empty process: its segments, its loader and its first stack.

use crate::heap;
use crate::prelude::*;
use crate::process::Program;
use core::mem::replace;
use postern_abi::bundle::{self, Bundle, Image, strings};
use postern_abi::lane::{DATA_SIZE, Start};
use postern_abi::{environment, hypercall::MAX_PROGRAM_PATH};

/// What the first thread starts with. It grows beyond that if its limit is higher.
const STACK_SIZE: u64 = 8 << 20;
/// Where a relocatable program goes, as on Linux.
const PROGRAM_BASE: u64 = 0x5555_5555_4000;
/// The stack, the mappings, the program and the heap each move by a random part of this.
const RANDOM_SPAN: u64 = 1 << 34;
const INTERRUPTS_ON: u64 = 0x202;
const WORD: u64 = size_of::<u64>() as u64;
const PROGRAM_HEADER_SIZE: u64 = 56;

/// NUL-terminated strings, one after another.
pub type List<'a> = &'a [u8];

fn span(bundle: &Bundle, image: &Image) -> u64 {
    let ends = bundle.segments(image).iter().map(|it| it.address + it.memory_size);
    ends.max().unwrap_or(0).next_multiple_of(PAGE)
}

/// The null-terminated array of pointers to the strings of `list`, which is at `address`.
pub fn pointers(list: List, address: u64) -> impl Iterator<Item = u64> {
    let next = |at: &mut u64, it: &[u8]| Some(replace(at, at.wrapping_add(it.len() as u64 + 1)));
    strings(list).scan(address, next).chain([0])
}

fn join<'a>(strings: impl Iterator<Item = &'a [u8]>) -> Result<Vec<u8>> {
    let mut list = heap::list_buffer()?;
    list.extend(strings.flat_map(|string| string.iter().chain(&[0])));
    Ok(list)
}

impl Thread {
    /// The first run of a new process. All that the twin can choose is which listed program starts,
    /// in which folder and with which descriptors, and what the manifest leaves open.
    pub fn start(&self) -> Result<()> {
        let area = self.lane.reserve(DATA_SIZE)?;
        self.lane.clear();
        let start: Start = self.lane.get(area, 0);
        let mut text = heap::list_buffer()?;
        text.resize((start.length as usize).min(DATA_SIZE - size_of::<Start>()), 0);
        self.lane.read(area, size_of::<Start>(), &mut text);
        let path = strings(&text).next().unwrap_or_default();
        let Some(program) = self.system.program(path) else {
            let shown = first(path, MAX_PROGRAM_PATH).escape_ascii();
            log::warn!("refused to start {shown}: it is not trusted");
            return Err(EACCES);
        };
        let arguments = join(strings(&text).skip(1).take(start.argument_count as usize))?;
        let environment = text.get(path.len() + 1 + arguments.len()..).unwrap_or_default();
        self.process.credentials.set(start.ids);
        self.process.actions.borrow_mut().reset(start.ignored);
        self.signals.blocked.set(start.blocked);
        self.load(program, &arguments, environment)?;
        let inherited = self.lane.inherited();
        self.note_folder(&inherited.folder);
        for (first, word) in (0..).step_by(u64::BITS as usize).zip(inherited.descriptors) {
            let mut open = (0..u64::BITS.into()).filter(|bit| word & (1 << bit) != 0);
            open.try_for_each(|bit: u64| self.descriptors().adopt(first + bit, false))?;
        }
        log::info!("{} starts as a trusted process", self.name());
        Ok(())
    }

    /// Makes this thread, the only one of an empty process, ready to run `program`.
    pub fn load(&self, program: &'static Program, argv: List, envp: List) -> Result<()> {
        let (bundle, sealed) = (&self.system.bundle, program.sealed);
        let mut arguments = join(strings(argv))?;
        if sealed.flags & bundle::PIN_ARGUMENTS != 0 || arguments.is_empty() {
            let (path, pinned) = (&program.trust.path, || bundle.list(sealed.arguments));
            let are_pinned = strings(&arguments).skip(1).eq(pinned());
            permit!(are_pinned, "to start {path} with other than its pinned arguments")?;
            // Some programs act on the name that they are called by.
            arguments = join([path.as_bytes()].into_iter().chain(pinned()))?;
        }
        let is_pinned = sealed.flags & bundle::PIN_ENVIRONMENT != 0;
        let environment = if is_pinned { bundle.text(sealed.environment) } else { envp };
        let environment = join(strings(environment).filter(|it| !environment::is_dropped(it)))?;
        self.process.program.set(program).or(Err(EINVAL))?;
        self.lay_out(program, &arguments, &environment)
    }

    /// Maps an image, at `base` if it is relocatable. Returns the addresses from its 0 to its end.
    fn map_image(&self, memory: &mut Memory, image: &Image, base: u64) -> Result<Range<u64>> {
        let bundle = &self.system.bundle;
        let base = if image.relocatable == 0 { 0 } else { base };
        let file =
            bundle.files.get(image.file as usize).and_then(|it| bundle.padded(it)).ok_or(EIO)?;
        for segment in bundle.segments(image).iter().filter(|it| it.memory_size > 0) {
            let (address, protection) = (base + segment.address, uint(segment.protection));
            let all = page_range(address - address % PAGE, address % PAGE + segment.memory_size)?;
            memory.map(all.start, Region::zeros(all.end, protection))?;
            if segment.file_size == 0 {
                continue;
            }
            let data_end = address + segment.file_size;
            let (end, origin) =
                (data_end.next_multiple_of(PAGE), address.wrapping_sub(segment.offset));
            let backing = Backing::Sealed(file);
            memory.map(all.start, Region { end, protection, backing, origin })?;
            if segment.memory_size > segment.file_size {
                let tail = (data_end, to_usize(end - data_end));
                memory.write_with(tail, Access::Fill, |_, part| part.fill(0))?;
            }
        }
        Ok(base..base + span(bundle, image))
    }

    /// Returns the vDSO's entry for the auxiliary vector.
    fn map_vdso(&self, memory: &mut Memory) -> Result<(u32, u64)> {
        let Some(clock) = self.system.clock.get() else { return Ok((AT_IGNORE, 0)) };
        let Range { start, end } = memory.find_free(2 * PAGE)?;
        let (origin, backing) = (start + PAGE, Backing::Clock(*clock));
        memory.map(start, Region { end: origin, protection: PROT_READ, backing, origin: start })?;
        let backing = Backing::Sealed(&self.system.processor.vdso().0);
        memory.map(origin, Region { end, protection: PROT_READ | PROT_EXEC, backing, origin })?;
        Ok((AT_SYSINFO_EHDR, origin))
    }

    fn lay_out(&self, program: &Program, arguments: List, environment: List) -> Result<()> {
        let (bundle, sealed) = (&self.system.bundle, program.sealed);
        let random = || self.system.processor.random();
        let shift = || random() % RANDOM_SPAN / PAGE * PAGE;
        let memory = &mut *self.memory();
        let stack_top = USER.end - shift();
        memory.map(stack_top - STACK_SIZE, Region::zeros(stack_top, PROT_READ | PROT_WRITE))?;
        memory.layout.stack = stack_top - STACK_SIZE..stack_top;
        memory.layout.mapping_top = stack_top - RANDOM_SPAN - shift();
        let main = self.map_image(memory, &sealed.image, PROGRAM_BASE + shift())?;
        let heap = main.end + shift();
        memory.layout.heap = heap..heap;
        let entry = main.start.wrapping_add(sealed.image.entry);
        let mut rip = entry;
        if sealed.loader.file != bundle::NO_FILE {
            let base = memory.find_free(span(bundle, &sealed.loader))?.start;
            memory.layout.loader = self.map_image(memory, &sealed.loader, base)?;
            rip = memory.layout.loader.start.wrapping_add(sealed.loader.entry);
        }

        let (loader, vdso) = (memory.layout.loader.start, self.map_vdso(memory)?);
        let [uid, euid, gid, egid] = self.process.credentials.get().map(u64::from);
        let mut top = stack_top - WORD;
        let mut push = |bytes: &[u8]| {
            top -= bytes.len() as u64;
            memory.write(top, bytes).map(|()| top)
        };
        let name = push(program.real_path)?;
        let environment_address = push(environment)?;
        let arguments_address = push(arguments)?;
        let auxiliary = [
            vdso,
            (AT_PHDR, main.start.wrapping_add(sealed.headers)),
            (AT_PHENT, PROGRAM_HEADER_SIZE),
            (AT_PHNUM, sealed.header_count.into()),
            (AT_PAGESZ, PAGE),
            (AT_BASE, loader),
            (AT_ENTRY, entry),
            (AT_UID, uid),
            (AT_EUID, euid),
            (AT_GID, gid),
            (AT_EGID, egid),
            (AT_PLATFORM, push(b"x86_64\0")?),
            (AT_CLKTCK, 100),
            (AT_SECURE, 0),
            (AT_RANDOM, push([random(), random()].as_bytes())?),
            (AT_EXECFN, name),
            (AT_NULL, 0),
        ];
        let auxiliary = auxiliary.map(|(key, value)| [key.into(), value]);
        let argv = pointers(arguments, arguments_address);
        let envp = pointers(environment, environment_address);
        // The count, at the lowest address, must lie on a 16-byte boundary.
        let count = strings(arguments).count() as u64;
        let words = 1 + count + 1 + strings(environment).count() as u64 + 1;
        let rsp = (top - size_of_val(&auxiliary) as u64 - words * WORD) & !15;
        let vector = rsp + words * WORD;
        let all = [count].into_iter().chain(argv).chain(envp);
        (0..).zip(all).try_for_each(|(index, word)| memory.put(rsp + index * WORD, &word))?;
        memory.put(vector, &auxiliary)?;
        memory.layout.auxiliary = vector..vector + size_of_val(&auxiliary) as u64;
        memory.layout.environment = environment_address..name;
        let registers = &mut self.context.borrow_mut().registers;
        (registers.rsp, registers.rip, registers.rflags) = (rsp, rip, INTERRUPTS_ON);
        Ok(())
    }
}
