//! Python looks for files around its own path to decide where its library is, even under `-I`.
//! Each that the compute kernel could plant would choose the code that it runs.

use super::folder;
use super::run_time::python_name;
use super::view::View;
use crate::manifest::Program;
use anyhow::Result;
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

/// If `program` is Python, seals what it looks for and does not find as absent. Returns the files
/// that it does find, which the caller must add.
pub fn seal_search(
    view: &mut View,
    program: &Program,
    warnings: &mut BTreeSet<String>,
) -> Result<Vec<PathBuf>> {
    let (root, mut found) = (view.root, Vec::new());
    let real_path = root.resolve(&program.path)?;
    let real_name = real_path.file_name().unwrap_or_default().to_string_lossy();
    let Some(python) = python_name(&real_name) else { return Ok(found) };
    for name in root.names(&program.path)? {
        let prefix = seal_landmarks(view, &name, python)?;
        for path in settings(&name, python) {
            if !view.add_absence(&path)? && root.is_file(&path) {
                found.push(path);
            }
        }
        if let Some(prefix) = prefix {
            seal_packages(view, (&prefix, python), program, warnings)?;
        }
    }
    Ok(found)
}

/// The folders from which Python, called as `name`, tries to find its library.
fn prefixes(name: &Path) -> impl Iterator<Item = &Path> {
    name.ancestors().skip(1)
}

/// The files that redirect Python's search, or take the place of its library.
fn settings(name: &Path, python: &str) -> Vec<PathBuf> {
    let archive = format!("lib/{}.zip", python.replace('.', ""));
    let mut path_file = name.as_os_str().to_owned();
    path_file.push("._pth");
    let of_build = ["pybuilddir.txt", "Modules/Setup.local"].map(|it| name.with_file_name(it));
    let environments = prefixes(name).take(2).map(|folder| folder.join("pyvenv.cfg"));
    let archives = prefixes(name).map(|folder| folder.join(&archive));
    environments.chain(archives).chain(of_build).chain([path_file.into()]).collect()
}

/// Keeps a library from appearing nearer to `name` than the true one. Returns the true one's prefix.
fn seal_landmarks(view: &mut View, name: &Path, python: &str) -> Result<Option<PathBuf>> {
    for prefix in prefixes(name) {
        let library = prefix.join("lib").join(python);
        if view.root.is_file(&library.join("os.py")) {
            return Ok(Some(prefix.into()));
        }
        for landmark in ["os.py", "os.pyc", "lib-dynload"] {
            view.add_absence(&library.join(landmark))?;
        }
    }
    Ok(None)
}

/// A `.pth` file in a folder of packages runs at every start. Where the library is sealed, so are
/// those of these folders that are absent or empty.
fn seal_packages(
    view: &mut View,
    (prefix, python): (&Path, &str),
    program: &Program,
    warnings: &mut BTreeSet<String>,
) -> Result<()> {
    let root = view.root;
    let is_sealed =
        |view: &View, path: &Path| root.resolve(path).is_ok_and(|it| view.is_sealed_folder(&it));
    if !is_sealed(view, &prefix.join("lib").join(python)) {
        return Ok(());
    }
    for path in [format!("local/lib/{python}/dist-packages"), "lib/python3/dist-packages".into()] {
        let path = prefix.join(path);
        if view.add_absence(&path)? || is_sealed(view, &path) || !root.is_folder(&path) {
            continue;
        }
        let is_listed = |open: &Vec<String>| open.iter().any(|it| path.starts_with(it));
        if program.open.as_ref().is_some_and(|open| !is_listed(open)) {
            continue;
        }
        if root.list(&path)?.is_empty() {
            folder::seal(view, &path, warnings)?;
        } else {
            warnings.insert(format!(
                "{:?} runs code from {:?}, which is not sealed; seal it, or pin `open`",
                program.path,
                root.resolve(&path)?
            ));
        }
    }
    Ok(())
}
