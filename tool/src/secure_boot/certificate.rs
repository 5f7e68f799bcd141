//! The two fields of an X.509 certificate that the tool needs (RFC 5280, 4.1). Nothing is verified.

const SEQUENCE: u8 = 0x30;
const UTC_TIME: u8 = 0x17;
/// The tag of the optional first field of a certificate, and of the content of a PKCS #7 message.
const EXPLICIT_0: u8 = 0xa0;
/// In the first byte of a length: the other bits count the bytes of the real length.
const LONG_FORM: u8 = 0x80;
/// The object identifier 2.5.4.3.
const COMMON_NAME: &[u8] = &[0x55, 4, 3];

/// The tag and the contents of each DER element in `bytes`, up to the first damaged one.
fn elements(mut bytes: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        let (&[tag, first], mut rest) = bytes.split_first_chunk()?;
        let mut length = usize::from(first);
        if first & LONG_FORM != 0 {
            let digits;
            (digits, rest) = rest.split_at_checked(usize::from(first & !LONG_FORM))?;
            let append = |sum: usize, digit: &u8| Some(sum.checked_mul(256)? | usize::from(*digit));
            length = digits.iter().try_fold(0, append)?;
        }
        let contents;
        (contents, bytes) = rest.split_at_checked(length)?;
        Some((tag, contents))
    })
}

/// The contents of the first element that has this tag.
fn find(bytes: &[u8], tag: u8) -> Option<&[u8]> {
    elements(bytes).find(|element| element.0 == tag).map(|element| element.1)
}

/// The certificate's validity and its subject.
fn validity_and_subject(certificate: &[u8]) -> Option<(&[u8], &[u8])> {
    let signed_part = find(find(certificate, SEQUENCE)?, SEQUENCE)?;
    let mut fields = elements(signed_part).filter(|field| field.0 != EXPLICIT_0);
    let (_serial_number, _algorithm, _issuer) = (fields.next(), fields.next(), fields.next());
    Some((fields.next()?.1, fields.next()?.1))
}

/// The common name of the certificate's subject.
pub fn name(certificate: &[u8]) -> Option<String> {
    let (_, subject) = validity_and_subject(certificate)?;
    elements(subject).find_map(|(_, set)| {
        let mut attribute = elements(find(set, SEQUENCE)?).map(|element| element.1);
        let (kind, value) = (attribute.next()?, attribute.next()?);
        (kind == COMMON_NAME).then(|| String::from_utf8_lossy(value).into_owned())
    })
}

/// When the certificate was made: the year of the century, month, day, hour, minute and second.
pub fn start(certificate: &[u8]) -> Option<[u8; 6]> {
    let (validity, _) = validity_and_subject(certificate)?;
    let digits = std::str::from_utf8(find(validity, UTC_TIME)?).ok()?;
    let numbers = (0..6).map(|index| digits.get(2 * index..2 * index + 2)?.parse().ok());
    numbers.collect::<Option<Vec<u8>>>()?.try_into().ok()
}

/// The SignedData inside a PKCS #7 message. Older firmware does not take the wrapper.
pub fn signed_data(message: &[u8]) -> Option<&[u8]> {
    find(find(message, SEQUENCE)?, EXPLICIT_0)
}
