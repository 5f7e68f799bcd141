//! What rules allow, by example and against a plain model.

use postern_config::{Policy, Rule};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

fn policy(rules: &str) -> Policy {
    rules.parse().unwrap()
}

#[test]
fn a_rule_allows_its_peers_and_no_others() {
    for (rules, address, port, allowed) in [
        ("10.0.2.2:80", "10.0.2.2", Some(80), true),
        ("10.0.2.2:80", "10.0.2.3", Some(80), false),
        ("10.0.2.2:80", "10.0.2.2", Some(81), false),
        ("10.0.2.2:80", "::ffff:10.0.2.2", Some(80), true),
        ("10.0.2.2:80", "::10.0.2.2", Some(80), false),
        ("10.0.2.2:80", "a00:202::", Some(80), false),
        ("0.0.0.0/0:80", "::1", Some(80), false),
        ("[::]/0:80", "::1", Some(80), true),
        ("[::]/0:80", "10.0.2.2", Some(80), false),
        ("[::]/0:80", "::ffff:10.0.2.2", Some(80), false),
        ("any:80", "fd00::1", Some(80), true),
        ("any:any", "10.0.2.2", None, true),
        ("any:1-65535", "10.0.2.2", None, false),
        ("10.0.2.2:any", "10.0.2.3", None, false),
        ("dns", "127.0.0.1", Some(53), true),
        ("dns", "::1", Some(53), true),
        ("dns", "::ffff:127.0.0.1", Some(53), true),
        ("dns", "127.0.0.2", Some(53), false),
        ("dns", "127.0.0.1", Some(54), false),
        ("dns", "127.0.0.1", None, false),
        ("listen:any", "10.0.2.2", Some(80), false),
    ] {
        let answer = policy(rules).allows_peer(address.parse().unwrap(), port);
        assert_eq!(answer, allowed, "{rules} for {address} {port:?}");
    }
}

#[test]
fn only_a_listen_rule_allows_listening() {
    let ports = |rules| [0, 79, 80, 81, 82].map(|port| policy(rules).allows_listen(port));
    assert_eq!(ports("listen:80-81"), [false, false, true, true, false]);
    assert_eq!(ports("listen:any"), [true; 5]);
    assert_eq!(ports("any:any,dns"), [false; 5]);
}

#[test]
fn the_default_allows_nothing_until_merged() {
    let mut policy = Policy::default();
    let answers = |it: &Policy| [it.allows_listen(1), it.allows_peer([10; 4].into(), None)];
    assert_eq!(answers(&policy), [false; 2]);
    policy.merge(&Policy::unrestricted());
    assert_eq!(answers(&policy), [true; 2]);
}

#[test]
fn networks_and_ranges_agree_with_a_model() {
    let mut rng = fastrand::Rng::with_seed(3);
    for _ in 0..10_000 {
        let width = if rng.bool() { 32 } else { 128 };
        let address = |value: u128| match width {
            32 => IpAddr::from(Ipv4Addr::from_bits(value as u32)),
            _ => IpAddr::from(Ipv6Addr::from_bits(value)),
        };
        let (host, bits) = (rng.u128(..), rng.u32(0..=width));
        let network = address(host & u128::MAX.checked_shl(width - bits).unwrap_or(0));
        let network = if width == 32 { format!("{network}") } else { format!("[{network}]") };
        let (low, high) = (rng.u16(1..=5), rng.u16(5..10));
        let mut merged = policy("listen:7");
        merged.merge(&policy(&format!("{network}/{bits}:{low}-{high}")));
        assert_eq!(policy(&merged.to_string()), merged);

        let (flipped, port) = (rng.u32(..width), rng.u16(..11));
        let expected = flipped < width - bits && (low..=high).contains(&port);
        let peer = address(host ^ (1 << flipped));
        assert_eq!(merged.allows_peer(peer, Some(port)), expected, "{merged} {peer} {port}");
    }
}

#[test]
fn a_host_rule_matches_whole_labels_and_allows_no_address_by_itself() {
    let policy = policy("Files.Example.ORG.:443,*.cdn.test:80-81,nas.:any");
    assert_eq!(policy.to_string(), "Files.Example.ORG.:443,*.cdn.test:80-81,nas.:any");
    for name in ["files.example.org", "a.cdn.test", "a-1._b.cdn.test", "nas"] {
        assert!(policy.may_look_up(name), "{name}");
    }
    for name in [
        "example.org",
        "a.files.example.org",
        "myfiles.example.org",
        "files.example.org.evil.test",
        "cdn.test",
        ".cdn.test",
        "acdn.test",
        "a..cdn.test",
        "a b.cdn.test",
        "A.cdn.test",
        "*.cdn.test",
        &format!("{}.cdn.test", "a".repeat(64)),
        &format!("{}cdn.test", "a.".repeat(123)),
        "",
    ] {
        assert!(!policy.may_look_up(name) && !policy.allows_host(name, Some(80)), "{name}");
    }
    let ports = |name| [Some(80), Some(443), None].map(|port| policy.allows_host(name, port));
    assert_eq!(ports("files.example.org"), [false, true, false]);
    assert_eq!(ports("a.cdn.test"), [true, false, false]);
    assert_eq!(ports("nas"), [true; 3]);
    assert!(policy.has_hosts() && !self::policy("dns,any:any").has_hosts());
    assert!(!policy.allows_peer(Ipv4Addr::LOCALHOST.into(), Some(53)));
}

#[test]
fn the_smallest_cap_holds_even_on_an_unrestricted_program() {
    for (rules, limit) in [
        ("dns", None),
        ("send:0", Some(0)),
        ("send:1500", Some(1500)),
        ("send:2g", Some(2 << 30)),
        ("send:1M,dns,send:3k,send:1G", Some(3072)),
    ] {
        assert_eq!(policy(rules).send_limit().map(|it| it.0), limit, "{rules}");
    }
    let mut merged = policy("send:2048K");
    assert_eq!(merged.rules(), [Rule::Send(2 << 20)]);
    assert!(!merged.allows_peer([10; 4].into(), Some(80)));
    merged.merge(&Policy::unrestricted());
    assert_eq!(merged.to_string(), "anywhere,send:2048K");
}

#[test]
fn a_mistake_gets_a_hint() {
    for (rule, hint) in [
        ("https://example.org", "not a URL"),
        ("https://example.org:443/path", "not a URL"),
        ("DNS", "lower case"),
        ("Listen:80", "lower case"),
        ("dns:53", "no port"),
        ("example.org", "end with a port"),
        ("example.org:", "end with a port"),
        ("example.org:https", "end with a port"),
        ("*:443", "any:PORT"),
        ("localhost:80", "127.0.0.1"),
        ("lisen:80", "with a dot"),
        ("10.0.0.256:80", "IPv4 address"),
        ("10.0.0.1.:80", "IPv4 address"),
        ("a.*.org:80", "first label"),
        ("*example.org:80", "first label"),
        ("*.:80", "first label"),
        ("git@example.org:22", "letters"),
        ("bücher.example:80", "ASCII"),
        ("a..b:80", "1 to 63"),
        (&format!("{}org:80", "a.".repeat(126)), "253"),
        ("send", "send:500K"),
        ("send:10MB", "send:500K"),
        ("send:1.5M", "send:500K"),
        ("send:-1", "send:500K"),
        ("send:17179869184G", "send:500K"),
    ] {
        let expected = rule.parse::<Rule>().unwrap_err();
        assert!(expected.contains(hint), "{rule}: {expected}");
    }
}

#[test]
fn any_rule_that_parses_is_shown_as_text_with_the_same_meaning() {
    const PIECES: [&str; 16] = [
        "a", "Z", "org", ".", ".", "*.", "*", "-", "1", "1024", "k", "é", "any", "send", "dns", "/",
    ];
    let mut rng = fastrand::Rng::with_seed(4);
    let mut word =
        |most| String::from_iter((0..rng.usize(1..=most)).map(|_| PIECES[rng.usize(..16)]));
    let (mut hosts, mut caps) = (0, 0);
    for _ in 0..100_000 {
        let text = format!("{}:{}", word(4), word(2));
        let Ok(rule) = text.parse::<Rule>() else { continue };
        if let Rule::Host(host, _) = &rule {
            let name =
                if host.is_wildcard { format!("a.{}", host.name) } else { host.name.clone() };
            assert!(policy(&text).may_look_up(&name), "{text}");
        }
        hosts += usize::from(matches!(rule, Rule::Host(..)));
        caps += usize::from(matches!(rule, Rule::Send(_)));
    }
    assert!(hosts > 100 && caps > 100, "{hosts} {caps}");
}
