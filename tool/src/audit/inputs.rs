//! What a program can be made to send: each input that the compute kernel still chooses.

use super::Finding;
use crate::{manifest::Program, origin::Lines};

pub fn findings(program: &Program, lines: &Lines) -> Vec<Finding> {
    let mut findings = Vec::new();
    if program.arguments.is_none() {
        let text = "Any data, encrypted or not, as far as its options allow: the kernel chooses its arguments.";
        let how = r#"add a line arguments = ["…"] with the words after its name"#;
        findings.push(Finding::new("arguments", lines.path, text).narrow(how));
    }
    if program.environment.is_none() {
        let text =
            "Whatever variables can make it send or run: the kernel chooses its environment.";
        let how = "add a line environment = {} with only the variables that it needs";
        findings.push(Finding::new("environment", lines.path, text).narrow(how));
    }
    match &program.open {
        Some(paths) => {
            findings.extend(paths.iter().zip(&lines.open).map(|(path, line)| open(path, *line)))
        }
        None => {
            let how = r#"add a line open = ["…"] with only the paths that it needs, and seal its settings"#;
            findings.push(Finding::new("any-file", lines.path, ANY_FILE).narrow(how));
        }
    }
    let text = "Any data, if it sends what it reads from standard input or another inherited \
        descriptor. No line narrows that.";
    findings.push(Finding::new("standard-input", lines.path, text));
    findings
}

const ANY_FILE: &str = "Whatever its files can make it send: the kernel chooses every unsealed one, \
    settings, scripts and CA certificates too.";

fn open(path: &str, line: usize) -> Finding {
    if path == "/" {
        let how = r#"replace "/" by the paths that it needs"#;
        return Finding::new("any-file", line, ANY_FILE).narrow(how);
    }
    if path.ends_with('/') {
        let text = format!(
            "Any data, if it sends or obeys what it reads below {path:?}: the kernel chooses the \
             names and the contents."
        );
        let how = "list single files, and move settings and code to `seal`";
        return Finding::new("open-folder", line, text).narrow(how);
    }
    let text = format!(
        "Any data, if it sends or obeys what it reads from {path:?}: the kernel chooses that."
    );
    Finding::new("open-file", line, text)
}
