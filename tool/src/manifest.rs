//! The manifest: a TOML file that lists programs and pins how they may be started.
//!
//! A mistake here would leave a program freer than its user believes, so nothing is ignored.

use crate::origin::{Lines, Origin};
use crate::text::{Text, Word};
use crate::{hints, root::normalise};
use anyhow::Result;
use serde::Deserialize;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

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
        Self::parse_with_origin(bytes).map(|(manifest, _)| manifest)
    }

    pub(crate) fn parse_with_origin(bytes: &[u8]) -> Result<(Self, Origin)> {
        let text = Text::new(bytes, VERSION)?;
        let document: Document = text.parse()?;
        let (manifest, origin) = Self::from_entries(&text, &document.program, &document.seal)?;
        Ok((manifest, Origin { warnings: text.into_warnings(), ..origin }))
    }

    /// Checks the parts that a manifest and a configuration have in common.
    pub(crate) fn from_entries(
        text: &Text,
        entries: &[Entry],
        seal: &[Word],
    ) -> Result<(Self, Origin)> {
        let programs = entries.iter().map(|entry| program(text, entry)).collect::<Result<_>>()?;
        let manifest = Self { programs, seal: paths(text, seal)? };
        let sealed = entries.iter().flat_map(|entry| &entry.seal).chain(seal);
        let origin = Origin {
            programs: entries.iter().map(|entry| lines(text, entry)).collect(),
            sealed: sealed.map(|word| (text.line(word), word.get_ref().into())).collect(),
            ..Origin::default()
        };
        Ok((manifest, origin))
    }
}

fn lines(text: &Text, entry: &Entry) -> Lines {
    let open = entry.open.iter().flatten().map(|word| text.line(word)).collect();
    Lines { path: text.line(&entry.path), open, rules: Vec::new() }
}

fn program(text: &Text, entry: &Entry) -> Result<Program> {
    let list = |key, strings: Result<Vec<String>>| {
        let strings = strings?;
        if strings.iter().map(|string| string.len() + 1).sum::<usize>() > MAX_LIST {
            let cause = format!("this program's `{key}` is longer than {MAX_LIST} bytes");
            return Err(text.error(&entry.path, cause));
        }
        Ok(strings)
    };
    let path = path(text, &entry.path)?;
    let arguments = entry.arguments.as_ref().map(|all| arguments(text, &path, all));
    let variables = entry.environment.as_ref();
    let environment =
        variables.map(|all| all.iter().map(|it| variable(text, it.0, it.1)).collect());
    let open = entry.open.as_ref().map(|all| all.iter().map(|it| open(text, it)).collect());
    Ok(Program {
        path,
        arguments: arguments.map(|all| list("arguments", all)).transpose()?,
        environment: environment.map(|all| list("environment", all)).transpose()?,
        seal: paths(text, &entry.seal)?,
        open: open.map(|all| list("open", all)).transpose()?,
    })
}

fn string(text: &Text, word: &Word) -> Result<String> {
    if word.get_ref().contains('\0') {
        return Err(text.error(word, "a string cannot hold a NUL"));
    }
    Ok(word.get_ref().clone())
}

fn arguments(text: &Text, program: &Path, words: &[Word]) -> Result<Vec<String>> {
    if let Some(first) = words.first() {
        let found = Path::new(first.get_ref());
        if found == program || Some(found.as_os_str()) == program.file_name() {
            let cause = "`arguments` are the words after the program's name; leave the name out";
            text.warn(first, cause);
        }
    }
    for word in words {
        if let Some(hint) = hints::argument(word.get_ref(), words.len() == 1) {
            text.warn(word, hint);
        }
    }
    words.iter().map(|word| string(text, word)).collect()
}

fn variable(text: &Text, name: &str, value: &Word) -> Result<String> {
    if name.is_empty() || name.contains(['=', '\0']) {
        return Err(text.error(value, format!("{name:?} cannot name a variable")));
    }
    if let Some(hint) = hints::unexpanded(value.get_ref()) {
        text.warn(value, hint);
    }
    Ok(format!("{name}={}", string(text, value)?))
}

fn path(text: &Text, word: &Word) -> Result<PathBuf> {
    let path = string(text, word)?;
    if !path.starts_with('/') {
        let hint = hints::relative_path(&path);
        return Err(text.error(word, format!("{path:?} is not an absolute path; {hint}")));
    }
    if path.ends_with(char::is_whitespace) {
        return Err(text.error(word, format!("{path:?} ends with a space")));
    }
    Ok(path.into())
}

fn paths(text: &Text, words: &[Word]) -> Result<Vec<PathBuf>> {
    words.iter().map(|word| path(text, word)).collect()
}

fn open(text: &Text, word: &Word) -> Result<String> {
    let written = word.get_ref();
    let mut path = normalise(&path(text, word)?).to_string_lossy().into_owned();
    if path == "/" && written != "/" {
        return Err(text.error(word, format!("{written:?} would allow every path")));
    }
    if let Some(hint) = hints::pattern(written).or_else(|| hints::unexpanded(written)) {
        text.warn(word, hint);
    }
    if written.ends_with('/') && path != "/" {
        path.push('/');
    }
    Ok(path)
}
