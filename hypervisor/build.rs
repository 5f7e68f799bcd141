//! Links the hypervisor with its own linker script, and builds the two programs that it carries.

use std::{env, fs, mem::offset_of, process::Command};

use postern_abi::ring::{CLOCK_OFFSET, Clock};

fn main() {
    let [folder, out] = ["CARGO_MANIFEST_DIR", "OUT_DIR"].map(|it| env::var(it).expect(it));
    for source in [".", "../abi", "../guest-modules/loader", "../Cargo.lock"] {
        println!("cargo::rerun-if-changed={source}");
    }
    println!("cargo::rustc-link-arg-bins=--script={folder}/link.ld");
    // The multiboot2 header must lie in the first 32 KiB of the file.
    println!("cargo::rustc-link-arg-bins=-zmax-page-size=4096");
    run(Command::new("../guest-modules/loader/build").arg(format!("{out}/loader")));
    build_vdso(&format!("{out}/vdso"));
}

fn build_vdso(file: &str) {
    let constants = [
        ("CLOCK", CLOCK_OFFSET),
        ("RAW_CLOCK", CLOCK_OFFSET + size_of::<Clock>()),
        ("SEQUENCE", offset_of!(Clock, sequence)),
        ("CYCLES", offset_of!(Clock, cycles)),
        ("MULTIPLIER", offset_of!(Clock, multiplier)),
        ("FRACTION", offset_of!(Clock, fraction)),
        ("SHIFT", offset_of!(Clock, shift)),
        ("BASES", offset_of!(Clock, bases)),
    ];
    let mut cc = Command::new("cc");
    cc.args(constants.map(|(name, value)| format!("-Wa,--defsym,{name}={value}")));
    cc.args(["-shared", "-nostdlib", "-s", "-Tsrc/vdso.ld", "src/vdso.s", "-o", file]);
    run(cc.arg("-Wl,-soname=linux-vdso.so.1,--hash-style=both,--build-id=none,-znoexecstack"));
    // A file that is longer than a page does not compile as one.
    let mut bytes = fs::read(file).expect(file);
    bytes.resize(bytes.len().next_multiple_of(4096), 0);
    fs::write(file, bytes).expect(file);
}

fn run(command: &mut Command) {
    assert!(command.status().is_ok_and(|status| status.success()), "{command:?} failed");
}
