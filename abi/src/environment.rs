//! The variables that a trusted process never gets: they make the loader or the C library run
//! other code, read other files or ask other name servers.

/// One that ends with `_` is a prefix.
const DROPPED: &[&[&str]] = &[
    // The loader and the allocator.
    &["GLIBC_TUNABLES", "LD_", "MALLOC_"],
    // Where the C library looks for modules, locales and messages.
    &["GCONV_PATH", "GETCONF_DIR", "LOCPATH", "NLSPATH"],
    // How names are resolved.
    &["HOSTALIASES", "LOCALDOMAIN", "NIS_PATH", "RESOLV_HOST_CONF", "RES_OPTIONS"],
];

/// Whether the hypervisor drops `variable`, which is `NAME` or `NAME=VALUE`.
pub fn is_dropped(variable: &[u8]) -> bool {
    let name = variable.split(|byte| *byte == b'=').next().unwrap_or_default();
    let mut dropped = DROPPED.iter().copied().flatten().map(|it| it.as_bytes());
    dropped.any(|it| name == it || it.ends_with(b"_") && name.starts_with(it))
}
