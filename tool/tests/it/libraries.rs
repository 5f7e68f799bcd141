//! Library search: against glibc's own loader on this system, and in scratch roots.

use crate::tree::{Tree, assert_refused, contents, has, run, warns};
use postern::root::{Root, normalise};
use postern::{manifest::Manifest, seal::Sealed};
use std::{fs, path::Path, process::Command};

fn seal_from_this_system(program: &Path) -> anyhow::Result<Sealed> {
    postern::seal::seal(&Root::new(Path::new("/"))?, &Manifest::default(), &[program.into()])
}

#[track_caller]
fn assert_all_sealed(sealed: &Sealed, paths: &[&str]) {
    assert!(paths.len() >= 2, "{paths:?}");
    for path in paths {
        let found = contents(sealed, normalise(Path::new(path)).to_str().unwrap());
        assert!(found == Some(fs::read(path).unwrap()), "{path} is not sealed");
    }
}

/// Each file that the real loader maps is in the bundle, by the name that the loader uses.
#[track_caller]
fn assert_agrees_with_glibc(program: &Path) {
    let trace = run(Command::new(program).env_clear().env("LD_TRACE_LOADED_OBJECTS", "1"));
    assert!(!trace.contains("not found"), "{trace}");
    let paths: Vec<_> = trace.split_whitespace().filter(|word| word.starts_with('/')).collect();
    assert_all_sealed(&seal_from_this_system(program).unwrap(), &paths);
}

#[test]
fn installed_programs_get_what_glibc_loads() {
    for program in ["/bin/sh", "/bin/ls", "/usr/bin/gcc"] {
        assert_agrees_with_glibc(Path::new(program));
    }
}

#[test]
fn python_gets_what_it_loads_at_run_time() {
    let script = "import ssl, bz2, ctypes; print(open('/proc/self/maps').read())";
    let maps = run(Command::new("/usr/bin/python3").env_clear().args(["-c", script]));
    let mut paths: Vec<_> = maps.split_whitespace().filter(|word| word.contains(".so")).collect();
    paths.retain(|path| !path.contains("gconv"));
    paths.dedup();
    assert!(paths.iter().any(|path| path.contains("lib-dynload")), "{maps}");
    assert_all_sealed(&seal_from_this_system(Path::new("/usr/bin/python3")).unwrap(), &paths);
}

#[test]
fn rpath_is_inherited_and_runpath_is_not() {
    let tree = Tree::new();
    tree.library("/app/lib/libinner.so", "");
    tree.library("/app/lib/libouter.so", "app/lib/libinner.so");
    let flags = "app/lib/libouter.so -Wl,-rpath-link,app/lib,-rpath,$ORIGIN/../lib";
    tree.gcc("/app/bin/rpath", &format!("{flags},--disable-new-dtags"));
    tree.gcc("/app/bin/runpath", &format!("{flags},--enable-new-dtags"));
    tree.link("/elsewhere/deep/link", tree.at("/app/bin/rpath"));
    assert_agrees_with_glibc(&tree.at("/elsewhere/deep/link"));

    let runpath = tree.at("/app/bin/runpath");
    assert!(!Command::new(&runpath).env_clear().output().unwrap().status.success());
    assert_refused(seal_from_this_system(&runpath), &["\"libinner.so\"", "libouter.so\" needs"]);
}

#[test]
fn origin_follows_the_name_by_which_a_library_was_opened() {
    let tree = Tree::new();
    tree.library("/real/side/libinner.so", "");
    tree.library("/real/lib/libouter.so", "real/side/libinner.so -Wl,-rpath,${ORIGIN}/../side");
    tree.link("/app/lib", "../real/lib");
    tree.gcc("/app/main", "real/lib/libouter.so -Wl,-rpath-link,real/side,-rpath,$ORIGIN/lib");
    assert_agrees_with_glibc(&tree.at("/app/main"));
}

#[test]
fn processor_variants_are_sealed_and_foreign_libraries_passed_over() {
    let tree = Tree::new();
    tree.library("/a/libx.so", "-m32");
    tree.library("/b/glibc-hwcaps/x86-64-v2/libx.so", "");
    tree.library("/b/libx.so", "");
    tree.library("/c/libx.so", "");
    let flags = "b/libx.so -Wl,-rpath,$ORIGIN/a:$ORIGIN/b:$ORIGIN/c";
    tree.gcc("/real", flags);
    assert_agrees_with_glibc(&tree.at("/real"));

    tree.program("/main", flags);
    let sealed = tree.seal(&["/main"], &[]).unwrap();
    let names = ["/a/libx.so", "/b/glibc-hwcaps/x86-64-v2/libx.so", "/b/libx.so", "/c/libx.so"];
    assert_eq!(names.map(|name| has(&sealed, name)), [false, true, true, false]);
}

#[test]
fn the_cache_comes_before_the_default_folders() {
    let tree = Tree::new();
    tree.library("/opt/libx.so.1", "");
    tree.library("/usr/lib/libx.so.1", "");
    tree.program("/main", "opt/libx.so.1");
    tree.write("/etc/ld.so.conf", "/opt\n");
    for format in ["new", "compat"] {
        run(Command::new("/sbin/ldconfig").args(["-c", format, "-r"]).arg(tree.at("/")));
        let sealed = tree.seal(&["/main"], &[]).unwrap();
        assert!(has(&sealed, "/opt/libx.so.1") && !has(&sealed, "/lib/libx.so.1"), "{format}");
        assert_eq!(contents(&sealed, "/etc/ld.so.cache"), Some(tree.read("/etc/ld.so.cache")));
    }
    tree.write("/etc/ld.so.cache", &tree.read("/etc/ld.so.cache")[..60]);
    let sealed = tree.seal(&["/main"], &[]).unwrap();
    assert!(has(&sealed, "/lib/libx.so.1") && warns(&sealed, "ldconfig"));
}

#[test]
fn libraries_that_need_each_other_end() {
    let tree = Tree::new();
    tree.library("/x/liba.so", "");
    tree.library("/x/libb.so", "x/liba.so -Wl,-rpath,$ORIGIN/../x");
    tree.library("/x/liba.so", "x/libb.so -Wl,-rpath,$ORIGIN/../x");
    tree.program("/main", "");
    assert!(has(&tree.seal(&["/main"], &["/x/liba.so"]).unwrap(), "/x/libb.so"));
}

#[test]
fn run_time_libraries_come_only_where_they_apply() {
    let tree = Tree::new();
    for name in ["libc.so.6", "libgcc_s.so.1", "libdep.so", "libcrypto.so.3", "libnss_off.so.2"] {
        tree.library(&format!("/usr/lib/{name}"), "");
    }
    tree.library("/usr/lib/libnss_on.so.2", "usr/lib/libdep.so");
    tree.library("/usr/lib/ossl-modules/legacy.so", "usr/lib/libcrypto.so.3");
    tree.library("/usr/lib/engines-3/afalg.so", "");
    tree.library("/usr/lib/python3.13/lib-dynload/_ssl.so", "usr/lib/libcrypto.so.3");
    tree.library("/hidden/libtk.so", "");
    tree.library("/usr/lib/python3.13/lib-dynload/_tk.so", "hidden/libtk.so");
    tree.write("/etc/nsswitch.conf", "# passwd: off\r\nhosts: absent [ off=return ]on # off\r\n");
    tree.program("/usr/bin/bare", "");
    tree.program("/usr/bin/plain", "usr/lib/libc.so.6");
    tree.program("/usr/bin/python3.13", "");
    let extras = |program| {
        let sealed = tree.seal(&[program], &[]).unwrap();
        assert!(!has(&sealed, "/lib/libnss_off.so.2"));
        assert_eq!(warns(&sealed, "libtk.so"), program.contains("python"));
        ["libgcc_s.so.1", "libdep.so", "ossl-modules/legacy.so", "engines-3/afalg.so"]
            .map(|name| has(&sealed, &format!("/lib/{name}")))
    };
    assert_eq!(extras("/bin/bare"), [false; 4]);
    assert_eq!(extras("/bin/plain"), [true, true, false, false]);
    assert_eq!(extras("/bin/python3.13"), [false, false, true, true]);
}

#[test]
fn each_plug_in_brings_its_own_libraries() {
    let tree = Tree::new();
    tree.library("/private/libhost.so", "");
    tree.program("/main", "private/libhost.so -Wl,-rpath,/private");
    for name in ["a", "b"] {
        tree.library(&format!("/{name}/libdep.so"), "");
        let flags = format!("{name}/libdep.so private/libhost.so -Wl,-rpath,/{name}");
        tree.library(&format!("/plug-ins/{name}.so"), &flags);
    }
    let sealed = tree.seal(&["/main"], &["/plug-ins"]).unwrap();
    assert!(has(&sealed, "/a/libdep.so") && has(&sealed, "/b/libdep.so"));
    assert!(sealed.warnings.is_empty());

    assert!(warns(&tree.seal(&[], &["/plug-ins"]).unwrap(), "libhost.so"));
    assert_refused(tree.seal(&[], &["/plug-ins/a.so"]), &["libhost.so", "missing"]);
}

#[test]
fn a_library_sealed_by_its_real_path_has_its_soname_too() {
    let tree = Tree::new();
    tree.library("/usr/lib/libx.so.1.2", "-Wl,-soname,libx.so.1");
    tree.link("/usr/lib/libx.so.1", "libx.so.1.2");
    assert!(has(&tree.seal(&[], &["/usr/lib/libx.so.1.2"]).unwrap(), "/lib/libx.so.1"));
}

#[test]
fn dpkg_names_the_plug_ins_of_a_programs_source_and_of_a_librarys_package() {
    let tree = Tree::new();
    let (library, runtime) = ("/usr/lib/libused.so.1", "/usr/lib/app/z/libvm.so");
    let [plug_in, extra, removed, helper, unrelated, converter, glibc] = [
        "/usr/lib/app/a/plug-in.so",
        "/usr/lib/app/extra.so.2.1",
        "/usr/lib/app/removed.so",
        "/usr/lib/used/helper.so",
        "/usr/lib/libsame-source.so.1",
        "/usr/lib/gconv/converter.so",
        "/usr/lib/libc.so.6",
    ];
    for path in [library, runtime, extra, removed, helper, unrelated, converter, glibc] {
        tree.library(path, "");
    }
    tree.library(plug_in, &runtime[1..]);
    tree.write("/usr/lib/app/script.so", "INPUT(-lapp)");
    tree.program("/usr/bin/app", &format!("{} {}", &library[1..], &glibc[1..]));
    assert!(!has(&tree.seal(&["/usr/bin/app"], &[]).unwrap(), plug_in));

    let mut status = String::new();
    for (name, source, state, files) in [
        ("app", "", "installed", &["/bin/app", plug_in, "/usr/lib/app/script.so"][..]),
        ("app-extra", "Source: app (1.0-1)\n", "installed", &[extra, runtime]),
        ("app-removed", "Source: app\n", "config-files", &[removed]),
        ("libused1", "Source: used\n", "installed", &[library, helper]),
        ("libsame-source1", "Source: used\n", "installed", &[unrelated]),
        ("libc6", "Source: glibc\n", "installed", &[glibc, converter]),
    ] {
        status += &format!(
            "Package: {name}\nStatus: install ok {state}\nArchitecture: amd64\n{source}\n"
        );
        let suffix = if name.starts_with("lib") { ":amd64" } else { "" };
        tree.write(&format!("/var/lib/dpkg/info/{name}{suffix}.list"), files.join("\n"));
    }
    tree.write("/var/lib/dpkg/status", status);
    let sealed = tree.seal(&["/usr/bin/app"], &[]).unwrap();
    for path in [plug_in, runtime, extra, helper] {
        assert_eq!(contents(&sealed, path), Some(tree.read(path)), "{path}");
    }
    for path in [removed, unrelated, converter, "/usr/lib/app/script.so"] {
        assert!(!has(&sealed, path), "{path}");
    }
    assert!(!warns(&sealed, "left out"), "{:?}", sealed.warnings);
}

#[test]
fn plug_ins_that_need_each_other_come_in_any_order() {
    let tree = Tree::new();
    let (used, helper) = ("/usr/lib/libused.so.1", "/usr/lib/used/helper.so");
    let chain =
        ["/usr/lib/app/a.so", "/usr/lib/app/b.so", "/usr/lib/app/c.so", "/usr/lib/app/d.so"];
    for path in [used, helper, chain[3]] {
        tree.library(path, "");
    }
    // Each needs the next, in a folder that the loader does not search.
    tree.library(chain[2], &chain[3][1..]);
    tree.library(chain[1], &chain[2][1..]);
    tree.library(chain[0], &format!("{} {}", &chain[1][1..], &used[1..]));
    tree.program("/usr/bin/app", "");
    let paragraph =
        |name| format!("Package: {name}\nStatus: install ok installed\nArchitecture: amd64\n\n");
    tree.write("/var/lib/dpkg/status", paragraph("app") + &paragraph("used"));
    tree.write("/var/lib/dpkg/info/app.list", format!("/usr/bin/app\n{}", chain.join("\n")));
    tree.write("/var/lib/dpkg/info/used.list", format!("{used}\n{helper}"));
    let sealed = tree.seal(&["/usr/bin/app"], &[]).unwrap();
    assert!(chain.iter().chain([&helper]).all(|path| has(&sealed, path)));
    assert!(!warns(&sealed, "left out"), "{:?}", sealed.warnings);
}
