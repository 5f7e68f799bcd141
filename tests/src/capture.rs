//! Searches a pcap file of Ethernet frames. TCP cuts a stream wherever its timing falls, so the
//! streams are put together first.

use crate::bytes::holds;
use anyhow::{Result, ensure};
use std::collections::HashMap;

const MAGIC: [u8; 4] = 0xa1b2_c3d4_u32.to_le_bytes();
const FILE_HEADER: usize = 24;
const RECORD_HEADER: usize = 16;
const ETHERNET_HEADER: usize = 14;
const IPV4: u16 = 0x0800;
const IPV6: u16 = 0x86dd;
const IPV6_HEADER: usize = 40;
const TCP: u8 = 6;
const SYN: u8 = 2;

/// What went over the wire.
pub struct Capture {
    /// Each frame, and each unbroken stretch of one direction of a TCP connection.
    pieces: Vec<Vec<u8>>,
}

impl Capture {
    /// Leaves out a last record that QEMU is still writing.
    pub fn parse(file: &[u8]) -> Result<Self> {
        ensure!(file.starts_with(&MAGIC) && file.len() >= FILE_HEADER, "not a pcap file");
        let mut rest = &file[FILE_HEADER..];
        let frames: Vec<_> = std::iter::from_fn(|| next_frame(&mut rest)).collect();

        // A port may be used again, so a SYN with a new number starts a new stream.
        let (mut starts, mut streams) = (HashMap::new(), HashMap::<_, Vec<_>>::new());
        for Segment { flow, sequence, is_syn, data } in frames.iter().copied().filter_map(segment) {
            let start = starts.entry(flow).or_insert(sequence);
            if is_syn {
                *start = sequence;
            }
            let offset = sequence.wrapping_sub(*start) as usize + usize::from(is_syn);
            streams.entry((flow, *start)).or_default().push((offset, data));
        }
        let stretches = streams.into_values().flat_map(join);
        Ok(Self { pieces: frames.iter().map(|frame| frame.to_vec()).chain(stretches).collect() })
    }

    /// Whether these bytes are in a frame, or in a TCP stream.
    pub fn holds(&self, bytes: impl AsRef<[u8]>) -> bool {
        self.pieces.iter().any(|piece| holds(piece, &bytes))
    }
}

struct Segment<'a> {
    /// Both addresses, and both ports.
    flow: [&'a [u8]; 2],
    sequence: u32,
    is_syn: bool,
    data: &'a [u8],
}

fn field<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}

fn next_frame<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = u32::from_le_bytes(field(rest, 8)?) as usize;
    let frame;
    (frame, *rest) = rest.get(RECORD_HEADER..)?.split_at_checked(length)?;
    Some(frame)
}

fn segment(frame: &[u8]) -> Option<Segment<'_>> {
    let ip = frame.get(ETHERNET_HEADER..)?;
    // A short frame is padded, so the IP header says where the data ends.
    let length = |offset| field(ip, offset).map(u16::from_be_bytes).map(usize::from);
    let (addresses, tcp) = match u16::from_be_bytes(field(frame, 12)?) {
        IPV4 if *ip.get(9)? == TCP => (12..20, usize::from(ip[0] & 15) * 4..length(2)?),
        IPV6 if *ip.get(6)? == TCP => (8..IPV6_HEADER, IPV6_HEADER..IPV6_HEADER + length(4)?),
        _ => return None,
    };
    let tcp = ip.get(tcp)?;
    let [words, flags] = field(tcp, 12)?;
    Some(Segment {
        flow: [ip.get(addresses)?, &tcp[..4]],
        sequence: u32::from_be_bytes(field(tcp, 4)?),
        is_syn: flags & SYN != 0,
        data: tcp.get(usize::from(words >> 4) * 4..)?,
    })
}

/// Orders data by its offset, drops what was sent twice, and cuts at each gap.
fn join(mut segments: Vec<(usize, &[u8])>) -> Vec<Vec<u8>> {
    segments.sort_by_key(|(offset, _)| *offset);
    let (mut stretches, mut end) = (Vec::<Vec<u8>>::new(), 0);
    for (offset, data) in segments {
        match stretches.last_mut() {
            Some(last) if offset <= end => last.extend(data.iter().skip(end - offset)),
            _ => stretches.push(data.to_vec()),
        }
        end = end.max(offset + data.len());
    }
    stretches
}
