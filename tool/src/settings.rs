//! The configuration file of an installation: a manifest, with rules and the machine's settings.
//!
//! The hypervisor's own parser reads every option, so that a mistake stops `install`, not the boot.

mod network;

use crate::manifest::{Entry, Manifest};
use crate::text::{Text, Word, read_bounded};
use crate::{hints, origin::Origin, root::normalise};
use anyhow::{Context, Result};
use network::Network;
use postern_config::{Config, Policy};
use serde::Deserialize;
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// Where the file usually is.
pub const PATH: &str = "/etc/postern/postern.toml";
/// The format that this release reads.
pub const VERSION: i64 = 1;
/// In `rules`: no limit. It is spelled out, so that a forgotten key does not mean it.
pub const ANYWHERE: &str = "anywhere";
/// Half of Linux's command line; the rest is for the words that others add.
const MAX_KERNEL_WORDS: usize = 1024;

#[derive(Debug)]
pub struct Settings {
    pub manifest: Manifest,
    /// The hypervisor's command line, but for `bundle=`.
    pub options: Vec<String>,
    /// What the hypervisor will make of `options`.
    pub config: Config,
    /// Further words for the user's Linux.
    pub linux_arguments: Vec<String>,
    /// The comm VM's network settings, as words for its kernel.
    pub comm_arguments: Vec<String>,
    /// The line of each program, rule and path, and the file's warnings.
    pub origin: Origin,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Document {
    #[serde(rename = "version")]
    _version: i64,
    #[serde(default)]
    seal: Vec<Word>,
    #[serde(default)]
    program: Vec<Program>,
    #[serde(default)]
    hypervisor: Hypervisor,
    #[serde(default)]
    network: Network,
    #[serde(default)]
    linux: Linux,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[program]] table")]
struct Program {
    path: Word,
    rules: Vec<Word>,
    arguments: Option<Vec<Word>>,
    environment: Option<BTreeMap<String, Word>>,
    #[serde(default)]
    seal: Vec<Word>,
    open: Option<Vec<Word>>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [hypervisor] table")]
struct Hypervisor {
    nic: Option<Word>,
    hide: Vec<Word>,
    peer_dma: Option<Word>,
    comm_mem: Option<Word>,
    trusted_mem: Option<Word>,
    log: Option<Word>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [linux] table")]
struct Linux {
    arguments: Vec<Word>,
}

impl Settings {
    pub fn read(path: &Path) -> Result<Self> {
        let name = format!("configuration {path:?}");
        let settings = read_bounded(path).and_then(|bytes| Self::parse(&bytes));
        let settings = settings.with_context(|| name.clone())?;
        Ok(Self { origin: settings.origin.named(name), ..settings })
    }

    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let text = Text::new(bytes, VERSION)?;
        let document: Document = text.parse()?;
        let (entries, rules): (Vec<_>, Vec<_>) =
            document.program.into_iter().map(Program::split).unzip();
        let (manifest, mut origin) = Manifest::from_entries(&text, &entries, &document.seal)?;
        let mut options = Vec::new();
        for ((entry, rules), lines) in entries.iter().zip(&rules).zip(&mut origin.programs) {
            lines.rules = single_rules(&text, rules)?;
            options.push(trust(&text, &entry.path, rules)?);
        }
        let mut machine = Vec::new();
        let Hypervisor { nic, hide, peer_dma, comm_mem, trusted_mem, log } = &document.hypervisor;
        for (name, values) in [
            ("nic", nic.as_slice()),
            ("hide", hide),
            ("peer_dma", peer_dma.as_slice()),
            ("comm_mem", comm_mem.as_slice()),
            ("trusted_mem", trusted_mem.as_slice()),
            ("log", log.as_slice()),
        ] {
            for value in values {
                let option = format!("{name}={}", text.plain(value)?);
                // With the earlier ones, since `nic` and `hide` can clash.
                machine.push(option);
                parse_options(&machine).map_err(|error| text.error(value, error))?;
            }
        }
        options.extend(machine);
        let linux_arguments = short("[linux]", linux_words(&text, &document.linux)?)?;
        let comm_arguments = short("[network]", document.network.words(&text)?)?;
        let config = parse_options(&options)?;
        origin.warnings = text.into_warnings();
        Ok(Self { manifest, options, config, linux_arguments, comm_arguments, origin })
    }
}

impl Program {
    fn split(self) -> (Entry, Vec<Word>) {
        let Self { path, rules, arguments, environment, seal, open } = self;
        (Entry { path, arguments, environment, seal, open }, rules)
    }
}

/// Reads a manifest, or the manifest within a configuration. A file with any key that only a
/// configuration has must be a sound one as a whole.
pub fn read_manifest(path: &Path) -> Result<(Manifest, Origin)> {
    let name = format!("manifest {path:?}");
    let parse = |bytes: Vec<u8>| match is_configuration(&bytes) {
        true => Settings::parse(&bytes).map(|settings| (settings.manifest, settings.origin)),
        false => Manifest::parse_with_origin(&bytes),
    };
    let (manifest, origin) = read_bounded(path).and_then(parse).with_context(|| name.clone())?;
    Ok((manifest, origin.named(name)))
}

fn is_configuration(bytes: &[u8]) -> bool {
    let table = Text::new(bytes, VERSION).and_then(|text| text.parse::<toml::Table>());
    let table = table.unwrap_or_default();
    let mut programs = table.get("program").and_then(|it| it.as_array()).into_iter().flatten();
    ["hypervisor", "network", "linux"].iter().any(|name| table.contains_key(*name))
        || programs.any(|program| program.get("rules").is_some())
}

/// Parses words as the hypervisor will, after GRUB has joined them.
pub fn parse_options(words: &[impl AsRef<str>]) -> Result<Config, postern_config::Error> {
    let as_grub_passes = |word: &str| {
        let escaped = word.replace('\\', r"\\").replace('\'', r"\'").replace('"', "\\\"");
        if word.contains(' ') { format!("\"{escaped}\"") } else { escaped }
    };
    let words: Vec<_> = words.iter().map(|word| as_grub_passes(word.as_ref())).collect();
    Config::parse(&words.join(" "))
}

/// Each rule with its line. One string may hold several, with commas between them.
fn single_rules(text: &Text, words: &[Word]) -> Result<Vec<(usize, String)>> {
    let (mut rules, mut seen) = (Vec::new(), BTreeSet::new());
    for word in words {
        for rule in text.plain(word)?.split(',').map(str::trim) {
            let stands_alone = words.len() == 1 && text.plain(word)? == ANYWHERE;
            if let (Err(expected), false) = (rule.parse::<Policy>(), stands_alone) {
                let hint = hints::rule(rule).unwrap_or_else(|| format!("expected {expected}"));
                return Err(text.error(word, format!("bad rule {rule:?}: {hint}")));
            }
            if !seen.insert(rule) {
                text.warn(word, format!("the rule {rule:?} is given twice; remove one"));
            }
            rules.push((text.line(word), rule.to_owned()));
        }
    }
    Ok(rules)
}

fn trust(text: &Text, path: &Word, rules: &[Word]) -> Result<String> {
    let program = text.plain(path)?;
    // The hypervisor looks for this very spelling in the bundle.
    let normal = normalise(Path::new(program));
    if normal.as_os_str() != program {
        let cause = "has a doubled or final slash, a `.` or a `..`, which would stop the boot";
        return Err(text.error(path, format!("{program:?} {cause}; write {normal:?}")));
    }
    let words: Vec<_> = rules.iter().map(|rule| text.plain(rule)).collect::<Result<_>>()?;
    let option = match words[..] {
        [] => {
            let cause = format!("{program:?} has no rule; give it one, such as {:?}", hints::RULE);
            return Err(text.error(path, cause));
        }
        [ANYWHERE] if program.contains('@') => {
            return Err(text.error(path, "a path that holds an @ needs rules"));
        }
        [ANYWHERE] => format!("trust={program}"),
        _ => format!("trust={program}@{}", words.join(",")),
    };
    parse_options(&[&option]).map_err(|error| text.error(path, error))?;
    Ok(option)
}

fn linux_words(text: &Text, linux: &Linux) -> Result<Vec<String>> {
    let mut words = Vec::new();
    for word in &linux.arguments {
        let found = text.plain(word)?;
        if let Some(hint) = hints::kernel_argument(found) {
            text.warn(word, hint);
        }
        words.push(found.to_owned());
    }
    Ok(words)
}

fn short(table: &str, words: Vec<String>) -> Result<Vec<String>> {
    let is_short = words.join(" ").len() <= MAX_KERNEL_WORDS;
    anyhow::ensure!(
        is_short,
        "{table} makes more than {MAX_KERNEL_WORDS} bytes of kernel arguments"
    );
    Ok(words)
}
