//! The command line of `scripts/try`.

use anyhow::{Context, Result, anyhow, bail, ensure};
use postern_tests::{Accel, Firmware, Linux};
use std::ffi::OsString;
use std::time::Duration;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(600);
const MAX_TIMEOUT_SECONDS: f64 = 365.0 * 24.0 * 3600.0;

#[derive(Debug, Default, PartialEq)]
pub struct Options {
    pub help: bool,
    pub config: Option<String>,
    pub trust: Vec<String>,
    pub copy: Vec<(String, String)>,
    pub packages: Vec<String>,
    pub seal: Vec<String>,
    pub native: bool,
    pub log: Option<String>,
    pub pcap: Option<String>,
    pub stats: Option<String>,
    pub accel: Option<Accel>,
    pub firmware: Option<Firmware>,
    pub kernel: Option<Linux>,
    pub timeout: Duration,
    pub command: Vec<OsString>,
}

impl Options {
    pub fn parse(words: impl IntoIterator<Item = OsString>) -> Result<Self> {
        let mut options = Self { timeout: DEFAULT_TIMEOUT, ..Self::default() };
        let mut words = words.into_iter();
        while let Some(word) = words.next().filter(|word| word != "--") {
            let word = text(word)?;
            let (name, mut attached) = match word.split_once('=') {
                Some((name, value)) => (name, Some(value.to_owned())),
                None => (word.as_str(), None),
            };
            let mut value = || {
                let next = attached.take().map(OsString::from).or_else(|| words.next());
                let next = next.filter(|value| !value.is_empty() && value != "--");
                text(next.with_context(|| format!("{name} needs a value"))?)
            };
            match name {
                "--help" | "-h" => return Ok(Self { help: true, ..options }),
                "--config" if options.config.is_some() => bail!("--config is given twice"),
                "--config" => options.config = Some(value()?),
                "--trust" => options.trust.push(trust(value()?)?),
                "--copy" => options.copy.push(copy(&value()?)?),
                "--package" => options.packages.push(value()?),
                "--seal" => options.seal.push(value()?),
                "--native" => options.native = true,
                "--log" => options.log = Some(value()?),
                "--pcap" => options.pcap = Some(value()?),
                "--stats" => options.stats = Some(value()?),
                "--accel" => options.accel = Some(accel(&value()?)?),
                "--firmware" => options.firmware = Some(firmware(&value()?)?),
                "--kernel" => options.kernel = Some(kernel(&value()?)?),
                "--timeout" => options.timeout = timeout(&value()?)?,
                _ if name.starts_with('-') => bail!("unknown option {word:?}"),
                _ => bail!("{word:?} is not an option: put -- before the command"),
            }
            ensure!(attached.is_none(), "{name} takes no value");
        }
        options.command = words.collect();
        ensure!(!options.command.is_empty(), "no command: put one after --");
        Ok(options)
    }
}

fn text(word: OsString) -> Result<String> {
    word.into_string().map_err(|word| anyhow!("{word:?} is not UTF-8"))
}

/// The rules are the hypervisor's to judge.
fn trust(spec: String) -> Result<String> {
    ensure!(
        spec.starts_with('/'),
        "--trust {spec:?}: give the program's absolute path in the guest"
    );
    Ok(spec)
}

/// TO is absolute, so both sides may contain colons.
fn copy(value: &str) -> Result<(String, String)> {
    match value.rsplit_once(":/") {
        Some((from, to)) if !from.is_empty() => Ok((from.to_owned(), format!("/{to}"))),
        _ => bail!("--copy {value:?}: expected FROM:TO, where TO is an absolute path in the guest"),
    }
}

fn accel(value: &str) -> Result<Accel> {
    match value {
        "tcg" => Ok(Accel::Tcg),
        "kvm" => Ok(Accel::Kvm),
        "nested-kvm" => Ok(Accel::NestedKvm),
        _ => bail!("--accel {value:?}: expected tcg, kvm or nested-kvm"),
    }
}

fn firmware(value: &str) -> Result<Firmware> {
    match value {
        "bios" => Ok(Firmware::Bios),
        "uefi" => Ok(Firmware::Uefi),
        _ => bail!("--firmware {value:?}: expected bios or uefi"),
    }
}

fn kernel(value: &str) -> Result<Linux> {
    Linux::named(value).map_err(|error| anyhow!("--kernel {error}"))
}

fn timeout(value: &str) -> Result<Duration> {
    match value.trim().parse() {
        Ok(seconds) if seconds > 0.0 && seconds <= MAX_TIMEOUT_SECONDS => {
            Ok(Duration::from_secs_f64(seconds))
        }
        _ => bail!("--timeout {value:?}: expected a number of seconds, above 0 and up to a year"),
    }
}
