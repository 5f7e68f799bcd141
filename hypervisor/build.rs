//! Links the hypervisor with its own linker script, and builds the loader that it carries.

fn main() {
    println!("cargo::rerun-if-changed=link.ld");
    let folder = std::env::var("CARGO_MANIFEST_DIR").expect("Cargo sets this");
    println!("cargo::rustc-link-arg-bins=--script={folder}/link.ld");
    // The multiboot2 header must lie in the first 32 KiB of the file.
    println!("cargo::rustc-link-arg-bins=-zmax-page-size=4096");

    for source in ["../guest-modules/loader", "../abi", "../Cargo.lock", "config", "platform"] {
        println!("cargo::rerun-if-changed={source}");
    }
    let image = std::env::var("OUT_DIR").expect("Cargo sets this") + "/loader";
    let status = std::process::Command::new("../guest-modules/loader/build").arg(image).status();
    assert!(status.is_ok_and(|status| status.success()), "cannot build the loader");
}
