//! Where each part of a manifest or a configuration stands, for the messages that come after parsing.

use crate::manifest::Manifest;
use crate::seal::{self, Sealed};
use crate::{hints, root::Root};
use anyhow::{Result, anyhow, bail};
use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

/// The lines of one file.
#[derive(Debug, Default)]
pub struct Origin {
    /// Mistakes that do not stop the work, each with its line.
    pub warnings: Vec<String>,
    /// In the order of the manifest's programs.
    pub programs: Vec<Lines>,
    /// Every path of a `seal` key.
    pub(crate) sealed: Vec<(usize, PathBuf)>,
    /// What a message calls the file.
    pub(crate) name: Option<String>,
}

/// The lines of one `[[program]]` table.
#[derive(Debug)]
pub struct Lines {
    /// The line of `path`, which stands for the table.
    pub path: usize,
    /// One for each entry of `open`.
    pub open: Vec<usize>,
    /// Each rule, as it is written.
    pub rules: Vec<(usize, String)>,
}

impl Origin {
    pub(crate) fn named(self, name: String) -> Self {
        let warnings = self.warnings.iter().map(|warning| format!("{name}: {warning}")).collect();
        Self { warnings, name: Some(name), ..self }
    }

    /// As [`seal::seal`], but an error about a path of the file names its line.
    pub fn seal(&self, root: &Root, manifest: &Manifest, programs: &[PathBuf]) -> Result<Sealed> {
        self.check_files(root, manifest)?;
        seal::seal(root, manifest, programs).map_err(|error| {
            let subject = error.to_string();
            match self.paths(manifest).find(|(_, path)| subject == cannot_seal(path)) {
                Some((line, _)) => self.at(line, error),
                None => error,
            }
        })
    }

    /// Refuses a path that leads nowhere, and a program that is listed twice under any names.
    fn check_files(&self, root: &Root, manifest: &Manifest) -> Result<()> {
        for (line, path) in self.paths(manifest) {
            if root.resolve(path).is_err_and(|error| error.kind() == ErrorKind::NotFound) {
                let hint = hints::missing_file(root, path);
                bail!(self.at(line, anyhow!("{}: it does not exist; {hint}", cannot_seal(path))));
            }
        }
        let mut seen = BTreeMap::new();
        for (line, path) in self.program_paths(manifest) {
            let Ok(real) = root.resolve(path) else { continue };
            if let Some(first) = seen.insert(real.clone(), line) {
                let cause = format!("the program {real:?} is listed twice, first on line {first}");
                bail!(self.at(line, anyhow!("{cause}; a program has one table, so merge the two")));
            }
        }
        Ok(())
    }

    fn program_paths<'a>(
        &'a self,
        manifest: &'a Manifest,
    ) -> impl Iterator<Item = (usize, &'a Path)> {
        self.programs.iter().zip(&manifest.programs).map(|(lines, it)| (lines.path, &*it.path))
    }

    fn paths<'a>(&'a self, manifest: &'a Manifest) -> impl Iterator<Item = (usize, &'a Path)> {
        let sealed = self.sealed.iter().map(|(line, path)| (*line, &**path));
        self.program_paths(manifest).chain(sealed)
    }

    fn at(&self, line: usize, error: anyhow::Error) -> anyhow::Error {
        match &self.name {
            Some(name) => error.context(format!("{name}: line {line}")),
            None => error.context(format!("line {line}")),
        }
    }
}

/// How [`seal::seal`] begins an error about `path`.
fn cannot_seal(path: &Path) -> String {
    format!("cannot seal {path:?}")
}
