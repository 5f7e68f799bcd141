//! What a user without a serial port sees, read from QEMU's screenshots.

use crate::common::assert_has;
use anyhow::{Context, ensure};
use font8x8::legacy::BASIC_LEGACY;
use postern_tests::{Boot, Firmware, Hardware, Machine, Result};
use serde_json::json;
use std::time::{Duration, Instant};
use std::{fs, thread};

struct Picture {
    width: usize,
    pixels: Vec<[u8; 3]>,
}

impl Picture {
    fn take(machine: &mut Machine) -> Result<Self> {
        let file = machine.scratch().join("screen.ppm");
        machine.qmp("screendump", json!({ "filename": file }))?;
        let bytes = fs::read(file)?;
        let parts: Vec<_> = bytes.splitn(5, u8::is_ascii_whitespace).collect();
        let [b"P6", width, _, b"255", pixels] = parts[..] else { panic!("no PPM file") };
        let pixels = pixels.chunks(3).map(|it| [it[0], it[1], it[2]]).collect();
        Ok(Self { width: String::from_utf8_lossy(width).parse()?, pixels })
    }

    /// The first lines in the hypervisor's font, run together.
    fn read(&self) -> String {
        let scale = self.width / 640;
        let is_lit = |x, y| self.pixels[y * scale * self.width + x * scale] == [u8::MAX; 3];
        let character = |column: usize, row: usize| {
            let line =
                |y| (0..8).map(|x| u8::from(is_lit(8 * column + x, 10 * row + y)) << x).sum();
            let glyph: [u8; 8] = std::array::from_fn(line);
            (b' '..=b'~').find(|&ascii| BASIC_LEGACY[usize::from(ascii)] == glyph).unwrap_or(b'?')
        };
        let columns = self.width / (8 * scale);
        (0..5 * columns).map(|cell| char::from(character(cell % columns, cell / columns))).collect()
    }

    fn is_mostly_red(&self) -> bool {
        let is_red = |&&[red, green, blue]: &&[u8; 3]| red > 0x80 && green == 0 && blue == 0;
        self.pixels.iter().filter(is_red).count() > self.pixels.len() * 9 / 10
    }
}

/// Checks that Linux's console reaches the screen through `driver`, with the right colours.
pub fn check_console(machine: &mut Machine, driver: &str) -> Result<()> {
    assert_has(&machine.sh("cat /proc/fb /sys/class/vtconsole/*/name")?.success(), driver);
    assert!(!Picture::take(machine)?.is_mostly_red());
    machine.sh(r"printf '\033[41m\033[2J' >/dev/tty1")?.success();
    wait_for_picture(machine, Picture::is_mostly_red)
}

/// Makes the compute VM fault, and checks that its framebuffer says so.
pub fn check_last_words(machine: &mut Machine) -> Result<()> {
    const LINE: &str = "postern: error: compute VM stopped: forbidden write to 0x200000";
    // The cursor would blink over the first letter.
    machine.sh(r"printf '\033[10H' >/dev/tty1")?.success();
    machine.spawn(["busybox", "devmem", "0x200000", "32", "0"])?;
    machine.wait_for_log(LINE)?;
    wait_for_picture(machine, |picture| picture.read().contains(LINE))
}

fn wait_for_picture(machine: &mut Machine, is_right: impl Fn(&Picture) -> bool) -> Result<()> {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !is_right(&Picture::take(machine)?) {
        ensure!(Instant::now() < deadline, "the screen does not show what it should");
        thread::sleep(Duration::from_millis(100));
    }
    Ok(())
}

const MESSAGE: &str = "postern: error: there is no IOMMU: set IOMMU (AMD-Vi) to enabled, not \
                       automatic, in the firmware's set-up";

fn stopped(change: impl FnOnce(&mut Hardware)) -> Result<Machine> {
    let boot = Boot::new().without_relay().hardware(change).hardware(|it| it.iommu = false);
    let machine = boot.without_waiting_for_boot().start()?;
    machine.wait_for_log("boot stopped")?;
    assert_has(&machine.log(), MESSAGE);
    Ok(machine)
}

#[test]
fn a_boot_error_shows_in_a_framebuffer() -> Result<()> {
    for firmware in [Firmware::Bios, Firmware::Uefi] {
        let mut machine = stopped(|it| (it.firmware, it.vesa) = (firmware, true))?;
        let text = Picture::take(&mut machine)?.read();
        assert_has(&text, MESSAGE);
        assert_has(&text, "boot stopped");
    }
    Ok(())
}

#[test]
fn a_boot_error_shows_as_vga_text() -> Result<()> {
    let mut machine = stopped(|_| ())?;
    let file = machine.scratch().join("text");
    machine.qmp("pmemsave", json!({ "val": 0xb8000, "size": 4000, "filename": file }))?;
    let text: String = fs::read(file)?.into_iter().step_by(2).map(char::from).collect();
    assert_has(&text, MESSAGE);
    let picture = Picture::take(&mut machine)?;
    let first_line = picture.pixels.get(..16 * picture.width).context("no screen")?;
    assert!(first_line.contains(&[u8::MAX; 3]), "the text is not displayed");
    Ok(())
}
