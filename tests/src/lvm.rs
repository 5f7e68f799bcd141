//! The start of an LVM2 physical volume with one logical volume. LVM's own commands take only
//! block devices, which the host may not have to give.

/// Where the logical volume starts.
pub const DATA_START: u64 = 1 << 20;
/// The logical volume's size is a multiple of this.
pub const EXTENT: u64 = 4 << 20;

const SECTOR: usize = 512;
const LABEL_START: usize = SECTOR;
/// The label's checksum covers its sector from here on.
const LABEL_CHECKED: usize = 20;
const LABEL_SIZE: u32 = 32;
const METADATA_START: usize = 4096;
const METADATA_MAGIC: &[u8; 16] = b" LVM2 x[5A%r0N*>";
const METADATA_VERSION: u32 = 1;
const EXTENSION_VERSION: u32 = 2;
const EXTENSION_IN_GROUP: u32 = 1;
const END_OF_LIST: [u8; 16] = [0; 16];
const CRC_START: u32 = 0xf597_a6cf;
const CRC_POLYNOMIAL: u32 = 0xedb8_8320;

/// The first [`DATA_START`] bytes, for the volume `group/volume` of `size` bytes.
pub fn header(group: &str, volume: &str, size: u64) -> Vec<u8> {
    let [group_id, physical_id, volume_id] = ["g", "p", "v"].map(|letter| letter.repeat(32));
    let [extent, start, total] =
        [EXTENT, DATA_START, DATA_START + size].map(|bytes| bytes / SECTOR as u64);
    let extents = size / EXTENT;
    let text = format!(
        r#"{group} {{
id = "{group_id}"
seqno = 1
format = "lvm2"
status = ["RESIZEABLE", "READ", "WRITE"]
extent_size = {extent}
max_lv = 0
max_pv = 0
physical_volumes {{
pv0 {{
id = "{physical_id}"
status = ["ALLOCATABLE"]
dev_size = {total}
pe_start = {start}
pe_count = {extents}
}}
}}
logical_volumes {{
{volume} {{
id = "{volume_id}"
status = ["READ", "WRITE", "VISIBLE"]
segment_count = 1
segment1 {{
start_extent = 0
extent_count = {extents}
type = "striped"
stripe_count = 1
stripes = ["pv0", 0]
}}
}}
}}
}}
contents = "Text Format Volume Group"
version = 1
"#
    ) + "\0";

    let area = |start: u64, size: u64| [start.to_le_bytes(), size.to_le_bytes()].concat();
    let metadata_area = area(METADATA_START as u64, DATA_START - METADATA_START as u64);
    let label = checked(
        SECTOR - LABEL_CHECKED,
        &[
            &LABEL_SIZE.to_le_bytes(),
            b"LVM2 001",
            physical_id.as_bytes(),
            &(DATA_START + size).to_le_bytes(),
            &area(DATA_START, 0),
            &END_OF_LIST,
            &metadata_area,
            &END_OF_LIST,
            &EXTENSION_VERSION.to_le_bytes(),
            &EXTENSION_IN_GROUP.to_le_bytes(),
        ],
    );
    let metadata = checked(
        SECTOR - size_of::<u32>(),
        &[
            METADATA_MAGIC,
            &METADATA_VERSION.to_le_bytes(),
            &metadata_area,
            &area(SECTOR as u64, text.len() as u64),
            &crc(text.as_bytes()).to_le_bytes(),
        ],
    );

    let mut header = vec![0; LABEL_START];
    header.extend(
        [&b"LABELONE"[..], &((LABEL_START / SECTOR) as u64).to_le_bytes(), &label].concat(),
    );
    header.resize(METADATA_START, 0);
    header.extend([&metadata, text.as_bytes()].concat());
    header.resize(DATA_START as usize, 0);
    header
}

/// A checksum, and then `fields` padded to `size`.
fn checked(size: usize, fields: &[&[u8]]) -> Vec<u8> {
    let mut bytes = fields.concat();
    bytes.resize(size, 0);
    [&crc(&bytes).to_le_bytes()[..], &bytes].concat()
}

fn crc(bytes: &[u8]) -> u32 {
    let shift = |crc: u32, _| (crc >> 1) ^ ((crc & 1) * CRC_POLYNOMIAL);
    bytes.iter().fold(CRC_START, |crc, byte| (0..8).fold(crc ^ u32::from(*byte), shift))
}
