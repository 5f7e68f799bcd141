//! The soak's trusted nginx, and a visitor outside who keeps fetching its page.

use crate::common::{AWAIT, noise};
use anyhow::{Context, Result, ensure};
use postern_tests::{Boot, Machine, products};
use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

const PORT: u16 = 8080;
const CONFIG: &str = "/srv/nginx.conf";
const PAUSE: Duration = Duration::from_millis(50);
const PATIENCE: Duration = Duration::from_secs(120);
/// When the server or the network may be gone, no answer need come.
const SHORT_PATIENCE: Duration = Duration::from_secs(3);

/// The master is the leader of a process group, which holds its workers too.
pub const KILL_ALL: &str = "kill -KILL -$(cat /run/nginx.pid)";
pub const KILL_WORKER: &str = "kill -KILL $(grep -ls \"^PPid:.$(cat /run/nginx.pid)$\" /proc/[0-9]*/status | head -n 1 | cut -d/ -f3)";

fn page() -> Vec<u8> {
    noise(2, 50_000)
}

pub fn furnish(boot: Boot) -> Boot {
    boot.copy(products::checkout().join("tests/boot/programs/guest/nginx.conf"), CONFIG)
        .file("/srv/www/page", page())
        .trust("/usr/sbin/nginx@listen:80")
        .seal(CONFIG)
        .hardware(|it| it.network_options.push(format!("hostfwd=tcp:127.0.0.1:{PORT}-:80")))
}

/// Returns when both workers are there.
pub fn start(machine: &mut Machine) -> Result<()> {
    let workers = "grep -ls \"^PPid:.$(cat /run/nginx.pid 2>/dev/null)$\" /proc/[0-9]*/status";
    let script = format!(
        "{AWAIT}; rm -f /run/nginx.pid; nginx -c {CONFIG}
        has_workers() {{ [ $({workers} | wc -l) = 2 ]; }}; await has_workers"
    );
    let output = machine.sh(&script)?;
    ensure!(output.status == 0, "nginx does not start: {}", output.stderr);
    Ok(())
}

/// What came until the end or an error, and whether it was the end.
fn fetch(patience: Duration) -> (Vec<u8>, std::io::Result<()>) {
    let mut answer = Vec::new();
    let stream = TcpStream::connect_timeout(&(Ipv4Addr::LOCALHOST, PORT).into(), patience);
    let result = stream.and_then(|mut stream| {
        stream.set_read_timeout(Some(patience))?;
        stream.write_all(b"GET /page HTTP/1.0\r\n\r\n")?;
        stream.read_to_end(&mut answer).map(drop)
    });
    (answer, result)
}

/// Fetches the page until `done`, and returns how often it came whole. It may come cut short only
/// if the server `is_disturbed`, and never wrong.
pub fn visit(done: &AtomicBool, is_disturbed: bool) -> Result<u64> {
    let (page, mut whole) = (page(), 0);
    loop {
        let (answer, result) = fetch(if is_disturbed { SHORT_PATIENCE } else { PATIENCE });
        let head = answer.windows(4).position(|it| it == b"\r\n\r\n");
        let body = head.map_or(&[][..], |end| &answer[end + 4..]);
        ensure!(
            page.starts_with(body),
            "nginx sent wrong bytes: {:.200}",
            String::from_utf8_lossy(&answer)
        );
        if !is_disturbed {
            result.context("cannot fetch nginx's page")?;
            ensure!(body == page, "nginx sent only {} bytes", answer.len());
        }
        whole += u64::from(body == page);
        if done.load(Ordering::SeqCst) {
            return Ok(whole);
        }
        thread::sleep(PAUSE);
    }
}
