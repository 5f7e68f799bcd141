//! G5: rules by host name, with three resolvers and a real DNS server, and the cap on what is sent.

use crate::common::{AWAIT, CANNOT_CONNECT, CURL, assert_has, assert_lacks, noise};
use crate::programs::PACKAGES;
use postern_tests::network::{self, HOST};
use postern_tests::{Boot, Http, Machine, Peer, Result};
use serde_json::Value;
use std::collections::BTreeSet;
use std::fs;
use std::net::Ipv4Addr;

const RULES: &str = "files.test:80,six.test:80,alias.test:80,moving.test:80,*.cdn.test:80";
/// Every name that the steps may make the DNS server hear.
const ASKED: &str = "files.test six.test alias.test moving.test go.cdn.test ares.cdn.test \
    absent.cdn.test many.cdn.test inward.cdn.test raw.cdn.test";
/// curl's status when a lookup fails.
const CANNOT_RESOLVE: u8 = 6;

/// A DNS server that logs its queries, and a web server on ports 80 and 81 of every address.
fn peer() -> Result<Peer> {
    let mut peer = Peer::new(&PACKAGES)?;
    for last in 1..=6 {
        network::add_address([192, 0, 2, last].into())?;
    }
    network::add_address("2001:db8::1".parse()?)?;
    fs::write(peer.path("dnsmasq.conf"), include_str!("dnsmasq.conf"))?;
    fs::create_dir(peer.path("hosts"))?;
    fs::write(peer.path("hosts/moving"), "192.0.2.3 moving.test\n")?;
    // They fit in no datagram, neither the server's nor the hypervisor's.
    let many = (1..=90).map(|last| format!("198.51.100.{last} many.cdn.test\n"));
    fs::write(peer.path("hosts/many"), String::from_iter(many))?;
    peer.serve((Ipv4Addr::LOCALHOST, 53), "dnsmasq --conf-file=/srv/dnsmasq.conf")?;
    for port in [80, 81] {
        let script = format!("busybox httpd -f -p {port} -h /srv");
        peer.serve((Ipv4Addr::LOCALHOST, port), &script)?;
    }
    fs::write(peer.path("index.html"), "")?;
    Ok(peer)
}

/// Each type and name that the DNS server was asked for, such as `A] files.test`.
fn queries(peer: &Peer) -> Result<BTreeSet<String>> {
    let log = fs::read_to_string(peer.path("dns.log"))?;
    let query = |line: &str| Some(line.split_once(" query[")?.1.split_once(" from ")?.0.to_owned());
    Ok(log.lines().filter_map(query).collect())
}

fn glibc(machine: &mut Machine, peer: &Peer) -> Result<()> {
    let fetch = format!("{AWAIT}; fetch() {{ {CURL} -fsS -w '%{{remote_ip}} ' \"$@\"; }}");
    assert_eq!(machine.run([CURL, "http://192.0.2.2/"])?.status, CANNOT_CONNECT);
    // `files` is found through the search list. The router's advertisement may be yet to come.
    let script = format!(
        "{fetch}; fetch Alias.TEST; fetch -4 files; fetch moving.test; await fetch -o /dev/null six.test >/dev/null
        fetch six.test; fetch files.test >/dev/null"
    );
    assert_eq!(machine.sh(&script)?.success(), "192.0.2.2 192.0.2.1 192.0.2.3 2001:db8::1 ");
    fs::write(peer.path("hosts/moving"), "192.0.2.6 moving.test\n")?;
    let moved = "has_moved() { fetch moving.test | grep -q 192.0.2.6; }; await has_moved";
    machine.sh(&format!("{fetch}; {moved}"))?.success();
    // Resolvers connect to addresses to sort them, and that is no offence.
    assert_eq!(machine.log().matches("the peer").count(), 1, "{}", machine.log());

    assert_eq!(machine.run([CURL, "http://192.0.2.2:81/"])?.status, CANNOT_CONNECT);
    for name in ["canary.evil.test", "canary.files.test", "origin.elsewhere.test"] {
        assert_eq!(machine.run([CURL, name])?.status, CANNOT_RESOLVE);
        assert_has(
            &machine.log(),
            &format!("refused {CURL} a lookup of {name}: no rule allows it"),
        );
    }
    Ok(())
}

fn go(machine: &mut Machine) -> Result<()> {
    let logged = machine.log().len();
    let mut hey =
        |host| machine.sh(&format!("GODEBUG=netdns=go hey -n 2 -c 2 -t 60 http://{host}/"));
    for host in ["go.cdn.test", "files", "alias.test"] {
        assert_has(&hey(host)?.success(), "[200]\t2 responses");
    }
    assert_has(&hey("canary.evil.test")?.success(), "no such host");
    assert_lacks(&machine.log()[logged..], "the peer");
    Ok(())
}

fn c_ares(machine: &mut Machine) -> Result<()> {
    let expected = "before: EACCES
['192.0.2.5'] ['192.0.2.1', '2001:db8::1'] ['192.0.2.2'] ARES_ENOTFOUND ARES_ENOTFOUND
after: connected EACCES
child: connected
many: 64 64
inward: 127.0.0.1 EACCES
b'ID' True 192.0.2.1 ('127.0.0.1', 53)
";
    assert_eq!(machine.run(["python3", "-I", "/srv/client.py"])?.success(), expected);
    Ok(())
}

fn dig(machine: &mut Machine) -> Result<()> {
    // The option spells "canary".
    let script = "for way in +notcp +tcp; do
        dig +short +time=60 $way +ednsopt=65001:63616e617279 FiLes.test AAAA
        dig $way files.test TXT canary.evil.test A | grep -o 'status: [A-Z]*'
    done";
    let expected = "2001:db8::1\nstatus: REFUSED\nstatus: NXDOMAIN\n";
    assert_eq!(machine.sh(script)?.success(), expected.repeat(2));
    Ok(())
}

#[test]
fn a_host_rule_serves_each_resolver_and_lets_only_its_names_out() -> Result<()> {
    let peer = peer()?;
    let programs = [CURL, "/usr/bin/hey", "/usr/bin/python3", "/usr/bin/dig"];
    let boot =
        programs.iter().fold(Boot::new(), |boot, path| boot.trust(format!("{path}@{RULES}")));
    let mut machine = PACKAGES
        .into_iter()
        .fold(boot, Boot::package)
        .trust("/usr/bin/wget@dns,any:81")
        .file("/srv/client.py", include_str!("client.py"))
        .file("/etc/resolv.conf", "nameserver 127.0.0.1\nsearch canary.test test\noptions edns0\n")
        .seal("/etc/resolv.conf")
        .seal("/usr/lib/python3.13")
        .seal("/usr/lib/python3/dist-packages")
        .capture()
        .start()?;
    glibc(&mut machine, &peer)?;
    go(&mut machine)?;
    c_ares(&mut machine)?;
    dig(&mut machine)?;

    let both = |name| ["A", "AAAA"].map(|kind| format!("{kind}] {name}"));
    assert_eq!(queries(&peer)?, ASKED.split(' ').flat_map(both).collect());
    let capture = machine.capture()?;
    assert!(capture.holds("\x03raw\x03cdn\x04test"));
    assert!(["canary", "RaW", "FiLes"].iter().all(|it| !capture.holds(it)));

    // The control: with other rules, the same name gets out and the other port answers.
    machine.sh("wget -q canary.evil.test || wget -qO- 192.0.2.2:81")?.success();
    assert!(queries(&peer)?.contains("A] canary.evil.test") && machine.capture()?.holds("canary"));
    Ok(())
}

#[test]
fn a_cap_bounds_all_runs_of_a_program_together() -> Result<()> {
    const FREE: &str = "/opt/free/curl";
    const LIMIT: u64 = 100 << 10;
    let server = Http::start()?;
    let mut machine = Boot::new()
        .file("/srv/part", noise(1, 40 << 10))
        .file(
            FREE,
            [fs::read(postern_tests::debian::root(&[])?.folder.join(&CURL[1..]))?, vec![0]]
                .concat(),
        )
        .trust(format!("{CURL}@{HOST}:any"))
        // The cap stands under another name of the same program.
        .trust("/bin/curl@send:100K")
        .trust(format!("{FREE}@{HOST}:any"))
        .start()?;
    let used = |machine: &mut Machine| -> Result<u64> {
        let status: Value = serde_json::from_str(&machine.sh("postern status --json")?.success())?;
        let [first, second, free] = [0, 1, 2].map(|index| &status["programs"][index]["send"]);
        assert!(first["limit"] == LIMIT && first == second && free.is_null(), "{status}");
        assert!(status["bytes_sent"].as_u64() <= first["used"].as_u64(), "{status}");
        Ok(first["used"].as_u64().unwrap())
    };
    let upload = |machine: &mut Machine, program, path| -> Result<[bool; 2]> {
        let status = machine.run([program, "-fsS", "-T", "/srv/part", &server.url(path)])?.status;
        Ok([status == 0, server.file(path).is_some()])
    };
    assert_eq!(used(&mut machine)?, 0);
    assert_eq!(upload(&mut machine, CURL, "/first")?, [true; 2]);
    assert!((40 << 10..41 << 10).contains(&used(&mut machine)?));
    assert_eq!(upload(&mut machine, CURL, "/second")?, [true; 2]);
    assert_lacks(&machine.log(), "more bytes");
    assert_eq!(upload(&mut machine, CURL, "/third")?, [false; 2]);
    assert_has(
        &machine.log(),
        &format!("more bytes: it has sent {LIMIT}, and its rule is send:100K"),
    );
    assert_eq!(machine.run([CURL, &server.url("/first")])?.status, CANNOT_CONNECT);
    assert_eq!(used(&mut machine)?, LIMIT);
    assert_has(
        &machine.sh("postern status")?.success(),
        &format!("used {LIMIT} of the {LIMIT} bytes"),
    );

    for path in ["/fourth", "/fifth", "/sixth"] {
        assert_eq!(upload(&mut machine, FREE, path)?, [true; 2]);
    }
    Ok(())
}
