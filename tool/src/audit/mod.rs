//! `postern audit`: what a hostile compute kernel can make each program send, to whom and how much.
//!
//! It judges by the configuration alone, and knows nothing of what a program does with its inputs. So it
//! states what the hypervisor enforces, and takes every input that is left open as the kernel's.

mod inputs;
mod peers;

use crate::origin::Lines;
use crate::secure_boot::NextBoot;
use crate::{manifest::Program, settings::Settings};
use postern_config::Rule;
use serde::Serialize;
use std::fmt;

/// The format of `--json`.
const VERSION: u32 = 1;
const CAVEAT: &str = "\
Rules bind the programs, not their peers or the comm VM. A peer can pass data on, and the comm VM and
the network can read what a program does not encrypt. Timing, sizes and counts are not covered.";
const PEER_DMA: &str = "\
Data can go ANYWHERE, whatever the rules: with peer_dma = \"accept\", the kernel may reach the NIC through
its neighbours. To close that, remove the line and add the `hide` that `postern check` prints.";

/// The audit of one configuration.
#[derive(Debug, Serialize)]
pub struct Audit {
    pub version: u32,
    /// Whether `peer_dma` or any program's `anywhere` is true.
    pub anywhere: bool,
    /// Whether the kernel may keep devices that can reach the NIC.
    pub peer_dma: bool,
    pub programs: Vec<Report>,
    /// Whether the kernel could be rid of the rules by a restart, if a machine was looked at.
    pub next_boot: Option<NextBoot>,
}

/// The audit of one program.
#[derive(Debug, Serialize)]
pub struct Report {
    pub path: String,
    pub line: usize,
    /// Whether data can reach someone whom the configuration does not name.
    pub anywhere: bool,
    /// The most bytes that it sends in one boot.
    pub send_limit: Option<u64>,
    pub to_whom: Vec<Finding>,
    pub what: Vec<Finding>,
    pub how_much: Finding,
}

/// One thing that the configuration lets the kernel do.
#[derive(Debug, Serialize)]
pub struct Finding {
    /// A word for scripts; `docs/audit.md` lists them.
    pub kind: &'static str,
    /// The line that allows it, or the program's `path` line if a key is absent.
    pub line: usize,
    /// Whether it lets data reach someone whom the configuration does not name.
    pub anywhere: bool,
    pub text: String,
    /// What to write to narrow it.
    pub narrow: Option<String>,
}

impl Finding {
    fn new(kind: &'static str, line: usize, text: impl Into<String>) -> Self {
        Self { kind, line, anywhere: false, text: text.into(), narrow: None }
    }

    fn narrow(self, how: impl Into<String>) -> Self {
        Self { narrow: Some(how.into()), ..self }
    }

    fn anywhere(self) -> Self {
        Self { anywhere: true, ..self }
    }
}

impl Audit {
    /// Audits each `[[program]]` table.
    pub fn of(settings: &Settings) -> Self {
        let tables = settings.manifest.programs.iter().zip(&settings.origin.programs);
        let programs: Vec<_> = tables.map(|(program, lines)| Report::of(program, lines)).collect();
        let peer_dma = settings.config.accepts_peer_dma;
        let anywhere = peer_dma || programs.iter().any(|it| it.anywhere);
        Self { version: VERSION, anywhere, peer_dma, programs, next_boot: None }
    }
}

impl Report {
    fn of(program: &Program, lines: &Lines) -> Self {
        let to_whom = peers::findings(lines);
        let limits = lines.rules.iter().filter_map(|(line, rule)| match rule.parse() {
            Ok(Rule::Send(bytes)) => Some((bytes, *line, rule.as_str())),
            _ => None,
        });
        let limit = limits.min();
        Self {
            path: program.path.to_string_lossy().into_owned(),
            line: lines.path,
            anywhere: to_whom.iter().any(|finding| finding.anywhere),
            send_limit: limit.map(|(bytes, ..)| bytes),
            to_whom,
            what: inputs::findings(program, lines),
            how_much: amount(limit, lines),
        }
    }
}

fn amount(limit: Option<(u64, usize, &str)>, lines: &Lines) -> Finding {
    let Some((bytes, line, rule)) = limit else {
        let line = lines.rules.first().map_or(lines.path, |rule| rule.0);
        return Finding::new("unlimited", line, "There is no limit.")
            .narrow(r#"beside the rules that name its peers, add one such as "send:10M""#);
    };
    let text = format!(
        "At most {bytes} bytes ({rule}) in each boot. The kernel can restart the machine for more."
    );
    Finding::new("limited", line, text)
}

impl fmt::Display for Audit {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if let Some(next_boot) = &self.next_boot {
            writeln!(f, "{next_boot}\n")?;
        }
        if self.programs.is_empty() {
            writeln!(f, "No program is trusted, so none can send anything.")?;
        } else {
            self.programs.iter().try_for_each(|program| writeln!(f, "{program}"))?;
            writeln!(f, "{CAVEAT}\n")?;
            let open = self.programs.iter().filter(|it| it.anywhere).map(|it| &*it.path);
            match Vec::from_iter(open).join(", ").as_str() {
                "" => {
                    writeln!(f, "The programs can send only to the peers that their rules name.")?
                }
                open => writeln!(f, "Data can go ANYWHERE, through {open}.")?,
            }
        }
        if self.peer_dma { writeln!(f, "{PEER_DMA}") } else { Ok(()) }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(f, "{} (line {})", self.path, self.line)?;
        for (title, findings) in [
            ("What a hostile kernel can make it send", &self.what[..]),
            ("To whom", &self.to_whom),
            ("How much", std::slice::from_ref(&self.how_much)),
        ] {
            writeln!(f, "  {title}:")?;
            findings.iter().try_for_each(|finding| write!(f, "{finding}"))?;
        }
        Ok(())
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let mark = if self.anywhere { "ANYWHERE: " } else { "" };
        writeln!(f, "    line {}: {mark}{}", self.line, self.text)?;
        match &self.narrow {
            Some(how) => writeln!(f, "      To narrow that, {how}."),
            None => Ok(()),
        }
    }
}
