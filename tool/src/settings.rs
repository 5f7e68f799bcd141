//! The configuration file of an installation: a manifest, with rules and the machine's settings.
//!
//! The hypervisor's own parser reads every option, so that a mistake stops `install`, not the boot.

use crate::manifest::{self, Entry, Manifest, Text, Word};
use anyhow::{Context, Result};
use postern_config::{Config, Policy};
use serde::Deserialize;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::Path;

/// Where the file usually is.
pub const PATH: &str = "/etc/postern/postern.toml";
/// The format that this release reads.
pub const VERSION: i64 = 1;
/// In `rules`: no limit. It is spelled out, so that a forgotten key does not mean it.
const ANYWHERE: &str = "anywhere";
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
    comm_mem: Option<Word>,
    trusted_mem: Option<Word>,
    log: Option<Word>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [network] table")]
struct Network {
    ip: Vec<Word>,
    gateway: Vec<Word>,
    dns: Vec<Word>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [linux] table")]
struct Linux {
    arguments: Vec<Word>,
}

impl Settings {
    pub fn read(path: &Path) -> Result<Self> {
        let settings = manifest::read_bounded(path).and_then(|bytes| Self::parse(&bytes));
        settings.with_context(|| format!("configuration {path:?}"))
    }

    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let text = Text::new(bytes, VERSION)?;
        let document: Document = text.parse()?;
        let mut manifest = Manifest { programs: Vec::new(), seal: text.paths(&document.seal)? };
        let mut options = Vec::new();
        for Program { path, rules, arguments, environment, seal, open } in document.program {
            let entry = Entry { path, arguments, environment, seal, open };
            manifest.programs.push(text.program(&entry)?);
            options.push(trust(&text, &entry.path, &rules)?);
        }
        let Hypervisor { nic, hide, comm_mem, trusted_mem, log } = &document.hypervisor;
        for (name, values) in [
            ("nic", nic.as_slice()),
            ("hide", hide),
            ("comm_mem", comm_mem.as_slice()),
            ("trusted_mem", trusted_mem.as_slice()),
            ("log", log.as_slice()),
        ] {
            for value in values {
                let option = format!("{name}={}", plain(&text, value)?);
                parse_options(&[&option]).map_err(|error| at(&text, value, error))?;
                options.push(option);
            }
        }
        let linux = document.linux.arguments.iter().map(|word| plain(&text, word).map(Into::into));
        Ok(Self {
            manifest,
            config: parse_options(&options)?,
            options,
            linux_arguments: short("[linux]", linux.collect::<Result<_>>()?)?,
            comm_arguments: short("[network]", network(&text, &document.network)?)?,
        })
    }
}

/// Reads a manifest, or the manifest within a configuration. A file with any key that only a
/// configuration has must be a sound one as a whole.
pub fn read_manifest(path: &Path) -> Result<Manifest> {
    let parse = |bytes: Vec<u8>| match is_configuration(&bytes) {
        true => Settings::parse(&bytes).map(|settings| settings.manifest),
        false => Manifest::parse(&bytes),
    };
    manifest::read_bounded(path).and_then(parse).with_context(|| format!("manifest {path:?}"))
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

fn at(text: &Text, word: &Word, cause: impl ToString) -> anyhow::Error {
    text.error(word.span().start, &cause.to_string())
}

/// A word for a command line, without stray spaces.
fn plain<'a>(text: &Text, word: &'a Word) -> Result<&'a str> {
    match word.get_ref().trim() {
        "" => Err(at(text, word, "an empty string")),
        found if found.contains(char::is_control) => {
            Err(at(text, word, format!("{found:?} holds a control character")))
        }
        found => Ok(found),
    }
}

fn trust(text: &Text, path: &Word, rules: &[Word]) -> Result<String> {
    let program = plain(text, path)?;
    let words: Vec<_> = rules.iter().map(|rule| plain(text, rule)).collect::<Result<_>>()?;
    let option = match words[..] {
        [] => {
            return Err(at(
                text,
                path,
                format!("{program:?} has no rule; give it one, or {ANYWHERE:?}"),
            ));
        }
        [ANYWHERE] if program.contains('@') => {
            return Err(at(text, path, "a path that holds an @ needs rules"));
        }
        [ANYWHERE] => format!("trust={program}"),
        _ => {
            for (rule, word) in rules.iter().zip(&words) {
                let bad =
                    |expected| at(text, rule, format!("bad rule {word:?}: expected {expected}"));
                word.parse::<Policy>().map_err(bad)?;
            }
            format!("trust={program}@{}", words.join(","))
        }
    };
    parse_options(&[&option]).map_err(|error| at(text, path, error))?;
    Ok(option)
}

fn network(text: &Text, network: &Network) -> Result<Vec<String>> {
    let mut words = Vec::new();
    for word in &network.ip {
        let found = plain(text, word)?;
        let (address, bits) = prefixed(found).ok_or_else(|| {
            at(text, word, format!("{found:?} is not ADDRESS/BITS, such as 192.0.2.5/24"))
        })?;
        words.push(format!("postern.ip={address}/{bits}"));
    }
    for (name, all) in [("gateway", &network.gateway), ("dns", &network.dns)] {
        for word in all {
            let found = plain(text, word)?;
            let bad = |_| at(text, word, format!("{found:?} is not an IPv4 or IPv6 address"));
            words.push(format!("postern.{name}={}", found.parse::<IpAddr>().map_err(bad)?));
        }
    }
    Ok(words)
}

fn prefixed(text: &str) -> Option<(IpAddr, u8)> {
    let (address, bits) = text.split_once('/')?;
    let (address, bits): (IpAddr, u8) = (address.parse().ok()?, bits.parse().ok()?);
    (1..=if address.is_ipv4() { 32 } else { 128 }).contains(&bits).then_some((address, bits))
}

fn short(table: &str, words: Vec<String>) -> Result<Vec<String>> {
    let is_short = words.join(" ").len() <= MAX_KERNEL_WORDS;
    anyhow::ensure!(
        is_short,
        "{table} makes more than {MAX_KERNEL_WORDS} bytes of kernel arguments"
    );
    Ok(words)
}
