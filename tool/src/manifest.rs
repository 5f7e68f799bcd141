//! The manifest: a TOML file that lists programs and pins how they may be started.
//!
//! A mistake here would leave a program freer than its user believes, so nothing is ignored.

use crate::root::normalise;
use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::{Deserialize, de::DeserializeOwned};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{fs::File, io::Read};
use toml::Spanned;

/// The format that this release reads.
pub const VERSION: i64 = 1;
/// The largest manifest, in bytes.
pub const MAX_SIZE: usize = 1 << 20;
/// The most bytes in one of `arguments`, `environment` and `open`, with a NUL after each string.
pub const MAX_LIST: usize = 32 << 10;

/// What to seal.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Manifest {
    pub programs: Vec<Program>,
    /// Files and folders that belong to no one program.
    pub seal: Vec<PathBuf>,
}

/// A program and its pins. `None` leaves the choice to the caller; an empty list allows nothing.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Program {
    pub path: PathBuf,
    /// The words after the program's name.
    pub arguments: Option<Vec<String>>,
    /// Each is `NAME=VALUE`.
    pub environment: Option<Vec<String>>,
    pub seal: Vec<PathBuf>,
    /// Normalised paths. One that ends with a slash stands for all below it too.
    pub open: Option<Vec<String>>,
}

pub(crate) type Word = Spanned<String>;

#[derive(Deserialize)]
struct Versioned {
    version: Option<Spanned<i64>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Document {
    #[serde(rename = "version")]
    _version: i64,
    #[serde(default)]
    seal: Vec<Word>,
    #[serde(default)]
    program: Vec<Entry>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[program]] table")]
pub(crate) struct Entry {
    pub path: Word,
    pub arguments: Option<Vec<Word>>,
    pub environment: Option<BTreeMap<String, Word>>,
    #[serde(default)]
    pub seal: Vec<Word>,
    pub open: Option<Vec<Word>>,
}

impl Manifest {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let text = Text::new(bytes, VERSION)?;
        let document: Document = text.parse()?;
        let programs = document.program.iter().map(|entry| text.program(entry));
        Ok(Self { programs: programs.collect::<Result<_>>()?, seal: text.paths(&document.seal)? })
    }
}

/// Enough of a file to tell whether it is too large.
pub(crate) fn read_bounded(path: &Path) -> Result<Vec<u8>> {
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

/// A decoded TOML file, which gives each error its line.
pub(crate) struct Text(String);

impl Text {
    /// Checks the version before all else: a later format's keys are not mistakes.
    pub fn new(bytes: &[u8], expected: i64) -> Result<Self> {
        ensure!(bytes.len() <= MAX_SIZE, "it is larger than {} KiB", MAX_SIZE >> 10);
        let text = Self(decode(bytes)?);
        let version = text.parse::<Versioned>()?.version;
        let version =
            version.with_context(|| format!("line 1: expected `version = {expected}`"))?;
        if *version.get_ref() != expected {
            let cause = format!("this release reads version {expected}, not {}", version.get_ref());
            return Err(text.error(version.span().start, &cause));
        }
        Ok(text)
    }

    pub fn error(&self, offset: usize, cause: &str) -> anyhow::Error {
        anyhow!("line {}: {cause}", line(self.0.as_bytes(), offset))
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        toml::from_str(&self.0).map_err(|error| {
            let offset = error.span().map_or(0, |span| span.start);
            let mut cause = error.message().replace('\n', ": ").replace(char::is_control, "?");
            let found = self.0.get(offset..).and_then(|rest| rest.chars().next());
            // Curly quotes and no-break spaces look right in an editor.
            if let Some(found) = found.filter(|found| !found.is_ascii()) {
                cause += &format!(" (found {found:?}, U+{:04X})", u32::from(found));
            }
            self.error(offset, &cause)
        })
    }

    pub fn program(&self, entry: &Entry) -> Result<Program> {
        let arguments = entry.arguments.as_ref().map(|all| all.iter().map(|it| self.word(it)));
        let variables = entry.environment.as_ref();
        let environment = variables.map(|all| all.iter().map(|it| self.variable(it.0, it.1)));
        let open = entry.open.as_ref().map(|all| all.iter().map(|it| self.open(it)));
        Ok(Program {
            path: self.path(&entry.path)?,
            arguments: arguments.map(|all| self.list(entry, "arguments", all)).transpose()?,
            environment: environment.map(|all| self.list(entry, "environment", all)).transpose()?,
            seal: self.paths(&entry.seal)?,
            open: open.map(|all| self.list(entry, "open", all)).transpose()?,
        })
    }

    fn list(
        &self,
        entry: &Entry,
        key: &str,
        strings: impl Iterator<Item = Result<String>>,
    ) -> Result<Vec<String>> {
        let strings: Vec<_> = strings.collect::<Result<_>>()?;
        if strings.iter().map(|string| string.len() + 1).sum::<usize>() > MAX_LIST {
            let cause = format!("this program's `{key}` is longer than {MAX_LIST} bytes");
            return Err(self.error(entry.path.span().start, &cause));
        }
        Ok(strings)
    }

    fn word(&self, word: &Word) -> Result<String> {
        if word.get_ref().contains('\0') {
            return Err(self.error(word.span().start, "a string cannot hold a NUL"));
        }
        Ok(word.get_ref().clone())
    }

    fn variable(&self, name: &str, value: &Word) -> Result<String> {
        if name.is_empty() || name.contains(['=', '\0']) {
            return Err(self.error(value.span().start, &format!("{name:?} cannot name a variable")));
        }
        Ok(format!("{name}={}", self.word(value)?))
    }

    fn path(&self, word: &Word) -> Result<PathBuf> {
        let path = self.word(word)?;
        if !path.starts_with('/') {
            return Err(self.error(word.span().start, &format!("{path:?} is not an absolute path")));
        }
        if path.ends_with(char::is_whitespace) {
            return Err(self.error(word.span().start, &format!("{path:?} ends with a space")));
        }
        Ok(path.into())
    }

    pub fn paths(&self, words: &[Word]) -> Result<Vec<PathBuf>> {
        words.iter().map(|word| self.path(word)).collect()
    }

    fn open(&self, word: &Word) -> Result<String> {
        let mut path = normalise(&self.path(word)?).to_string_lossy().into_owned();
        if path == "/" && word.get_ref() != "/" {
            let cause = format!("{:?} would allow every path", word.get_ref());
            return Err(self.error(word.span().start, &cause));
        }
        if word.get_ref().ends_with('/') && path != "/" {
            path.push('/');
        }
        Ok(path)
    }
}
