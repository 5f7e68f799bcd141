//! Guesses at what a person meant to type. A hint only words a message: it never changes a value.

use crate::{root::Root, settings::ANYWHERE};
use postern_config::Policy;
use std::net::Ipv6Addr;
use std::path::{Path, PathBuf};

/// A rule to show as an example.
pub const RULE: &str = "files.example.org:443";

/// Each key, the table that it belongs to, and a line that shows its form.
const KEYS: [(&str, &str, &str); 16] = [
    ("version", "the top of the file, once, before any table", "version = 1"),
    ("path", PROGRAM, r#"path = "/usr/bin/curl""#),
    ("rules", PROGRAM, r#"rules = ["files.example.org:443"]"#),
    ("arguments", "a [[program]] table or [linux]", r#"arguments = ["one", "two"]"#),
    ("environment", PROGRAM, r#"environment = { LANG = "C" }"#),
    ("seal", "a [[program]] table or the top of the file", r#"seal = ["/etc/ssl/certs"]"#),
    ("open", PROGRAM, r#"open = ["/srv/outbox/"]"#),
    ("nic", "[hypervisor]", r#"nic = "03:00.0""#),
    ("hide", "[hypervisor]", r#"hide = ["05:00.3"]"#),
    ("peer_dma", "[hypervisor]", r#"peer_dma = "refuse""#),
    ("comm_mem", "[hypervisor]", r#"comm_mem = "128M""#),
    ("trusted_mem", "[hypervisor]", r#"trusted_mem = "256M""#),
    ("log", "[hypervisor]", r#"log = "info""#),
    ("ip", "[network]", r#"ip = ["192.0.2.5/24"]"#),
    ("gateway", "[network]", r#"gateway = ["192.0.2.1"]"#),
    ("dns", "[network]", r#"dns = ["192.0.2.1"]"#),
];
const PROGRAM: &str = "a [[program]] table";
const HEADERS: [&str; 4] = ["[[program]]", "[hypervisor]", "[network]", "[linux]"];
/// The ports of URL schemes, which people also write in place of a port.
const SERVICES: [(&str, u16); 6] =
    [("https", 443), ("http", 80), ("ssh", 22), ("sftp", 22), ("git", 9418), ("rsync", 873)];
const PROGRAM_FOLDERS: [&str; 4] = ["/usr/bin", "/usr/sbin", "/usr/local/bin", "/usr/lib/git-core"];
/// Parameters of Linux whose values often hold spaces.
const SPACED_PARAMETERS: [&str; 4] = ["acpi_osi", "acpi_os_name", "dyndbg", "dm-mod.create"];

/// For the TOML parser's `message` about the line `source`.
pub fn syntax(message: &str, source: &str) -> Option<String> {
    let source = source.split('#').next()?.trim();
    let entry = |key: &str| KEYS.into_iter().find(|entry| entry.0 == key);
    let quoted = |prefix| message.strip_prefix(prefix)?.split('`').next();
    if let Some(key) = quoted("missing field `") {
        return Some(format!("add a line such as {}", entry(key)?.2));
    }
    if source.starts_with('[') && !source.contains(['"', '\'']) {
        let name = source.trim_matches(['[', ']', ' ']);
        let header = HEADERS.into_iter().find(|it| resembles(name, it.trim_matches(['[', ']'])))?;
        return Some(match header {
            "[[program]]" => "start each program with [[program]], in double brackets".into(),
            _ if header == source => format!("keep one {header} table, with all its keys"),
            _ => format!("write {header}"),
        });
    }
    if message.starts_with("duplicate key") {
        return Some(
            "give a key once in its table, and start each program with [[program]]".into(),
        );
    }
    if let Some(key) = quoted("unknown field `") {
        return match entry(key) {
            Some((_, table, _)) => Some(format!("`{key}` belongs in {table}")),
            None => {
                let meant = KEYS.into_iter().find(|entry| resembles(key, entry.0))?;
                Some(format!("did you mean `{}`?", meant.0))
            }
        };
    }
    let key = source.split(['=', ':', ' ']).next()?;
    Some(format!("the form is {}", entry(key)?.2))
}

/// Whether `found` may be a slip or an abbreviation for `known`.
fn resembles(found: &str, known: &str) -> bool {
    let found = found.to_lowercase();
    let stem = found.strip_suffix('s').unwrap_or(&found);
    stem.len() >= 3 && known.starts_with(stem) || is_one_slip(&found, known)
}

/// Whether at most one character was added, dropped, changed, or swapped with its neighbour.
fn is_one_slip(found: &str, known: &str) -> bool {
    let same = found.bytes().zip(known.bytes()).take_while(|(a, b)| a == b).count();
    match (&found.as_bytes()[same..], &known.as_bytes()[same..]) {
        ([a, b, found @ ..], [c, d, known @ ..]) if (a, b) == (d, c) && found == known => true,
        (found @ [_, after_found @ ..], known @ [_, after_known @ ..]) => {
            after_found == after_known || after_found == known || found == after_known
        }
        (found, known) => found.len() + known.len() <= 1,
    }
}

/// For a rule that the hypervisor's parser refuses. What it suggests is a valid rule.
pub fn rule(found: &str) -> Option<String> {
    let lower = found.to_lowercase();
    if [ANYWHERE, "any", "all", "*"].contains(&&*lower) {
        return Some(format!(
            "name a peer, as in {RULE:?}; only [{ANYWHERE:?}] alone lifts every limit"
        ));
    }
    let is_valid = |rule: &str| rule.parse::<Policy>().is_ok();
    let words: Vec<_> = lower.split([' ', ';']).filter(|word| !word.is_empty()).collect();
    if words.len() > 1 && words.iter().all(|word| is_valid(word)) {
        return Some(format!("give each rule its own string: {words:?}"));
    }
    let (why, meant) = rule_guesses(&lower).into_iter().find(|(_, meant)| is_valid(meant))?;
    Some(format!("{why}; write {meant:?}"))
}

/// Each is a reason and a rule, the likeliest first.
fn rule_guesses(found: &str) -> Vec<(&'static str, String)> {
    let port_of = |name: &str| SERVICES.into_iter().find(|it| it.0 == name).map(|it| it.1);
    let without_user = |peer: &str| peer.rsplit('@').next().unwrap_or(peer).to_owned();
    let mut guesses = vec![
        ("rules are in lower case", found.to_owned()),
        ("a rule has no spaces", found.replace(' ', "")),
        ("its parts are joined by a colon", found.replacen(['=', ' '], ":", 1)),
    ];
    if let Some((scheme, rest)) = found.split_once("://") {
        let why = "a rule names a host and a port, not a URL";
        let peer = without_user(rest.split(['/', '?', '#']).next().unwrap_or(rest));
        guesses.push((why, format!("{peer}:{}", port_of(scheme).unwrap_or(443))));
        guesses.push((why, peer));
        return guesses;
    }
    if let Some((host, port)) = found.rsplit_once(':') {
        if host == "*" {
            guesses.push(("every address is called any", format!("any:{port}")));
        } else if port == "*" {
            guesses.push(("every port is called any", format!("{host}:any")));
        } else if let Some(port) = port_of(port) {
            guesses.push(("a port is a number", format!("{host}:{port}")));
        } else if host.parse::<Ipv6Addr>().is_ok() {
            guesses.push(("an IPv6 address goes in brackets", format!("[{host}]:{port}")));
        } else if host == "send" {
            let size = port.replace(' ', "").trim_end_matches(['i', 'b']).to_uppercase();
            guesses.push(("a size ends with K, M or G", format!("send:{size}")));
        }
        guesses.push(("a rule names no user", without_user(found)));
    }
    if found.parse::<Ipv6Addr>().is_ok() {
        guesses.push(("it needs brackets and a port", format!("[{found}]:443")));
    } else if found.contains(['.', ']']) || found == "listen" {
        guesses.push(("it needs a port", format!("{found}:443")));
    }
    guesses
}

/// For a path that does not start with a slash.
pub fn relative_path(found: &str) -> String {
    let is_name = |it: char| it.is_ascii_alphanumeric() || "-_.+".contains(it);
    if found.trim_start().starts_with('/') {
        "remove the space before it".into()
    } else if found.starts_with(['~', '$']) {
        "no shell expands it, so write it in full".into()
    } else if !found.is_empty() && found.chars().all(is_name) {
        format!(
            "write it in full, such as \"/usr/bin/{found}\" (`command -v {found}` finds a program)"
        )
    } else {
        "write it in full, from the first slash".into()
    }
}

/// For an absolute path that leads nowhere in `root`.
pub fn missing_file(root: &Root, path: &Path) -> String {
    let text = path.to_string_lossy();
    if let Some(hint) = pattern(&text).or_else(|| unexpanded(&text)) {
        return hint;
    }
    if text.split_once(' ').is_some_and(|(first, _)| root.is_file(Path::new(first))) {
        return "give one path alone; a program's words go in `arguments`".into();
    }
    match similar_file(root, path) {
        Some(meant) => format!("did you mean {meant:?}?"),
        None => "install or create it, or correct the path".into(),
    }
}

fn similar_file(root: &Root, path: &Path) -> Option<PathBuf> {
    let (folder, name) = (path.parent()?, path.file_name()?.to_str()?);
    let elsewhere = PROGRAM_FOLDERS.map(|folder| Path::new(folder).join(name));
    let siblings = root.list(folder).unwrap_or_default().into_iter();
    let siblings = siblings.filter(|it| is_one_slip(name, &it.to_string_lossy()));
    let mut candidates = elsewhere.into_iter().chain(siblings.map(|it| folder.join(it)));
    candidates.find(|candidate| root.resolve(candidate).is_ok())
}

/// For a path that looks like a shell's pattern.
pub fn pattern(found: &str) -> Option<String> {
    let plain = &found[..found.replace("${", "$$").find(['*', '?', '[', '{'])?];
    let folder = &plain[..=plain.rfind('/')?];
    Some(format!(
        "{found:?} is one name, not a pattern; list each file, or {folder:?} for all below it"
    ))
}

/// For a value that looks as if a shell should expand it.
pub fn unexpanded(found: &str) -> Option<String> {
    let is_variable =
        |rest: &str| rest.starts_with(|it: char| it.is_ascii_uppercase() || it == '{');
    let mut parts = found.split(['/', ':']);
    (found.starts_with("~/") || parts.any(|it| it.strip_prefix('$').is_some_and(is_variable)))
        .then(|| format!("no shell expands {found:?}; write it in full"))
}

/// For a pinned argument. Many hold spaces on purpose, such as a header after `-H`.
pub fn argument(found: &str, is_only: bool) -> Option<String> {
    let before_value = found.split('=').next()?;
    if before_value.contains(' ') && (is_only || found.starts_with('-')) {
        return Some(several_words(found, "the program"));
    }
    unexpanded(found).filter(|_| !found.contains(' '))
}

/// For a word of Linux's command line. GRUB puts one that holds a space in quotes.
pub fn kernel_argument(found: &str) -> Option<String> {
    let name = found.split('=').next()?;
    let is_meant = !name.contains(' ') && SPACED_PARAMETERS.iter().any(|it| name.ends_with(it));
    (found.contains(char::is_whitespace) && !is_meant).then(|| several_words(found, "Linux"))
}

fn several_words(found: &str, reader: &str) -> String {
    let words: Vec<_> = found.split_whitespace().collect();
    format!("{found:?} reaches {reader} as one argument; if you mean several, write {words:?}")
}
