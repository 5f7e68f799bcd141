//! The arguments and the environment to pin: those that every run of a program had.

use super::{activity::Run, files::script};
use crate::manifest::MAX_LIST;
use postern_abi::environment::is_dropped;
use std::collections::BTreeMap;
use std::{env, fs};

/// Variables that libraries read. One that ends with `_` is a prefix.
const USUAL: [&str; 10] =
    ["HOME", "LANG", "LANGUAGE", "LC_", "LOGNAME", "PATH", "SSL_", "TERM", "TZ", "USER"];
/// A shell's own, which change from call to call.
const SHELLS: [&str; 4] = ["_", "OLDPWD", "PWD", "SHLVL"];

pub fn arguments(runs: &[&Run], notes: &mut Vec<String>) -> Option<Vec<String>> {
    let each = runs.iter().map(|run| run.arguments.clone().filter(|all| fits(all.iter())));
    common(each, "arguments", notes)
}

/// A whole environment would copy the user's tokens into the table, so this keeps the variables
/// that the program is likely to read.
pub fn environment(runs: &[&Run], notes: &mut Vec<String>) -> Option<BTreeMap<String, String>> {
    let all = || runs.iter().flat_map(|run| run.environment.iter().flatten());
    let dropped = all().filter(|it| is_dropped(it.as_bytes())).find_map(|it| it.split_once('='));
    if let Some((name, _)) = dropped {
        notes.push(format!("It will not see {name:?}, which the hypervisor drops."));
    }
    common(runs.iter().map(|run| needed_variables(run)), "environment", notes)
}

fn needed_variables(run: &Run) -> Option<BTreeMap<String, String>> {
    let code = script(run).and_then(|path| fs::read_to_string(path).ok()).unwrap_or_default();
    let words = code.split(|it: char| !it.is_ascii_alphanumeric() && it != '_');
    let name = run.program.file_name()?.to_string_lossy().to_uppercase();
    let family = name.split(|it: char| !it.is_ascii_alphabetic()).next().filter(|it| it.len() > 2);
    let is_needed = |name: &str, value: &str| {
        let is_inherited = env::var_os(name).is_some_and(|own| own == value);
        let leads_to_file =
            value.len() > 1 && run.opened.iter().any(|it| it.path.starts_with(value));
        !is_inherited
            || leads_to_file
            || USUAL.iter().any(|it| name == *it || it.ends_with('_') && name.starts_with(it))
            || name.to_lowercase().ends_with("_proxy")
            || family.is_some_and(|family| name.starts_with(family))
            || words.clone().any(|word| word == name)
    };
    let variables = run.environment.as_ref()?.iter().filter(|it| !is_dropped(it.as_bytes()));
    let needed = variables.filter(|variable| {
        let (name, value) = variable.split_once('=').unwrap_or_default();
        !name.is_empty() && !SHELLS.contains(&name) && is_needed(name, value)
    });
    let needed: Vec<_> = needed.collect();
    let pairs = needed.iter().filter_map(|it| it.split_once('='));
    fits(needed.iter().copied()).then(|| pairs.map(|it| (it.0.into(), it.1.into())).collect())
}

fn fits<'a>(strings: impl Iterator<Item = &'a String>) -> bool {
    strings.map(|string| string.len() + 1).sum::<usize>() <= MAX_LIST
}

fn common<T: PartialEq>(
    each: impl Iterator<Item = Option<T>>,
    key: &str,
    notes: &mut Vec<String>,
) -> Option<T> {
    let why = match each.collect::<Option<Vec<_>>>() {
        Some(mut all) if all.iter().all(|it| *it == all[0]) => return all.pop(),
        Some(_) => "they differed from one start to the next",
        None => "a string is too long or not UTF-8",
    };
    notes.push(format!("It has no `{key}`, because {why}. So the kernel chooses them."));
    None
}
