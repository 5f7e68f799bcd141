//! The tables and commands of docs/recipes.md, in one boot.

use super::world::World;
use crate::common::assert_has;
use crate::common::code_blocks;
use postern_tests::Result;
use std::collections::BTreeSet;

const PAGE: &str = "docs/recipes.md";
/// The test's mirror is not signed.
const SOURCES: &str = "deb [trusted=yes] https://mirror.example.org/debian ./\n";
/// apt gets over a stalled download by a time-out, which would hide a file that the recipe lacks.
const NO_SECOND_CHANCE: &str = "Acquire::Retries 0; Acquire::https::Timeout 1000;\n";

#[test]
fn each_recipe_does_its_job_and_looks_up_its_own_host_only() -> Result<()> {
    let world = World::start()?;
    let (tables, scripts) = (code_blocks(PAGE, "toml")?, code_blocks(PAGE, "sh")?);
    let [upload, ssh, apt] = &scripts[..] else { panic!("{PAGE} has other recipes: {scripts:?}") };
    let mut machine = world
        .boot()
        .config(format!("version = 1\n{}", tables.concat()))
        .file("/srv/outbox/report", "from the outbox")
        .copy(world.peer.path("user-key"), "/root/.ssh/id_ed25519")
        .copy(world.peer.path("known_hosts"), "/etc/ssh/ssh_known_hosts")
        .file("/etc/apt/sources.list", SOURCES)
        .file("/etc/apt/apt.conf", NO_SECOND_CHANCE)
        .start()?;
    let mut run = |script: &str| -> Result<String> {
        let output = machine.run(["sh", "-ec", &format!("cd /tmp\n{script}")])?;
        assert!(
            output.status == 0,
            "{script}{}{}\n{}",
            output.text(),
            output.stderr,
            machine.log()
        );
        Ok(output.text().into_owned())
    };

    run(upload)?;
    assert_has(&world.take_uploads("site")?, "from the outbox");

    assert_has(&run(ssh)?, "Linux\n");
    assert_eq!(run("cat project/file")?, "from the repository\n");
    assert_eq!(
        world.peer.sh("git -C git/project rev-parse copy")?,
        run("git -C project rev-parse HEAD")?
    );

    run(apt)?;
    assert_eq!(run("cat /usr/share/hello")?, "from the mirror\n");

    // The runs above are the control: the same programs reach their own hosts.
    run("! ssh thief.test true")?;
    run(
        "! /usr/lib/apt/apt-helper download-file https://thief.test/ /var/lib/apt/lists/partial/a",
    )?;
    assert_eq!(
        Vec::from_iter(BTreeSet::from_iter(world.queries()?)),
        ["files.example.org", "git.example.org", "mirror.example.org"]
    );
    Ok(())
}
