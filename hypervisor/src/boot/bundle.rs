//! Checks the bundle against the command line.

use postern_abi::bundle::Bundle;
use postern_config::Config;
use postern_platform::{Result, fail};
use sha2::{Digest, Sha256, digest::Output};

pub fn check(bytes: Option<&'static [u8]>, config: &Config) -> Result<Option<Bundle<'static>>> {
    const REMEDY: &str = "add `module2 FILE bundle` to GRUB's entry";
    let Some(bytes) = bytes else {
        if let Some(trust) = config.trust.first() {
            fail!("`trust={}` needs a bundle: {REMEDY}", trust.path);
        }
        if config.bundle_digest.is_some() {
            fail!("`bundle=` is given, but no bundle was loaded: {REMEDY}");
        }
        log::info!("no program is trusted");
        return Ok(None);
    };
    let bundle = Bundle::parse(bytes)?;
    if let Some(given) = config.bundle_digest.map(Output::<Sha256>::from) {
        let found = Sha256::digest(bytes);
        if found != given {
            fail!(
                "`bundle=sha256:{given:x}` does not match the bundle, whose SHA-256 is {found:x}"
            );
        }
    }
    for trust in &config.trust {
        let path = &trust.path;
        if bundle.program(path.as_bytes()).is_none() {
            fail!("`trust={path}`: the bundle has no such program; add it with `postern seal`");
        }
        if trust.policy.is_unrestricted() {
            log::warn!("{path} is trusted and may use the network anywhere; rules can narrow that");
        } else {
            log::info!("{path} is trusted for {}", trust.policy);
        }
    }
    Ok(Some(bundle))
}
