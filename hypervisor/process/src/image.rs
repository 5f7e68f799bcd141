//! Loads a sealed program into an empty process: its segments, its loader and its first stack.

use crate::heap;
use crate::memory::{Access, Backing, Memory, PAGE, Region, USER, page_range};
use crate::prelude::*;
use crate::process::Program;
use postern_abi::bundle::{self, Bundle, Image, strings};
use postern_abi::environment;
use postern_abi::hypercall::MAX_PROGRAM_PATH;
use postern_abi::lane::{DATA_SIZE, Start};

/// What the first thread starts with. It grows beyond that if its limit is higher.
const STACK_SIZE: u64 = 8 << 20;
/// Where a relocatable program goes, as on Linux.
const PROGRAM_BASE: u64 = 0x5555_5555_4000;
/// The stack, the mappings, the program and the heap each move by a random part of this.
const RANDOM_SPAN: u64 = 1 << 34;
const INTERRUPTS_ON: u64 = 0x202;
const PROGRAM_HEADER_SIZE: u64 = 56;

/// NUL-terminated strings, one after another.
pub type List<'a> = &'a [u8];

fn span(bundle: &Bundle, image: &Image) -> u64 {
    let ends = bundle.segments(image).iter().map(|it| it.address + it.memory_size);
    ends.max().unwrap_or(0).next_multiple_of(PAGE)
}

/// Maps an image, at `base` if it is relocatable, and returns the addresses from its 0 to its end.
fn map(
    memory: &mut Memory,
    bundle: &Bundle<'static>,
    image: &Image,
    base: u64,
) -> Result<Range<u64>> {
    let base = if image.relocatable == 0 { 0 } else { base };
    let file = bundle.files.get(image.file as usize).and_then(|it| bundle.padded(it)).ok_or(EIO)?;
    for segment in bundle.segments(image).iter().filter(|it| it.memory_size > 0) {
        let (address, protection) = (base + segment.address, segment.protection as u32);
        let all = page_range(address - address % PAGE, address % PAGE + segment.memory_size)?;
        memory.map(all.start, Region::zeros(all.end, protection))?;
        if segment.file_size == 0 {
            continue;
        }
        let data_end = address + segment.file_size;
        let (end, origin) = (data_end.next_multiple_of(PAGE), address.wrapping_sub(segment.offset));
        memory
            .map(all.start, Region { end, protection, backing: Backing::Sealed(file), origin })?;
        if segment.memory_size > segment.file_size {
            let tail = (data_end, (end - data_end) as usize);
            memory.write_with(tail, Access::Fill, |_, part| part.fill(0))?;
        }
    }
    Ok(base..base + span(bundle, image))
}

/// Builds the first stack, downwards.
struct Stack<'a> {
    memory: &'a mut Memory,
    pointer: u64,
}

impl Stack<'_> {
    fn push(&mut self, bytes: &[u8]) -> Result<u64> {
        self.pointer = self.pointer.wrapping_sub(bytes.len() as u64);
        self.memory.write(self.pointer, bytes).map(|()| self.pointer)
    }

    /// Pushes a null-terminated array of pointers to the strings of `list`, which is at `address`.
    fn push_pointers(&mut self, list: List, address: u64) -> Result<()> {
        self.push(0u64.as_bytes())?;
        let mut end = address + list.len() as u64;
        for string in list.split_inclusive(|byte| *byte == 0).rev() {
            end -= string.len() as u64;
            self.push(end.as_bytes())?;
        }
        Ok(())
    }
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
            log::warn!(
                "refused to start {}: it is not trusted",
                first(path, MAX_PROGRAM_PATH).escape_ascii()
            );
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
    pub fn load(
        &self,
        program: &'static Program,
        arguments: List,
        environment: List,
    ) -> Result<()> {
        let (bundle, sealed) = (&self.system.bundle, program.sealed);
        let mut arguments = join(strings(arguments))?;
        if sealed.flags & bundle::PIN_ARGUMENTS != 0 || arguments.is_empty() {
            let pinned = || bundle.list(sealed.arguments);
            if !strings(&arguments).skip(1).eq(pinned()) {
                refuse!("to start {} with other than its pinned arguments", program.trust.path);
                return Err(EACCES);
            }
            // Some programs act on the name that they are called by.
            arguments = join([program.trust.path.as_bytes()].into_iter().chain(pinned()))?;
        }
        let is_pinned = sealed.flags & bundle::PIN_ENVIRONMENT != 0;
        let environment = if is_pinned { bundle.text(sealed.environment) } else { environment };
        let environment = join(strings(environment).filter(|it| !environment::is_dropped(it)))?;
        self.process.program.set(program).or(Err(EINVAL))?;
        self.lay_out(program, &arguments, &environment)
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
        let main = map(memory, bundle, &sealed.image, PROGRAM_BASE + shift())?;
        let heap = main.end + shift();
        memory.layout.heap = heap..heap;
        let entry = main.start.wrapping_add(sealed.image.entry);
        let mut rip = entry;
        if sealed.loader.file != bundle::NO_FILE {
            let base = memory.find_free(span(bundle, &sealed.loader))?.start;
            memory.layout.loader = map(memory, bundle, &sealed.loader, base)?;
            rip = memory.layout.loader.start.wrapping_add(sealed.loader.entry);
        }

        let (loader, vdso) = (memory.layout.loader.start, self.map_vdso(memory)?);
        let [uid, euid, gid, egid] = self.process.credentials.get().map(u64::from);
        let mut stack = Stack { memory, pointer: stack_top - 8 };
        let name = stack.push(program.real_path)?;
        let environment_address = stack.push(environment)?;
        let arguments_address = stack.push(arguments)?;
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
            (AT_PLATFORM, stack.push(b"x86_64\0")?),
            (AT_CLKTCK, 100),
            (AT_SECURE, 0),
            (AT_RANDOM, stack.push([random(), random()].as_bytes())?),
            (AT_EXECFN, name),
            (AT_NULL, 0),
        ];
        let auxiliary = auxiliary.map(|(key, value)| [key.into(), value]);
        // The count, which is pushed last, must land on a 16-byte boundary.
        let count = strings(arguments).count() as u64;
        let words = 1 + count + 1 + strings(environment).count() as u64 + 1;
        stack.pointer -= stack.pointer % 16 + words % 2 * 8;
        let vector = stack.push(auxiliary.as_bytes())?;
        stack.memory.layout.auxiliary = vector..vector + size_of_val(&auxiliary) as u64;
        stack.memory.layout.environment = environment_address..name;
        stack.push_pointers(environment, environment_address)?;
        stack.push_pointers(arguments, arguments_address)?;
        let registers = &mut self.context.borrow_mut().registers;
        (registers.rsp, registers.rip) = (stack.push(count.as_bytes())?, rip);
        registers.rflags = INTERRUPTS_ON;
        Ok(())
    }
}
