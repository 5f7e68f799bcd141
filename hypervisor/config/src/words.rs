//! Undoes GRUB's quoting (`grub_create_loader_cmdline`): it joins the arguments with spaces, wraps
//! one that holds a space in double quotes, and puts a backslash before `\`, `'` and `"`.
//! Some distributions' GRUB passes `\xNN` as it is, so any other backslash stands for itself.

use crate::Error;
use alloc::{string::String, vec::Vec};

const ESCAPED: [char; 3] = ['\\', '\'', '"'];
const BYTE_ORDER_MARK: char = '\u{feff}';

/// The arguments that GRUB was given, trimmed, without the empty ones.
pub fn split(line: &str) -> Result<Vec<String>, Error> {
    let mut words = Vec::new();
    let mut word = String::new();
    let mut quoted = false;
    let is_blank = |it: char| it.is_whitespace() || it == BYTE_ORDER_MARK;
    let mut characters = line.chars().chain([' ']).peekable();
    while let Some(character) = characters.next() {
        match character {
            '"' => quoted = !quoted,
            '\\' => word.push(characters.next_if(|it| ESCAPED.contains(it)).unwrap_or('\\')),
            _ if character.is_ascii_whitespace() && !quoted => {
                words.push(String::from(word.trim_matches(is_blank)));
                word.clear();
            }
            _ => word.push(character),
        }
    }
    if quoted {
        return Err(Error::new(word.trim_end(), "a closing quote"));
    }
    words.retain(|word| !word.is_empty());
    Ok(words)
}
