//! What to do on a machine whose NIC is missing or not isolated, and which other ways out it has.

use super::choice::{self, Choice};
use super::machine::Machine;
use super::record::Device;
use super::uses::Use;
use postern_config::{Bdf, Config};

const ROOT_DISK: &str = "Linux cannot start without its root disk. Move the disk to a port of the \
processor's, such as the first M.2 slot, or put a NIC in a slot of the processor's.";
const LAST_RESORT: &str = "If you can do none of this, `peer_dma = \"accept\"` in [hypervisor] \
boots with these devices, though a hostile kernel may then reach the NIC through them.";

impl Machine {
    /// The worst that the compute VM would lose.
    fn cost(&self, choice: &Choice) -> Option<Use> {
        let lost = choice.newly_hidden.iter().copied().chain([choice.nic()]);
        lost.flat_map(|bdf| self.uses_of(bdf)).filter(|it| *it != Use::Network).max()
    }

    pub fn uses_of(&self, bdf: Bdf) -> impl Iterator<Item = Use> {
        self.uses.get(&bdf).into_iter().flatten().copied()
    }

    fn describe(&self, device: &Device) -> String {
        let uses: Vec<_> = self.uses_of(device.bdf).map(|it| it.to_string()).collect();
        let uses =
            if uses.is_empty() { String::new() } else { format!(", with: {}", uses.join(", ")) };
        format!("{} {}{uses}", self.kind(device).0, device.id_text())
    }

    /// One line for each function that the compute VM would lose.
    fn losses(&self, choice: &Choice) -> String {
        let is_usb = choice.plan.nic.is_xhci();
        let is_lost = |bdf| choice.newly_hidden.contains(&bdf) || (is_usb && bdf == choice.nic());
        let lost = self.record.devices().iter().filter(|it| is_lost(it.bdf));
        lost.map(|it| format!("  {}  {}\n", it.bdf, self.describe(it))).collect::<Vec<_>>().concat()
    }

    /// The options that let the machine boot at the least cost, ready to paste.
    pub fn advice(&self, config: &Config) -> Option<String> {
        let has_adapter = |it: &Choice| self.uses_of(it.nic()).any(|it| it == Use::Network);
        let (plugged, mut unplugged): (Vec<_>, Vec<_>) =
            choice::with_usb(&self.record, config).into_iter().partition(has_adapter);
        unplugged.sort_by_key(|it| self.cost(it));
        let ethernet = choice::with_ethernet(&self.record, config);
        let usable = ethernet.iter().filter(|it| self.has_driver(it.nic()) != Some(false));
        let best = usable.chain(&plugged).min_by_key(|it| (self.cost(it), it.hide.len()));
        let best = best.or(ethernet.first()).or(unplugged.first())?;

        let mut text = String::new();
        if best.plan.nic.is_xhci() && !has_adapter(best) {
            text += &format!("Plug a USB Ethernet adapter into a port of {}. ", best.nic());
        }
        text += &format!(
            "To give the comm VM {}, put this in postern.toml:\n\n{}\nOr these words on a multiboot2 line: {}\n",
            best.nic(),
            best.table(),
            best.words().join(" ")
        );
        match self.losses(best).as_str() {
            "" => return Some(text + "Your Linux loses nothing else.\n"),
            losses => {
                text +=
                    &format!("Your Linux then loses, with all that is plugged into them:\n{losses}")
            }
        }
        match self.cost(best) {
            Some(Use::RootDisk) => text += &format!("{ROOT_DISK}\n"),
            Some(it @ (Use::Screen | Use::Keyboard)) => {
                text += &format!("First move the {it} elsewhere.\n")
            }
            _ => text += "The root disk, the keyboard and the screen stay.\n",
        }
        for other in
            unplugged.iter().filter(|it| it.nic() != best.nic() && it.newly_hidden.is_empty())
        {
            let (words, losses) = (other.words().join(" "), self.losses(other));
            text += &format!(
                "Or plug in a USB Ethernet adapter, and give `{words}` its controller:\n{losses}"
            );
        }
        if !best.newly_hidden.is_empty() {
            text += &format!("{LAST_RESORT}\n");
        }
        Some(text)
    }

    /// What to call a function, and whether a kernel could talk to the world through it.
    fn kind(&self, device: &Device) -> (&'static str, bool) {
        let is_thunderbolt = self.drivers.get(&device.bdf).is_some_and(|it| it == "thunderbolt");
        let has_radio =
            self.uses_of(device.bdf).any(|it| matches!(it, Use::Network | Use::Bluetooth));
        match device.class.to_be_bytes() {
            _ if is_thunderbolt => ("Thunderbolt", true),
            [_, 0x0c, 0x03, 0x40] => ("Thunderbolt", true),
            [_, 0x0c, 0x03, _] => ("USB controller", true),
            [_, 0x0c, 0x00, _] => ("FireWire", true),
            [_, 0x07, 0x03, _] => ("modem", true),
            [_, 0x07, 0x00 | 0x02, _] => ("serial port", true),
            [_, 0x02, 0x80, _] | [_, 0x0d, 0x20 | 0x21, _] => ("Wi-Fi", true),
            [_, 0x0d, 0x11, _] => ("Bluetooth", true),
            [_, 0x0d, ..] => ("radio", true),
            [_, 0x02, ..] => ("NIC", true),
            [_, 0x01, 0x06, _] => ("SATA controller", has_radio),
            [_, 0x01, 0x08, _] => ("NVMe drive", has_radio),
            [_, 0x03, ..] => ("graphics card", has_radio),
            [_, 0x04, ..] => ("sound or video card", has_radio),
            _ => ("device", has_radio),
        }
    }

    /// A line for a function that is a way out, with whether it is `hidden`.
    pub fn way_out(&self, device: &Device, hidden: bool) -> Option<String> {
        let (kind, is_way_out) = self.kind(device);
        let (state, what) = match device.function().is_network() {
            true => ("hidden", format!("{kind} {}, always hidden", device.id_text())),
            false => (if hidden { "hidden" } else { "OPEN" }, self.describe(device)),
        };
        is_way_out.then(|| format!("{state:8}hide={}  {what}", device.bdf))
    }
}
