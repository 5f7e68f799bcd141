//! Debian's Firefox, trusted by its name alone. The screenshots stay in `target/`.

use crate::common::{assert_has, assert_lacks, noise, set_up};
use crate::programs::PACKAGES;
use anyhow::ensure;
use postern_tests::{Boot, Machine, Peer, Result, network, products};
use std::collections::BTreeSet;
use std::fs;
use std::net::Ipv4Addr;
use std::thread::sleep;
use std::time::{Duration, Instant};

const GUEST_PACKAGES: [&str; 4] = ["firefox-esr", "fonts-dejavu-core", "xdotool", "xvfb"];
const SITE: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
const OTHER: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 66);
const TRUST: &str = "/usr/bin/firefox-esr@www.example.org:443";
/// The test's authority, no dialogs in front of the page, and as few frames as the emulator can draw.
const POLICIES: &str = r#"{"policies": {
    "Certificates": {"Install": ["/opt/authority.crt"]},
    "SkipTermsOfUse": true, "OverrideFirstRunPage": "", "DontCheckDefaultBrowser": true,
    "Preferences": {"layout.frame_rate": 3, "ui.prefersReducedMotion": 1}
}}"#;
/// What the home page's script asks for once it has run.
const COMPUTED: &str = "GET www.example.org/computed/4999950000";
const PATIENCE: Duration = Duration::from_secs(600);

struct Web(Peer);

impl Web {
    fn start() -> Result<Self> {
        let mut peer = Peer::new(&PACKAGES)?;
        network::add_address(SITE.into())?;
        network::add_address(OTHER.into())?;
        set_up(&peer, "tests/boot/browser/peer")?;
        peer.serve((Ipv4Addr::LOCALHOST, 53), "dnsmasq --conf-file=/srv/dnsmasq.conf 2>queries")?;
        peer.serve((SITE, 443), "python3 web.py 2>errors")?;
        Ok(Self(peer))
    }

    fn boot(&self) -> Boot {
        let boot = GUEST_PACKAGES.into_iter().fold(Boot::new(), Boot::package);
        boot.copy(self.0.path("authority.crt"), "/opt/authority.crt")
            .file("/etc/firefox/policies/policies.json", POLICIES)
            .hardware(|hardware| hardware.memory_mib = 4096)
            .timeout(4 * PATIENCE)
    }

    fn trusting_firefox(&self) -> Result<Machine> {
        self.boot().trust(TRUST).option("trusted_mem=1536M").start()
    }

    fn read(&self, name: &str) -> Result<String> {
        Ok(String::from_utf8_lossy(&fs::read(self.0.path(name))?).into())
    }

    fn names_asked(&self) -> Result<BTreeSet<String>> {
        let name = |line: &str| Some(line.split_once("query[")?.1.split(' ').nth(1)?.to_owned());
        Ok(self.read("queries")?.lines().filter_map(name).collect())
    }

    fn wait_for(&self, request: &str) -> Result<()> {
        let start = Instant::now();
        while !self.read("requests")?.contains(request) {
            ensure!(start.elapsed() < PATIENCE, "the site did not get {request}");
            sleep(Duration::from_millis(200));
        }
        Ok(())
    }

    /// Keeps a picture of Xvfb's screen.
    fn photograph(&self, machine: &mut Machine, name: &str) -> Result<()> {
        fs::write(self.0.path("screen"), machine.sh("cat /tmp/Xvfb_screen0")?.stdout)?;
        self.0.sh("python3 to-png.py screen screen.png")?;
        keep(name, &fs::read(self.0.path("screen.png"))?)
    }
}

fn keep(name: &str, picture: &[u8]) -> Result<()> {
    Ok(fs::write(products::checkout().join(format!("target/firefox-{name}.png")), picture)?)
}

fn screenshot(machine: &mut Machine, name: &str) -> Result<Vec<u8>> {
    let start = Instant::now();
    let output = machine.sh(
        "timeout 600 firefox-esr --headless --window-size 800,400 --screenshot /tmp/page.png https://www.example.org/home",
    )?;
    println!("{name}: {:.0?}\n{}\n{}", start.elapsed(), output.stderr, machine.log());
    output.success();
    let picture = machine.run(["cat", "/tmp/page.png"])?.stdout;
    keep(name, &picture).map(|()| picture)
}

#[test]
#[ignore = "takes minutes: scripts/test boot --ignored --nocapture browser"]
fn headless_it_draws_the_page_and_reaches_no_other_host() -> Result<()> {
    let web = Web::start()?;
    let mut machine = web.trusting_firefox()?;
    let trusted = screenshot(&mut machine, "headless")?;
    assert_has(&web.read("requests")?, COMPUTED);
    assert_lacks(&web.read("requests")?, "/by-");
    assert_eq!(web.names_asked()?, BTreeSet::from(["www.example.org".into()]));
    assert_has(&machine.log(), &format!("the peer {OTHER}:443: no rule allows it"));
    drop(machine);

    let native = screenshot(&mut web.boot().native().without_relay().start()?, "native")?;
    assert_has(&web.read("requests")?, "GET other.example.org/by-name");
    assert_has(&web.read("requests")?, "GET 192.0.2.66/by-address");
    assert!(web.names_asked()?.contains("other.example.org"));
    assert!(trusted == native, "the screenshots differ");
    Ok(())
}

/// Runs a script at the display. `title TEXT` waits for such a window and gives it the keyboard.
fn at_the_display(machine: &mut Machine, script: &str) -> Result<()> {
    let title = r#"title() { timeout 400 xdotool search --sync --onlyvisible --name "$1" windowfocus --sync; }"#;
    let output = machine.sh(&format!("set -e; export DISPLAY=:0; {title}\n{script}"))?;
    ensure!(output.status == 0, "{script}: {}", output.stderr);
    Ok(())
}

/// Clicks the address bar. A shortcut would first go through the page, and the typing overtake it.
fn type_address(window: &str, address: &str) -> String {
    let typing = format!("xdotool type --delay 200 {address}; sleep 5; xdotool key Return");
    format!("title {window}; xdotool mousemove 550 64 click 1; sleep 10; {typing}")
}

fn browse(web: &Web, machine: &mut Machine) -> Result<()> {
    let (report, letter) = (noise(1, 300_000), "A letter of some length.\n".repeat(10_000));
    fs::write(web.0.path("report.bin"), &report)?;
    at_the_display(
        machine,
        "yes 'A letter of some length.' | head -10000 >/opt/letter.txt
        Xvfb :0 -screen 0 1024x768x24 -fbdir /tmp >/tmp/x.log 2>&1 &
        timeout 100 sh -c 'until xdotool getmouselocation; do sleep 1; done'
        firefox-esr https://www.example.org/form >/tmp/firefox.log 2>&1 &",
    )?;
    at_the_display(machine, "title Form; xdotool mousemove 60 450 click 1; title 'File Upload'")?;
    at_the_display(
        machine,
        "xdotool type --delay 200 /opt/letter.txt; sleep 3; xdotool key Return",
    )?;
    web.wait_for("POST www.example.org/form")?;
    assert!(web.read("upload")?.contains(&letter));

    at_the_display(machine, &type_address("Thanks", "https://www.example.org/home"))?;
    web.wait_for(COMPUTED)?;
    at_the_display(machine, &type_address("Home", "https://www.example.org/report.bin"))?;
    at_the_display(
        machine,
        "timeout 400 sh -c 'until test -s ~/Downloads/report.bin; do sleep 1; done'",
    )?;
    assert!(machine.sh("cat ~/Downloads/report.bin")?.stdout == report);
    assert_lacks(&web.read("requests")?, "/by-");
    Ok(())
}

#[test]
#[ignore = "takes minutes: scripts/test boot --ignored --nocapture browser"]
fn in_a_window_it_takes_an_address_downloads_and_uploads() -> Result<()> {
    let web = Web::start()?;
    let mut machine = web.trusting_firefox()?;
    let result = browse(&web, &mut machine);
    web.photograph(&mut machine, "window")?;
    println!("{}\n{}", machine.sh("cat /tmp/firefox.log")?.text(), machine.log());
    result
}
