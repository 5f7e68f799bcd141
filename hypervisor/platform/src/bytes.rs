//! Little-endian fields at the offsets that a specification gives.

use alloc::vec::Vec;

use zerocopy::FromBytes;

/// The field at `offset`, unless `bytes` ends first.
pub fn get<T: FromBytes>(bytes: &[u8], offset: usize) -> Option<T> {
    T::read_from_prefix(bytes.get(offset..)?).ok().map(|(value, _)| value)
}

/// Splits `bytes` into records whose lengths `length` reads. `None` if one is empty or cut short.
pub fn records(mut bytes: &[u8], length: impl Fn(&[u8]) -> Option<usize>) -> Option<Vec<&[u8]>> {
    let mut records = Vec::new();
    while !bytes.is_empty() {
        let (record, rest) = bytes.split_at_checked(length(bytes).filter(|&n| n > 0)?)?;
        records.push(record);
        bytes = rest;
    }
    Some(records)
}
