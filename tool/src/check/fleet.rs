//! Judges a folder of records, for `scripts/fleet`.

use super::choice;
use super::record::Record;
use anyhow::{Context, Result, ensure};
use postern_config::Config;
use postern_platform::plan::Plan;
use postern_platform::processor::Feature;
use serde::Serialize;
use std::io::Write;
use std::path::Path;

#[derive(Default, Serialize)]
struct Verdict {
    /// The name of the record's folder.
    machine: String,
    boots: bool,
    /// The words that the boot needs.
    options: Vec<String>,
    /// The functions that the compute VM keeps.
    compute: Vec<String>,
    /// Why it does not boot, and what to do. Empty if it boots.
    reason: String,
}

/// Writes one line of JSON for each folder in `folder`.
pub fn judge(folder: &Path, out: &mut impl Write) -> Result<()> {
    let entries = folder.read_dir().with_context(|| format!("cannot read {folder:?}"))?;
    let mut paths = entries.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    paths.retain(|path| path.is_dir() && !path.ends_with(".git"));
    paths.sort();
    ensure!(!paths.is_empty(), "{folder:?} holds no records: each is a folder inside it");
    for path in paths {
        let verdict = Record::read(&path).map(verdict).unwrap_or_else(|error| {
            refused(format!(
                "the record cannot be read: {error:#}; save it again with `postern check --save`"
            ))
        });
        let machine = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        writeln!(out, "{}", serde_json::to_string(&Verdict { machine, ..verdict })?)?;
    }
    Ok(())
}

fn refused(reason: String) -> Verdict {
    Verdict { reason, ..Verdict::default() }
}

fn verdict(mut record: Record) -> Verdict {
    // That takes one switch in the firmware's set-up.
    if let Some(cpu) = &mut record.cpu {
        cpu.add(Feature::SVM);
    }
    let boots = |options, plan: &Plan| {
        let kept = plan.functions.iter().filter(|function| function.is_of_compute());
        let compute = kept.map(|function| function.bdf.to_string()).collect();
        Verdict { boots: true, options, compute, ..Verdict::default() }
    };
    let config = Config::default();
    if let Some(choice) = choice::with_ethernet(&record, &config).first() {
        return boots(choice.words(), &choice.plan);
    }
    match (record.plan(&config), choice::with_usb(&record, &config).first()) {
        (Ok(plan), _) => boots(Vec::new(), &plan),
        (Err(it), Some(usb)) => {
            let cost =
                if usb.hide.is_empty() { "" } else { "; `postern check` says what that costs" };
            refused(format!("{}, such as `{}`{cost}", it.reason, usb.words().join(" ")))
        }
        (Err(it), None) => refused(it.reason),
    }
}
