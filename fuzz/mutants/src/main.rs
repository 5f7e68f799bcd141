//! Mutation testing with one build: a copy of the workspace gets all mutants at once, and the
//! environment turns one on. See `docs/fuzzing.md`. `scripts/mutants` runs this in the checkout.

mod rewrite;
mod suite;
#[allow(dead_code, reason = "only the mutated copy calls it")]
mod switch;

use anyhow::{Context, Result, ensure};
use rewrite::Mutant;
use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Mutex;
use std::{fs, thread};
use suite::Suite;

/// The folders of `hypervisor/` that are mutated.
const CRATES: [&str; 3] = ["hypercall", "process", "relay"];
const ACCEPTED: &str = "fuzz/mutants/accepted.txt";
const COPY: &str = "target/mutants";

fn main() -> Result<()> {
    let filters: Vec<_> = std::env::args().skip(1).collect();
    let is_chosen = |name: &str| filters.is_empty() || filters.iter().any(|it| name.contains(it));
    let accepted = fs::read_to_string(ACCEPTED).context(ACCEPTED)?;
    let mut accepted: BTreeSet<_> = accepted.lines().map(str::trim).collect();
    accepted.retain(|line| !line.is_empty() && !line.starts_with('#') && is_chosen(line));

    let mut mutants = Vec::new();
    copy_folder(Path::new("."), &mut mutants)?;
    write_if_changed(
        &Path::new(COPY).join("hypervisor/base/src/switch.rs"),
        include_bytes!("switch.rs"),
    )?;
    let chosen: Vec<_> = (0..mutants.len()).filter(|it| is_chosen(&mutants[*it].name)).collect();
    ensure!(!chosen.is_empty(), "no mutant's name contains {}", filters.join(" or "));

    eprintln!(
        "building the tests, and finding which of them reach each of {} mutants",
        chosen.len()
    );
    let packages: Vec<_> = CRATES.iter().map(|it| format!("postern-{it}")).collect();
    let survivors = find_survivors(&Suite::build(Path::new(COPY), &packages)?, &chosen)?;
    let mut new = 0;
    for Mutant { name, line } in survivors.iter().map(|number| &mutants[*number]) {
        if !accepted.remove(name.as_str()) {
            println!("missed, at line {line}: {name}");
            new += 1;
        }
    }
    for name in accepted {
        println!("accepted, but caught or gone: {name}");
    }
    let (all, caught) = (chosen.len(), chosen.len() - survivors.len());
    println!("{all} mutants: {caught} caught, {} accepted, {new} missed", survivors.len() - new);
    ensure!(new == 0, "add a test for each missed mutant, or list it in {ACCEPTED} with a reason");
    Ok(())
}

/// Copies a folder of the checkout, and puts the mutants in.
fn copy_folder(folder: &Path, mutants: &mut Vec<Mutant>) -> Result<()> {
    let mut paths =
        fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    paths.sort();
    for path in paths.iter().filter(|it| !it.ends_with("target") && !it.ends_with(".git")) {
        if path.is_dir() {
            copy_folder(path, mutants)?;
            continue;
        }
        let mut bytes = fs::read(path).with_context(|| path.display().to_string())?;
        let name =
            path.to_str().and_then(|it| it.strip_prefix("./hypervisor/")).unwrap_or_default();
        match name.split_once("/src/") {
            Some(("base", "lib.rs")) => bytes.extend(b"pub mod switch;\n"),
            Some((package, file)) if CRATES.contains(&package) && file.ends_with(".rs") => {
                let text = rewrite::rewrite(
                    &format!("{package}/{file}"),
                    &String::from_utf8(bytes)?,
                    mutants,
                );
                bytes = text.with_context(|| format!("cannot parse {name}"))?.into();
            }
            _ => {}
        }
        write_if_changed(&Path::new(COPY).join(path), &bytes)?;
    }
    Ok(())
}

/// Spares cargo the crates that are as they were.
fn write_if_changed(path: &Path, bytes: &[u8]) -> Result<()> {
    if fs::read(path).ok().as_deref() != Some(bytes) {
        fs::create_dir_all(path.parent().context("no folder")?)?;
        fs::write(path, bytes)?;
    }
    Ok(())
}

/// Tries the mutants on all cores.
fn find_survivors(suite: &Suite, mutants: &[usize]) -> Result<BTreeSet<usize>> {
    let (queue, survivors) = (Mutex::new(mutants.iter().enumerate()), Mutex::new(BTreeSet::new()));
    let next = || queue.lock().unwrap().next();
    let work = || {
        while let Some((done, &mutant)) = next() {
            if done % 200 == 0 {
                eprintln!("tried {done} of {}", mutants.len());
            }
            if !suite.catches(mutant)? {
                survivors.lock().unwrap().insert(mutant);
            }
        }
        anyhow::Ok(())
    };
    thread::scope(|scope| {
        let workers: Vec<_> =
            (0..thread::available_parallelism()?.get()).map(|_| scope.spawn(work)).collect();
        workers.into_iter().try_for_each(|worker| worker.join().expect("a worker has panicked"))
    })?;
    Ok(survivors.into_inner()?)
}
