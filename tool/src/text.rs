//! A TOML file that a person typed: decodes it, and gives each error and warning its line.

use crate::hints;
use crate::manifest::MAX_SIZE;
use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::{Deserialize, de::DeserializeOwned};
use std::cell::RefCell;
use std::fmt::Display;
use std::{fs::File, io::Read, path::Path};
use toml::Spanned;

/// A string, and where it stands.
pub type Word = Spanned<String>;

#[derive(Deserialize)]
struct Versioned {
    version: Option<Spanned<i64>>,
}

/// The decoded file.
pub struct Text {
    text: String,
    line_starts: Vec<usize>,
    warnings: RefCell<Vec<(usize, String)>>,
}

impl Text {
    /// Checks the version before all else: a later format's keys are not mistakes.
    pub fn new(bytes: &[u8], expected: i64) -> Result<Self> {
        ensure!(bytes.len() <= MAX_SIZE, "it is larger than {} KiB", MAX_SIZE >> 10);
        let text = decode(bytes)?;
        let after_breaks = text.match_indices('\n').map(|(offset, _)| offset + 1);
        let line_starts = [0].into_iter().chain(after_breaks).collect();
        let text = Self { text, line_starts, warnings: RefCell::default() };
        let version = text.parse::<Versioned>()?.version;
        let version =
            version.with_context(|| format!("line 1: expected `version = {expected}`"))?;
        if *version.get_ref() != expected {
            let cause = format!("this release reads version {expected}, not {}", version.get_ref());
            return Err(text.error(&version, cause));
        }
        Ok(text)
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        toml::from_str(&self.text).map_err(|error| {
            let offset = error.span().map_or(0, |span| span.start);
            let line = self.line_at(offset);
            let mut cause = error.message().trim_end().replace('\n', ": ");
            let found = self.text.get(offset..).and_then(|rest| rest.chars().next());
            // Curly quotes and no-break spaces look right in an editor.
            if let Some(found) = found.filter(|found| !found.is_ascii()) {
                cause += &format!(" (found {found:?}, U+{:04X})", u32::from(found));
            }
            let source = self.text.lines().nth(line - 1).unwrap_or_default();
            if let Some(hint) = hints::syntax(&cause, source) {
                cause += &format!("; {hint}");
            }
            anyhow!("line {line}: {}", cause.replace(char::is_control, "?"))
        })
    }

    pub fn line<T>(&self, value: &Spanned<T>) -> usize {
        self.line_at(value.span().start)
    }

    fn line_at(&self, offset: usize) -> usize {
        self.line_starts.partition_point(|start| *start <= offset)
    }

    pub fn error<T>(&self, value: &Spanned<T>, cause: impl Display) -> anyhow::Error {
        anyhow!("line {}: {cause}", self.line(value))
    }

    /// For a mistake that an earlier release accepted and booted with, so that it must still pass.
    pub fn warn(&self, word: &Word, cause: impl Display) {
        self.warnings.borrow_mut().push((self.line(word), cause.to_string()));
    }

    /// The warnings, in the order of their lines.
    pub fn into_warnings(self) -> Vec<String> {
        let mut warnings = self.warnings.into_inner();
        warnings.sort();
        warnings.into_iter().map(|(line, cause)| format!("line {line}: {cause}")).collect()
    }

    /// A word for a command line, without stray spaces.
    pub fn plain<'a>(&self, word: &'a Word) -> Result<&'a str> {
        match word.get_ref().trim() {
            "" => Err(self.error(word, "an empty string")),
            found if found.contains(char::is_control) => {
                Err(self.error(word, format!("{found:?} holds a control character")))
            }
            found => Ok(found),
        }
    }
}

/// Enough of a file to tell whether it is too large.
pub fn read_bounded(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_SIZE as u64 + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// UTF-8, or UTF-16 after a byte-order mark, with line ends as LF.
fn decode(bytes: &[u8]) -> Result<String> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<_> = bytes.chunks_exact(2).map(|pair| unit([pair[0], pair[1]])).collect();
        let text = String::from_utf16(&units).ok().filter(|_| units.len() * 2 == bytes.len());
        text.context("it is damaged UTF-16; save it as UTF-8")
    };
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        _ => match std::str::from_utf8(bytes) {
            Ok(text) => text.into(),
            Err(error) => {
                bail!("line {}: not UTF-8; save it as UTF-8", line(bytes, error.valid_up_to()))
            }
        },
    };
    if let Some(offset) = text.find('\0') {
        bail!("line {}: a NUL byte; save it as UTF-8", line(text.as_bytes(), offset));
    }
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn line(bytes: &[u8], offset: usize) -> usize {
    1 + bytes.iter().take(offset).filter(|byte| **byte == b'\n').count()
}
