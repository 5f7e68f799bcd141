//! The postern.toml of a boot. The tool's own code reads it, so a boot agrees with `postern install`.

use anyhow::{Context, Result};
use postern::manifest::MAX_SIZE;
use postern::settings::Settings;
use std::fs::File;
use std::io::Read;
use std::path::Path;

/// A file that may yet turn out to have mistakes.
pub struct Config {
    /// What an error calls it.
    name: String,
    bytes: Vec<u8>,
}

impl Config {
    /// Reads the file at `path`, which its user knows as `name`. It may be a pipe.
    pub fn read(path: &Path, name: &str) -> Result<Self> {
        let mut bytes = Vec::new();
        // One byte too many is enough for the tool to refuse it.
        File::open(path)
            .and_then(|file| file.take(MAX_SIZE as u64 + 1).read_to_end(&mut bytes))
            .with_context(|| format!("cannot read the configuration {name:?}"))?;
        Ok(Self { name: name.to_owned(), bytes })
    }

    /// What the tool makes of it, or the tool's complaint.
    pub fn settings(&self) -> Result<Settings> {
        Settings::parse(&self.bytes).with_context(|| format!("configuration {:?}", self.name))
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes
    }
}

impl From<String> for Config {
    fn from(text: String) -> Self {
        Self { name: "postern.toml".to_owned(), bytes: text.into() }
    }
}

impl From<&String> for Config {
    fn from(text: &String) -> Self {
        text.clone().into()
    }
}

impl From<&str> for Config {
    fn from(text: &str) -> Self {
        text.to_owned().into()
    }
}
