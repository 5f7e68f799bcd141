//! Paths inside a sealed folder that a program's `open` list leaves to the compute kernel, such as
//! an outbox below the folder of its scripts.

use super::view::{Entry, View};
use crate::manifest::Program;
use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::path::Path;

/// Opens the view at each such path. Files that are sealed there stay sealed.
pub fn add(view: &mut View, program: &Program, warnings: &mut BTreeSet<String>) {
    for listed in program.open.iter().flatten() {
        let (way, real) = view.root.trace(Path::new(listed));
        let is_missing = real.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotFound);
        let Some(last) = way.last() else { continue };
        let is_inside = last.parent().is_some_and(|folder| view.is_sealed_folder(folder));
        let is_whole_folder = listed.ends_with('/') && view.is_sealed_folder(last);
        if is_whole_folder && !is_inside {
            warnings.insert(format!(
                "{listed:?} is a sealed folder, so {:?} cannot write there and sees no new files, \
                 although `open` lists it",
                program.path
            ));
            continue;
        }
        // A link in a sealed folder may lead to a file that is yet to be made there.
        let is_listed =
            |path: &Path| path == last || listed.ends_with('/') && path.starts_with(last);
        let was_absent = view.remove_absences(is_listed);
        if is_whole_folder {
            view.unseal_folders(last);
        } else if is_inside && is_missing {
            view.set(last.clone(), Entry::Unsealed);
        } else if !was_absent {
            continue;
        }
        warnings.insert(format!(
            "{listed:?} is reached through a sealed folder, but `open` lists it for {:?}, so the compute \
             kernel can put files there",
            program.path
        ));
    }
}
