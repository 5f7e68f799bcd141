//! Databases that map their files keep what they have committed, even if the power fails then.

use super::{PACKAGES, SOURCES, assert_ran_trusted, guest, start_until_ready};
use postern_tests::tools::Run;
use postern_tests::{Boot, Machine, Result, cache::Scratch, debian, products::checkout};
use std::{fs, path::Path, process::Command};

const MAPPED: &str = "pragma mmap_size = 268435456;";
/// Grows a database, shrinks it and grows it again.
const FILL: &str = "create table t(a, b); create index i on t(b);
    with recursive c(x) as (select 1 union all select x + 1 from c where x < 20000)
    insert into t select x, randomblob(100) from c;
    delete from t where a % 2; vacuum;
    insert into t select a + 1, randomblob(200) from t;";
const CHECK: &str = "select count(*), sum(a) from t; pragma integrity_check;";
const INTACT: &str = "20000|200030000\nok\n";

/// For an hour, Linux then writes nothing back unless it is asked to.
const MOUNT: &str = "echo 360000 | tee /proc/sys/vm/dirty_*_centisecs
    echo 50 >/proc/sys/vm/dirty_background_ratio; echo 60 >/proc/sys/vm/dirty_ratio
    echo 10 | tee /sys/block/sd*/bdi/min_ratio
    busybox mount -t ext4 -o commit=3600 $(busybox findfs LABEL=data) /mnt";

fn start_with_disk(boot: Boot, disk: &Path) -> Result<Machine> {
    let drive = format!("if=none,id=data,format=raw,file={}", disk.display());
    let words = ["-drive", &drive, "-device", "ide-hd,bus=ide.3,drive=data"].map(String::from);
    let mut machine = boot.hardware(|it| it.arguments.extend(words)).start()?;
    machine.sh(MOUNT)?.success();
    Ok(machine)
}

/// Runs `fill` with an empty disk in /mnt, kills QEMU, and boots another machine with that disk.
fn cut_off_after(
    scratch: &Scratch,
    boot: impl Fn() -> Boot,
    fill: impl FnOnce(&mut Machine) -> Result<()>,
) -> Result<Machine> {
    let disk = scratch.join("data");
    Command::new("mkfs.ext4").args(["-q", "-L", "data"]).arg(&disk).arg("256M").run()?;
    let mut machine = start_with_disk(boot(), &disk)?;
    machine
        .sh("echo old >/mnt/control; sync /mnt/control /mnt; echo new 1<>/mnt/control")?
        .success();
    fill(&mut machine)?;
    drop(machine);
    let mut machine = start_with_disk(boot(), &disk)?;
    // What nobody synced is lost.
    assert_eq!(machine.run(["cat", "/mnt/control"])?.success(), "old\n");
    Ok(machine)
}

#[test]
#[ignore = "takes a minute and more packages: scripts/test boot --ignored by_name"]
fn sqlite_keeps_its_commits() -> Result<()> {
    const JOURNALS: [&str; 2] = ["delete", "wal"];
    let scratch = Scratch::new()?;
    let boot = || guest().trust("/usr/bin/sqlite3@10.0.2.2:any");
    let mut machine = cut_off_after(&scratch, boot, |machine| {
        for journal in JOURNALS {
            let queries = format!("{MAPPED} pragma journal_mode = {journal}; {FILL} {CHECK}");
            // Its input stays open, so it never closes the database.
            let input = format!("echo '{queries}'; echo .print ready; sleep 3600");
            let said = start_until_ready(machine, &format!("({input}) | sqlite3 /mnt/{journal}"))?;
            assert_eq!(said, format!("268435456\n{journal}\n{INTACT}"));
        }
        assert_ran_trusted(machine, "/usr/bin/sqlite3");
        Ok(())
    })?;
    for journal in JOURNALS {
        let said = machine.run(["sqlite3", &format!("/mnt/{journal}"), MAPPED, CHECK])?.success();
        assert_eq!(said, format!("268435456\n{INTACT}"));
    }
    Ok(())
}

/// The test's program, linked with the guest's liblmdb.
fn compile_records(scratch: &Scratch) -> Result<Vec<u8>> {
    let root = debian::root(&PACKAGES.map(String::from))?.folder;
    fs::copy(root.join("usr/include/lmdb.h"), scratch.join("lmdb.h"))?;
    let library = root.join("usr/lib/x86_64-linux-gnu/liblmdb.so");
    let (source, program) = (checkout().join(SOURCES).join("records.c"), scratch.join("records"));
    let mut gcc = Command::new("gcc");
    gcc.args(["-O1", "-Wall", "-Werror", "-I"]).arg(&**scratch).arg("-o").arg(&program);
    gcc.arg(source).arg(library).run()?;
    Ok(fs::read(program)?)
}

#[test]
#[ignore = "takes a minute and more packages: scripts/test boot --ignored by_name"]
fn lmdb_keeps_its_commits() -> Result<()> {
    const WAYS: [&str; 2] = ["write", "map"];
    let scratch = Scratch::new()?;
    let records = compile_records(&scratch)?;
    let boot = || {
        let boot = guest().file("/opt/records", records.clone());
        boot.trust("/opt/records@10.0.2.2:any").trust("/usr/bin/mdb_copy@10.0.2.2:any")
    };
    // A compacting copy walks the whole tree, and fails unless each page is either used or free.
    let check = |machine: &mut Machine, way| -> Result<()> {
        let said = machine.sh(&format!(
            "/opt/records check /mnt/{way}
            mdb_copy -n -c /mnt/{way} /opt/{way}
            /opt/records check /opt/{way}"
        ))?;
        assert_eq!(said.success(), "4000 records\n".repeat(2));
        assert_ran_trusted(machine, "/opt/records");
        assert_ran_trusted(machine, "/usr/bin/mdb_copy");
        Ok(())
    };
    let mut machine = cut_off_after(&scratch, boot, |machine| {
        WAYS.into_iter().try_for_each(|way| {
            assert_eq!(start_until_ready(machine, &format!("/opt/records {way} /mnt/{way}"))?, "");
            check(machine, way)
        })
    })?;
    WAYS.into_iter().try_for_each(|way| check(&mut machine, way))
}
