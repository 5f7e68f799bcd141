//! Boots that must stop, with a message that names the cause, before any guest's kernel starts.
//!
//! Each differs in one point from a boot that other tests see succeed.

use crate::common::{CURL, assert_has, assert_lacks};
use postern_tests::{Boot, Failure, Hardware};

#[track_caller]
fn assert_stops(boot: Boot, cause: &str) {
    let Err(error) = boot.without_relay().start() else { panic!("booted in spite of {cause}") };
    let failure = error.downcast::<Failure>().unwrap();
    let errors = failure.log.lines().filter_map(|line| line.strip_prefix("postern: error: "));
    let errors: Vec<_> = errors.collect();
    let [message, "boot stopped"] = errors[..] else { panic!("expected one cause: {failure}") };
    assert_has(message, cause);
    assert_lacks(&failure.log, "comm: ");
    assert_lacks(&failure.console, "Linux version");
}

fn machine(change: impl FnOnce(&mut Hardware)) -> Boot {
    Boot::new().hardware(change)
}

fn cpu(flag: &str) -> Boot {
    machine(|hardware| hardware.cpu_flags.push(flag.into()))
}

#[test]
fn no_svm() {
    assert_stops(cpu("svm=off"), "SVM");
}

#[test]
fn no_nested_paging() {
    assert_stops(cpu("npt=off"), "nested paging");
}

#[test]
fn no_rdrand() {
    assert_stops(cpu("rdrand=off"), "RDRAND");
}

#[test]
fn no_iommu() {
    assert_stops(machine(|hardware| hardware.iommu = false), "IOMMU");
}

#[test]
fn no_second_core() {
    assert_stops(machine(|hardware| hardware.cores = 1), "core");
}

#[test]
fn unknown_option() {
    // It would end the GRUB script if it were not quoted there.
    assert_stops(Boot::new().option("trsut=$x;halt"), "trsut=$x;halt");
}

#[test]
fn malformed_rule() {
    assert_stops(Boot::new().trust(format!("{CURL}@10.0.2.2:99999")), "10.0.2.2:99999");
}

#[test]
fn program_missing_from_the_bundle() {
    assert_stops(Boot::new().trust(CURL).option("trust=/usr/bin/iperf3"), "/usr/bin/iperf3");
}

#[test]
fn bundle_with_a_flipped_bit() {
    let boot = Boot::new().trust(CURL).edit_bundle(|bytes| {
        let middle = bytes.len() / 2;
        bytes[middle] ^= 1;
    });
    assert_stops(boot, "the bundle is damaged: its checksum does not match");
}

#[test]
fn bundle_cut_short() {
    let boot = Boot::new().trust(CURL).edit_bundle(|bytes| bytes.truncate(bytes.len() / 2));
    assert_stops(boot, "the bundle is damaged: it has");
}

#[test]
#[ignore = "takes three boots: scripts/test boot --ignored loaders"]
fn the_loaders_say_why_linux_cannot_start() {
    let cause = "the compute VM cannot start: its kernel is not a relocatable 64-bit bzImage";
    assert_stops(Boot::new().compute_kernel("/usr/bin/true"), cause);
    let long = "x".repeat(2048);
    assert_stops(Boot::new().compute_arg(&long), "the compute VM cannot start: its kernel command");
    assert_stops(Boot::new().comm_arg(&long), "the comm VM cannot start: its kernel command line");
}
