//! The boot command line, as GRUB passes it. `docs/boot-options.md` is the reference.
//!
//! The line comes from the boot medium, which is trusted, but a person typed it: whatever is not
//! understood exactly is refused.

#![no_std]
#![forbid(unsafe_code)]
#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)]

extern crate alloc;

mod policy;
mod rule;
mod values;
mod words;

pub use policy::{Policy, is_forwarder};
pub use rule::{Host, Network, Ports, Rule};
pub use values::Bdf;

use alloc::{string::String, vec::Vec};
use core::fmt;
use log::{Level, LevelFilter};
use postern_abi::hypercall::MAX_PROGRAM_PATH;
use values::{GIB, Limits, MIB};

/// The longest command line, in bytes. It also bounds the number of programs and rules.
pub const MAX_LINE: usize = 16 * 1024;
/// How many characters of a word an error quotes.
const MAX_QUOTED: usize = 400;

/// What should have stood in place of a bad word.
type Expected = &'static str;

const OPTIONS: &str = "trust=, bundle=, nic=, hide=, peer_dma=, comm_mem=, trusted_mem= or log=";
const LEVELS: &str = "error, warn, info, debug or trace";
const COMM_MEMORY: Limits = (32 * MIB..=2 * GIB, "a size from 32M to 2G, in steps of 2M");
const TRUSTED_MEMORY: Limits = (4 * MIB..=64 * GIB, "a size from 4M to 64G, in steps of 2M");

/// Fails unless the condition holds.
fn require(holds: bool, expected: Expected) -> Result<(), Expected> {
    if holds { Ok(()) } else { Err(expected) }
}

/// Everything that the command line chooses.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    /// One entry for each path. Two paths may still name the same bundled program.
    pub trust: Vec<Trust>,
    /// SHA-256 of the whole bundle file.
    pub bundle_digest: Option<[u8; 32]>,
    pub nic: Option<Bdf>,
    pub hide: Vec<Bdf>,
    /// Whether the compute VM may keep devices that could reach the NIC past the IOMMU.
    pub accepts_peer_dma: bool,
    /// In bytes, a multiple of 2 MiB.
    pub comm_memory: u64,
    /// In bytes, a multiple of 2 MiB.
    pub trusted_memory: u64,
    pub log: LevelFilter,
}

/// A program that may use the network.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Trust {
    pub path: String,
    pub policy: Policy,
}

/// A word that is not a valid option.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    word: String,
    expected: Expected,
}

impl Error {
    fn new(word: &str, expected: Expected) -> Self {
        Self { word: word.chars().take(MAX_QUOTED).collect(), expected }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "bad boot option \"{}\": expected {}", self.word.escape_default(), self.expected)
    }
}

impl core::error::Error for Error {}

impl Default for Config {
    fn default() -> Self {
        Self {
            trust: Vec::new(),
            bundle_digest: None,
            nic: None,
            hide: Vec::new(),
            accepts_peer_dma: false,
            comm_memory: 128 * MIB,
            trusted_memory: 256 * MIB,
            log: LevelFilter::Info,
        }
    }
}

impl Config {
    /// Parses the string of multiboot2's command-line tag.
    pub fn parse(line: &str) -> Result<Self, Error> {
        if line.len() > MAX_LINE {
            return Err(Error::new(line, "a command line of at most 16384 bytes"));
        }
        let mut config = Self::default();
        let mut seen = Vec::new();
        for word in &words::split(line)? {
            let (name, value) = word.split_once('=').unwrap_or((word, ""));
            if !matches!(name, "trust" | "hide") && seen.contains(&name) {
                return Err(Error::new(word, "this option only once"));
            }
            seen.push(name);
            config.set(name, value).map_err(|expected| Error::new(word, expected))?;
        }
        Ok(config)
    }

    fn set(&mut self, name: &str, value: &str) -> Result<(), Expected> {
        match name {
            "trust" => self.add_trust(value)?,
            "bundle" => self.bundle_digest = Some(values::digest(value)?),
            "nic" => self.nic = Some(value.parse()?),
            "hide" => self.hide.push(value.parse()?),
            "peer_dma" if !matches!(value, "accept" | "refuse") => return Err("accept or refuse"),
            "peer_dma" => self.accepts_peer_dma = value == "accept",
            "comm_mem" => self.comm_memory = values::memory(value, COMM_MEMORY)?,
            "trusted_mem" => self.trusted_memory = values::memory(value, TRUSTED_MEMORY)?,
            "log" => self.log = value.parse::<Level>().or(Err(LEVELS))?.to_level_filter(),
            _ => return Err(OPTIONS),
        }
        let is_nic_hidden = self.nic.is_some_and(|nic| self.hide.contains(&nic));
        require(!is_nic_hidden, "different functions in nic= and hide=")
    }

    fn add_trust(&mut self, value: &str) -> Result<(), Expected> {
        // A path may hold an `@`; a rule cannot.
        let (path, policy) = match value.rsplit_once('@') {
            Some((path, rules)) => (path, rules.parse()?),
            None => (value, Policy::unrestricted()),
        };
        let is_absolute = path.starts_with('/') && path.len() <= MAX_PROGRAM_PATH;
        require(is_absolute, "an absolute path of at most 255 bytes")?;
        require(!path.contains(char::is_control), "a path without control characters")?;
        match self.trust.iter_mut().find(|trust| trust.path == path) {
            Some(trust) => trust.policy.merge(&policy),
            None => self.trust.push(Trust { path: path.into(), policy }),
        }
        Ok(())
    }
}
