//! The comm VM's package has the firmware that its NIC drivers ask for. QEMU emulates none of
//! those NICs, so this looks at the package.

use crate::common::assert_has;
use postern_tests::cache::Scratch;
use postern_tests::tools::Run;
use postern_tests::{Result, packages, products};
use std::fs::{self, File};
use std::process::Command;

/// One file for each driver that asks for any: r8169, r8152, tg3 and cxgb4.
const SAMPLES: [&str; 4] =
    ["rtl_nic/rtl8168h-2.fw", "rtl_nic/rtl8153b-2.fw", "tigon/tg3.bin", "cxgb4/t4fw.bin"];

#[test]
fn the_package_has_the_drivers_files_and_their_licences() -> Result<()> {
    let scratch = Scratch::new()?;
    let built = packages::build(&products::linux_folder()?, &products::tool()?, &scratch)?;
    let package = built.iter().find(|file| file.to_string_lossy().contains("postern-comm_"));
    let root = scratch.join("root");
    Command::new("dpkg-deb").arg("--extract").args(package).arg(&root).run()?;

    let initrd = File::open(root.join("usr/lib/postern/comm-initrd.img"))?;
    let listing = String::from_utf8(Command::new("cpio").arg("-t").stdin(initrd).run()?.stdout)?;
    let licences = fs::read_to_string(root.join("usr/share/doc/postern-comm/firmware-copyright"))?;
    SAMPLES.iter().for_each(|name| assert_has(&listing, &format!("lib/firmware/{name}\n")));
    for file in listing.lines().filter_map(|line| line.strip_prefix("lib/firmware/")) {
        let folder = file.split('/').next().unwrap_or_default();
        assert_has(&licences, &format!("Files: {folder}/"));
    }
    // The Debian packages hold far more, such as firmware for wireless cards.
    assert!(!listing.contains("rtw88"));
    Ok(())
}
