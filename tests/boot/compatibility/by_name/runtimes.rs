//! Languages that load plug-ins, compile at run time or spread over processes.

use super::{PACKAGES, SOURCES, assert_ran_trusted, guest, start_until_ready};
use crate::programs::{CERTIFICATES, World};
use postern_tests::tools::sha256;
use postern_tests::{Boot, Http, Peer, Result, products::checkout};
use std::{collections::BTreeSet, fs};

const TO_THE_PEER: &str = "peer.test:443";

/// A guest that accepts the peer's certificate, and whose port 80 is the peer's 8080.
fn guest_of(world: &World) -> Boot {
    guest()
        .copy(world.peer.path("certificate"), CERTIFICATES)
        .hardware(|it| it.network_options.push("hostfwd=tcp:127.0.0.1:8080-:80".into()))
}

/// The guest's system outside QEMU, where its compilers are fast, with one file to compile.
fn compilers(source: &str) -> Result<Peer> {
    let peer = Peer::new(&PACKAGES)?;
    fs::copy(checkout().join(SOURCES).join(source), peer.path(source))?;
    Ok(peer)
}

#[test]
#[ignore = "takes a minute and more packages: scripts/test boot --ignored by_name"]
fn perl_and_ruby_fetch_pages() -> Result<()> {
    let (world, server) = (World::start()?, Http::start()?);
    let url = server.serve("/hello", "hello\n");
    let boot = guest_of(&world).trust("/usr/bin/perl@10.0.2.2:any");
    let mut machine = boot.trust(format!("/usr/bin/ruby@{TO_THE_PEER}")).start()?;
    // Perl itself has no TLS.
    let perl = ["perl", "-MHTTP::Tiny", "-e", "print HTTP::Tiny->new->get(shift)->{content}", &url];
    let ruby = ["ruby", "-rnet/http", "-e", "print Net::HTTP.get(URI('https://peer.test/small'))"];
    assert_eq!(machine.run(perl)?.success(), "hello\n");
    assert_eq!(machine.run(ruby)?.success(), "hello\n");
    Ok(())
}

#[test]
#[ignore = "takes minutes and more packages: scripts/test boot --ignored by_name"]
fn java_fetches_over_https() -> Result<()> {
    let (compilers, world) = (compilers("Fetch.java")?, World::start()?);
    fs::copy(world.peer.path("certificate"), compilers.path("certificate"))?;
    compilers.sh("javac Fetch.java
        keytool -importcert -noprompt -file certificate -storetype jks -keystore cacerts \
            -storepass changeit")?;
    let mut machine = guest()
        .copy(compilers.path("Fetch.class"), "/opt")
        .copy(compilers.path("cacerts"), "/etc/ssl/certs/java/cacerts")
        .trust(format!("/usr/bin/java@{TO_THE_PEER}"))
        .option("trusted_mem=512M")
        .start()?;
    let output =
        machine.sh("java -cp /opt Fetch https://peer.test/large https://peer.test/small")?;
    assert_eq!(output.success(), format!("{}\n{}\n", world.large, sha256(b"hello\n")?));
    assert_eq!(output.stderr, "");
    Ok(())
}

#[test]
#[ignore = "takes minutes and more packages: scripts/test boot --ignored by_name"]
fn nodes_workers_serve_what_their_primary_accepts() -> Result<()> {
    let world = World::start()?;
    let mut machine = guest_of(&world)
        .copy(checkout().join(SOURCES).join("cluster.js"), "/opt")
        .trust(format!("/usr/bin/node@listen:80,{TO_THE_PEER}"))
        .option("trusted_mem=512M")
        .start()?;
    let said = start_until_ready(&mut machine, "node /opt/cluster.js 80 https://peer.test/small")?;
    assert_eq!(said, "");
    let answers = world.peer.sh("for _ in $(seq 8); do curl -fsS -m 120 127.0.0.1:8080; done")?;
    assert_eq!(answers.lines().count(), 8, "{answers}");
    assert_eq!(BTreeSet::from_iter(answers.lines()), ["1 hello", "2 hello"].into());
    Ok(())
}

#[test]
#[ignore = "takes minutes and more packages: scripts/test boot --ignored by_name"]
fn a_proxy_in_go_copies_between_sockets() -> Result<()> {
    let (compilers, world) = (compilers("proxy.go")?, World::start()?);
    compilers.sh("HOME=/tmp go build proxy.go")?;
    let mut machine = guest_of(&world)
        .copy(compilers.path("proxy"), "/opt")
        .trust(format!("/opt/proxy@listen:80,{TO_THE_PEER}"))
        .start()?;
    assert_eq!(start_until_ready(&mut machine, &format!("/opt/proxy :80 {TO_THE_PEER}"))?, "");
    let sums = world.peer.sh("for _ in 1 2 3 4; do
            curl -fsS -m 120 --cacert certificate --connect-to ::127.0.0.1:8080 \
                https://peer.test/large | sha256sum &
        done; wait")?;
    assert_eq!(sums, format!("{}  -\n", world.large).repeat(4));
    assert_ran_trusted(&machine, "/opt/proxy");
    Ok(())
}
