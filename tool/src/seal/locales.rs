//! glibc's locales and its table of character sets. It maps them and follows their offsets with few
//! checks, so a trusted program should not get them from the compute kernel.

use super::{folder, view::View};
use crate::root::Root;
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

const FOLDER: &str = "/usr/lib/locale";
/// Beside glibc.
const CHARACTER_SETS: &str = "gconv/gconv-modules.cache";
/// A few locales take 3 to 10 MiB. All of Debian's take over 200, which would stay in memory.
const MOST_MIB: u64 = 16;

/// What to seal unasked, for the copies of glibc in these folders.
pub fn wanted(
    view: &View,
    glibcs: &BTreeSet<&Path>,
    warnings: &mut BTreeSet<String>,
) -> Vec<PathBuf> {
    let tables = glibcs.iter().map(|folder| folder.join(CHARACTER_SETS));
    let locales = (!glibcs.is_empty() && wants_folder(view, warnings)).then(|| FOLDER.into());
    tables.filter(|table| view.root.is_file(table)).chain(locales).collect()
}

/// If the folder is too large, there is a warning.
fn wants_folder(view: &View, warnings: &mut BTreeSet<String>) -> bool {
    let root = view.root;
    let Ok(real) = root.resolve(Path::new(FOLDER)) else { return false };
    if !root.is_folder(&real) || view.is_sealed_folder(&real) {
        return false;
    }
    let cause = match size(root) {
        Ok(bytes) if bytes <= MOST_MIB << 20 => return true,
        Ok(_) => format!("it holds more than {MOST_MIB} MiB, and then needs --seal"),
        Err(error) => format!("{error:#}"),
    };
    let warning = format!("left out {FOLDER:?}, so the compute kernel can forge locales: {cause}");
    warnings.insert(warning);
    false
}

fn size(root: &Root) -> anyhow::Result<u64> {
    let files = folder::seal(&mut View::new(root), Path::new(FOLDER), &mut BTreeSet::new())?;
    files.iter().map(|file| Ok(root.open(file)?.metadata()?.len())).sum()
}
