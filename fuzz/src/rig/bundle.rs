//! A tiny bundle. Each program is a SYSCALL instruction and some room for data.

use linux_raw_sys::general::{PROT_EXEC, PROT_READ, PROT_WRITE};
use postern_abi::bundle::*;
use postern_base::frame::Page;
use std::collections::BTreeMap;
use std::sync::LazyLock;
use zerocopy::{FromZeros, IntoBytes};

/// Where the SYSCALL is.
pub const CODE: u64 = 0x40_0000;
/// Where the writable zeros are.
pub const DATA: u64 = 0x60_0000;
pub const DATA_SIZE: u64 = 0x4_0000;

pub const OTHER: &str = "/bin/other";
/// Its argument is `--safe`, its environment `HOME=/none`, and it may open `/srv/` only.
pub const PINNED: &str = "/bin/pinned";
pub const PLAIN: &str = "/bin/plain";
/// A sealed file.
pub const CONFIG: &str = "/etc/config";
pub const CONFIG_TEXT: &[u8] = b"verify = yes\n";
/// The header, the tables and the text of [`sample`] lie within this many bytes.
pub const TABLES: usize = 720;
/// The same for [`with_view`], whose nodes follow.
pub const TABLES_WITH_VIEW: usize = 2048;

/// The view of [`with_view`]: each entry's path, kind and target, sorted within its folder.
pub const VIEW: [(&str, Kind, &str); 14] = [
    ("/", Kind::Ancestor, ""),
    ("/bin", Kind::Ancestor, ""),
    ("/etc", Kind::Folder, ""),
    ("/proc", Kind::Ancestor, ""),
    (OTHER, Kind::File, ""),
    (PINNED, Kind::File, ""),
    (PLAIN, Kind::File, ""),
    ("/bin/void", Kind::Absent, ""),
    ("/etc/broken", Kind::Link, "/bin/void"),
    (CONFIG, Kind::File, ""),
    ("/etc/link", Kind::Link, "../etc/config"),
    ("/etc/loop", Kind::Link, "/etc/loop/"),
    ("/etc/socket", Kind::Unsealed, ""),
    ("/proc/self", Kind::Ancestor, ""),
];

const PROGRAMS: [&str; 3] = [OTHER, PINNED, PLAIN];
const SYSCALL: &[u8] = &[0x0f, 0x05];

/// A copy of the bundle, in format 1.
pub fn sample() -> Vec<Page> {
    static SAMPLE: LazyLock<Vec<Page>> = LazyLock::new(|| build(1));
    SAMPLE.iter().map(|page| Page(page.0)).collect()
}

/// The same files in format 2, with [`VIEW`].
pub fn with_view() -> Vec<Page> {
    static SAMPLE: LazyLock<Vec<Page>> = LazyLock::new(|| build(2));
    SAMPLE.iter().map(|page| Page(page.0)).collect()
}

/// An ELF file that `postern seal` takes, and that is loaded as the sample's programs are.
pub fn program_file() -> Vec<u8> {
    const EXECUTABLE_FOR_X86_64: [u16; 4] = [2, 62, 1, 0];
    const LOAD: u64 = 1;
    const READ: u64 = 4;
    const WRITE: u64 = 2;
    const EXECUTE: u64 = 1;
    let (header_size, row_size) = (64, 56);
    let load = |rights: u64, offset, address, file_size, size| {
        [LOAD | ((READ | rights) << 32), offset, address, address, file_size, size, PAGE_SIZE]
    };
    let rows = [
        load(0, 0, CODE - PAGE_SIZE, PAGE_SIZE, PAGE_SIZE),
        load(EXECUTE, PAGE_SIZE, CODE, 2, 2),
        load(WRITE, 0, DATA, 0, DATA_SIZE),
    ];
    let mut file = [
        b"\x7fELF\x02\x01\x01\0\0\0\0\0\0\0\0\0",
        EXECUTABLE_FOR_X86_64.as_bytes(),
        [CODE, header_size.into(), 0].as_bytes(),
        [0, 0, header_size, row_size, rows.len() as u16, 0, 0, 0].as_bytes(),
        rows.as_bytes(),
    ]
    .concat();
    file.resize(PAGE_SIZE as usize, 0);
    [&file, SYSCALL].concat()
}

fn nodes(mut add: impl FnMut(&str) -> Text) -> Vec<Node> {
    let split = |path: &'static str| match path.rsplit_once('/').unwrap() {
        ("", name) => ("/", name),
        parts => parts,
    };
    // The root, and then each folder's entries: the folder, the entry's name and its path.
    let mut rows = vec![("", "", "/")];
    for (folder, ..) in VIEW.into_iter().filter(|it| matches!(it.1, Kind::Folder | Kind::Ancestor))
    {
        rows.extend([(folder, ".", folder), (folder, "..", split(folder).0)]);
        let inside = VIEW[1..].iter().filter(|it| split(it.0).0 == folder);
        rows.extend(inside.map(|it| (folder, split(it.0).1, it.0)));
    }
    let mut node = |(path, kind, target): (&str, Kind, &str)| Node {
        path: add(path),
        target: add(target),
        kind: kind as u32,
        mode: 0o755,
        file: PROGRAMS.iter().position(|it| *it == path).unwrap_or(PROGRAMS.len()) as u32,
        first_child: rows.iter().position(|it| it.0 == path).unwrap_or(0) as u32,
        child_count: rows.iter().filter(|it| it.0 == path).count() as u32,
        ..Node::default()
    };
    let nodes = BTreeMap::from(VIEW.map(|it| (it.0, node(it))));
    rows.iter().map(|(_, name, path)| Node { name: add(name), ..nodes[path] }).collect()
}

/// Makes the header's digest match.
pub fn sign(bytes: &mut [u8]) {
    let digest = digest(bytes);
    digest.write_to_prefix(&mut bytes[std::mem::offset_of!(Header, digest)..]).unwrap();
}

fn build(version: u32) -> Vec<Page> {
    let mut pages = Page::new_vec_zeroed(PROGRAMS.len() + 2).unwrap();
    let mut text = String::new();
    let mut add = |string: &str| {
        text += string;
        Text { offset: (text.len() - string.len()) as u32, length: string.len() as u32 }
    };
    let (mut files, mut paths, mut programs) = (Vec::new(), Vec::new(), Vec::new());
    for (file, path) in (0..).zip(PROGRAMS.into_iter().chain([CONFIG])) {
        let (name, contents) = (add(path), if path == CONFIG { CONFIG_TEXT } else { SYSCALL });
        contents.write_to_prefix(&mut pages[file as usize + 1].0).unwrap();
        let (offset, size) = ((file + 1) * PAGE_SIZE, contents.len() as u64);
        files.push(File { offset, size, modified: 0, mode: 0o755 });
        paths.push(Path { name, file });
        let mut program = Program {
            real_path: name,
            image: Image { file: file as u32, segment_count: 2, entry: CODE, ..Image::default() },
            loader: Image { file: NO_FILE, ..Image::default() },
            ..Program::new_zeroed()
        };
        if path == PINNED {
            program.flags = PIN_ARGUMENTS | PIN_ENVIRONMENT | LIMIT_OPEN;
            [program.arguments, program.environment, program.open] =
                ["--safe\0", "HOME=/none\0", "/srv/\0"].map(&mut add);
        }
        programs.extend((path != CONFIG).then_some(program));
    }
    let nodes = if version == 1 { Vec::new() } else { nodes(add) };
    let segment = |address, memory_size, file_size, rights: u32| Segment {
        address,
        memory_size,
        offset: 0,
        file_size,
        protection: (PROT_READ | rights).into(),
    };
    let segments = [segment(CODE, 2, 2, PROT_EXEC), segment(DATA, DATA_SIZE, 0, PROT_WRITE)];
    let header = Header {
        magic: MAGIC,
        version,
        size: pages.as_bytes().len() as u64,
        files: files.len() as u32,
        paths: paths.len() as u32,
        programs: programs.len() as u32,
        segments: segments.len() as u32,
        text_length: text.len() as u64,
        ..Header::new_zeroed()
    };
    let tables = [files.as_bytes(), paths.as_bytes(), programs.as_bytes(), segments.as_bytes()];
    let mut front = [header.as_bytes(), &tables.concat(), text.as_bytes()].concat();
    if version > 1 {
        front.resize(front.len().next_multiple_of(8), 0);
        front.extend([(nodes.len() as u64).as_bytes(), nodes.as_bytes()].concat());
    }
    let room = if version == 1 { TABLES } else { TABLES_WITH_VIEW };
    front.write_to_prefix(&mut pages[0].0[..room]).unwrap();
    sign(pages.as_mut_bytes());
    pages
}
