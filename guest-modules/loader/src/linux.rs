//! Plans the start of a Linux guest by the 64-bit boot protocol (Documentation/arch/x86/boot.rst
//! and zero-page.rst in Linux).
//!
//! Whatever the kernel's header says, it is placed in its VM's free RAM.

use alloc::{vec, vec::Vec};
use core::ops::Range;

use postern_platform::bytes::get;
use postern_platform::memory::{LOW, MIB, PAGE, RangeSet, Region};
use postern_platform::screen::Screen;
use postern_platform::{Result, fail};

use crate::efi::Descriptor;
use crate::put;

/// Offsets in the zero page. From `SETUP_SECTORS` on they hold in the kernel's file too.
mod field {
    pub const CURSOR_ROW: usize = 0x001;
    pub const MODE_AND_COLUMNS: usize = 0x006;
    pub const ROWS: usize = 0x00e;
    pub const SCREEN_TYPE: usize = 0x00f;
    pub const FONT_HEIGHT: usize = 0x010;
    pub const WIDTH_HEIGHT_DEPTH: usize = 0x012;
    pub const SCREEN_ADDRESS: usize = 0x018;
    pub const SCREEN_SIZE: usize = 0x01c;
    pub const PITCH: usize = 0x024;
    pub const COLOURS: usize = 0x026;
    pub const SCREEN_FLAGS: usize = 0x036;
    pub const SCREEN_ADDRESS_HIGH: usize = 0x03a;
    pub const ACPI_RSDP: usize = 0x070;
    pub const EFI_INFO: usize = 0x1c0;
    pub const E820_COUNT: usize = 0x1e8;
    pub const SETUP_SECTORS: usize = 0x1f1;
    pub const HEADER_LENGTH: usize = 0x201;
    pub const MAGIC: usize = 0x202;
    pub const VERSION: usize = 0x206;
    pub const LOADER: usize = 0x210;
    pub const INITRD_ADDRESS: usize = 0x218;
    pub const INITRD_SIZE: usize = 0x21c;
    pub const COMMAND_LINE: usize = 0x228;
    pub const ALIGNMENT: usize = 0x230;
    pub const RELOCATABLE: usize = 0x234;
    pub const LOAD_FLAGS: usize = 0x236;
    pub const COMMAND_LINE_LIMIT: usize = 0x238;
    pub const SETUP_DATA: usize = 0x250;
    pub const PREFERRED_ADDRESS: usize = 0x258;
    pub const INIT_SIZE: usize = 0x260;
    pub const E820_TABLE: usize = 0x2d0;
}

/// Offsets in the boot area, which starts with the zero page.
mod area {
    pub const COMMAND_LINE: usize = 0x1000;
    pub const SETUP_DATA: usize = 0x2000;
    pub const SIZE: usize = 0x3000;
}

/// The first protocol that takes the address of ACPI's root pointer: Linux 5.0.
const MINIMUM_VERSION: u16 = 0x020d;
const ENTRY_64: u64 = 0x200;
const E820_CAPACITY: usize = 128;
const E820_ENTRY: usize = 20;
const UNKNOWN_LOADER: u8 = 0xff;

/// The size and the position of red, green and blue in a pixel.
pub type Colours = [[u8; 2]; 3];

/// How the kernel learns about its machine.
pub enum Firmware {
    Acpi { rsdp: u64, screen: Option<(Screen, Colours)>, efi: Option<EfiTables> },
    Jailhouse { apic_id: u8, tsc_khz: u32, apic_khz: u32 },
}

pub struct EfiTables {
    pub system_table: u64,
    /// Where its `Descriptor`s are, below 4 GiB.
    pub memory_map: Range<u64>,
}

/// What the hypervisor has put in the VM's RAM.
pub struct Inputs<'a> {
    /// The kernel's file.
    pub kernel: &'a [u8],
    /// It stays where it is, below 4 GiB.
    pub initrd: Range<u64>,
    /// The words of the initrd's `module2` line.
    pub arguments: &'a str,
    /// The RAM that may be used. It includes that of the kernel's file.
    pub free: RangeSet,
}

pub struct Request<'a> {
    pub inputs: Inputs<'a>,
    /// They come before the user's.
    pub first_arguments: &'a str,
    pub memory_map: &'a [Region],
    pub firmware: Firmware,
}

/// All that starts a kernel. Addresses are guest-physical.
pub struct Image {
    /// The part of the kernel's file that is to be moved, before anything else is written.
    pub code: Range<usize>,
    /// Where to.
    pub code_address: u64,
    /// What else to put where.
    pub contents: Vec<(u64, Vec<u8>)>,
    /// For RSI.
    pub zero_page: u64,
}

struct Kernel<'a> {
    header: &'a [u8],
    code: Range<usize>,
    alignment: u64,
    lowest_address: u64,
    memory_size: u64,
    command_line_limit: usize,
}

impl<'a> Kernel<'a> {
    fn parse(file: &'a [u8]) -> Option<Self> {
        let suitable = get(file, field::MAGIC) == Some(*b"HdrS")
            && get::<u16>(file, field::VERSION)? >= MINIMUM_VERSION
            && get::<u8>(file, field::RELOCATABLE)? != 0
            && get::<u16>(file, field::LOAD_FLAGS)? & 1 != 0;
        let header_end = field::MAGIC + usize::from(get::<u8>(file, field::HEADER_LENGTH)?);
        let code_start = (usize::from(get::<u8>(file, field::SETUP_SECTORS)?) + 1) * 512;
        let code = file.get(code_start..).filter(|_| suitable)?;
        Some(Self {
            header: file.get(field::SETUP_SECTORS..header_end)?,
            code: code_start..file.len(),
            alignment: u64::from(get::<u32>(file, field::ALIGNMENT)?).max(2 * MIB),
            lowest_address: get::<u64>(file, field::PREFERRED_ADDRESS)?.max(MIB),
            memory_size: u64::from(get::<u32>(file, field::INIT_SIZE)?).max(code.len() as u64),
            command_line_limit: get::<u32>(file, field::COMMAND_LINE_LIMIT)? as usize,
        })
    }
}

impl Image {
    /// Finds places for the kernel and the boot area.
    pub fn plan(request: &Request) -> Result<Self> {
        const NO_ROOM: &str = "its kernel and initrd do not fit in its memory";
        let kernel = Kernel::parse(request.inputs.kernel)
            .ok_or("its kernel is not a relocatable 64-bit bzImage of Linux 5.0 or later")?;
        let (mut free, within) = (request.inputs.free.clone(), kernel.lowest_address..LOW.end);
        let code = free.take_low(kernel.memory_size, kernel.alignment, within).ok_or(NO_ROOM)?;
        let zero_page = free.take_high(area::SIZE as u64, PAGE, MIB..LOW.end).ok_or(NO_ROOM)?.start;
        let contents = vec![(zero_page, boot_area(request, &kernel, zero_page)?)];
        Ok(Self { code: kernel.code, code_address: code.start, contents, zero_page })
    }

    /// Where the kernel starts.
    pub fn entry(&self) -> u64 {
        self.code_address + ENTRY_64
    }
}

/// The zero page, and what it points to.
fn boot_area(request: &Request, kernel: &Kernel, base: u64) -> Result<Vec<u8>> {
    let address = |offset: usize| base + offset as u64;
    let mut bytes = vec![0; area::SIZE];
    bytes[field::SETUP_SECTORS..][..kernel.header.len()].copy_from_slice(kernel.header);
    put(&mut bytes, field::LOADER, UNKNOWN_LOADER);
    let initrd = &request.inputs.initrd;
    put(&mut bytes, field::INITRD_ADDRESS, initrd.start as u32);
    put(&mut bytes, field::INITRD_SIZE, (initrd.end - initrd.start) as u32);

    let line = [request.first_arguments, request.inputs.arguments].concat().into_bytes();
    let limit = kernel.command_line_limit.min(PAGE as usize - 1);
    if line.len() > limit {
        fail!("its kernel command line has {} bytes, and the limit is {limit}", line.len());
    }
    bytes[area::COMMAND_LINE..][..line.len()].copy_from_slice(&line);
    put(&mut bytes, field::COMMAND_LINE, address(area::COMMAND_LINE) as u32);

    if request.memory_map.len() > E820_CAPACITY {
        fail!("its memory map has more than {E820_CAPACITY} entries");
    }
    put(&mut bytes, field::E820_COUNT, request.memory_map.len() as u8);
    for (index, Region { range, kind }) in request.memory_map.iter().enumerate() {
        let entry = field::E820_TABLE + index * E820_ENTRY;
        put(&mut bytes, entry, [range.start, range.end - range.start]);
        put(&mut bytes, entry + 16, *kind);
    }

    match request.firmware {
        Firmware::Acpi { rsdp, screen, ref efi } => {
            put(&mut bytes, field::ACPI_RSDP, rsdp);
            if let Some(screen) = &screen {
                put_screen(&mut bytes, screen, efi.is_some());
            }
            if let Some(tables) = efi {
                put_efi(&mut bytes, tables);
            }
        }
        Firmware::Jailhouse { apic_id, tsc_khz, apic_khz } => {
            put(&mut bytes, field::SETUP_DATA, address(area::SETUP_DATA));
            put_jailhouse_data(&mut bytes[area::SETUP_DATA..], apic_id, [tsc_khz, apic_khz]);
        }
    }
    Ok(bytes)
}

/// A `screen_info`, for Linux's vgacon, vesafb or efifb.
fn put_screen(bytes: &mut [u8], (screen, colours): &(Screen, Colours), is_efi: bool) {
    const COLOUR_TEXT_MODE: u8 = 3;
    const VGA: u8 = 1;
    const VESA: u8 = 0x23;
    const EFI: u8 = 0x70;
    const NO_QUIRKS_AND_64_BITS: u32 = 0b11;
    const VESA_SIZE_UNIT: u32 = 1 << 16;
    let &Screen { address, pitch, width, height, depth, .. } = screen;
    if screen.is_text {
        put(bytes, field::CURSOR_ROW, (height as u8).saturating_sub(1));
        put(bytes, field::MODE_AND_COLUMNS, [COLOUR_TEXT_MODE, width as u8]);
        put(bytes, field::ROWS, height as u8);
        put(bytes, field::SCREEN_TYPE, VGA);
        return put(bytes, field::FONT_HEIGHT, 16u16);
    }
    let size = pitch.saturating_mul(height);
    put(bytes, field::SCREEN_TYPE, if is_efi { EFI } else { VESA });
    put(bytes, field::WIDTH_HEIGHT_DEPTH, [width as u16, height as u16, depth.into()]);
    put(bytes, field::SCREEN_ADDRESS, address as u32);
    put(bytes, field::SCREEN_SIZE, if is_efi { size } else { size.div_ceil(VESA_SIZE_UNIT) });
    put(bytes, field::PITCH, pitch as u16);
    put(bytes, field::COLOURS, *colours);
    if is_efi {
        put(bytes, field::SCREEN_FLAGS, NO_QUIRKS_AND_64_BITS);
        put(bytes, field::SCREEN_ADDRESS_HIGH, (address >> 32) as u32);
    }
}

/// An `efi_info`.
fn put_efi(bytes: &mut [u8], EfiTables { system_table, memory_map: map }: &EfiTables) {
    let (signature, version) = (u32::from_le_bytes(*b"EL64").into(), 1);
    let (entry_size, size) = (size_of::<Descriptor>() as u64, map.end - map.start);
    let info = [signature, *system_table, entry_size, version, map.start, size, system_table >> 32];
    put(bytes, field::EFI_INFO, info.map(|value| value as u32));
}

/// A `setup_data` with a `jailhouse_setup_data`: one core, and no PM timer, ECAM, I/O APIC or UART.
fn put_jailhouse_data(bytes: &mut [u8], apic_id: u8, tsc_and_apic_khz: [u32; 2]) {
    const SETUP_JAILHOUSE: u32 = 6;
    const LENGTH: u32 = 284;
    let (version, compatible_version, pm_timer, cores) = (2u16, 1, 0, 1);
    put(bytes, 8, [SETUP_JAILHOUSE, LENGTH]);
    put(bytes, 16, [version, compatible_version, pm_timer, cores]);
    put(bytes, 32, tsc_and_apic_khz);
    put(bytes, 41, apic_id);
}
