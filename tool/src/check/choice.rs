//! Searches for the options with which a machine boots. It never accepts peer-to-peer DMA.

use super::record::{Device, Record};
use postern_config::{Bdf, Config};
use postern_platform::pci::ETHERNET;
use postern_platform::plan::Plan;

/// One way to give the comm VM a network.
pub struct Choice {
    /// Whether `nic=` is needed.
    names_nic: bool,
    /// All of `hide=`, with what the options had already.
    pub hide: Vec<Bdf>,
    /// The part of it that this choice adds.
    pub newly_hidden: Vec<Bdf>,
    pub plan: Plan,
}

impl Choice {
    /// Gives `nic` to the comm VM, and hides what the plan asks for until it agrees.
    fn new(record: &Record, base: &Config, nic: Bdf) -> Option<Self> {
        let mut config = Config { nic: Some(nic), accepts_peer_dma: false, ..base.clone() };
        let plan = loop {
            match record.plan(&config) {
                Ok(plan) => break plan,
                Err(refusal) if refusal.hide.is_empty() => return None,
                Err(refusal) => config.hide.extend(refusal.hide),
            }
        };
        config.nic = None;
        let is_default = record.plan(&config).is_ok_and(|it| it.nic.bdf == nic);
        let newly_hidden = config.hide[base.hide.len()..].to_vec();
        Some(Self {
            names_nic: !is_default || base.nic.is_some(),
            hide: config.hide,
            newly_hidden,
            plan,
        })
    }

    pub fn nic(&self) -> Bdf {
        self.plan.nic.bdf
    }

    /// For the hypervisor's command line.
    pub fn words(&self) -> Vec<String> {
        let nic = self.names_nic.then(|| format!("nic={}", self.nic()));
        nic.into_iter().chain(self.hide.iter().map(|bdf| format!("hide={bdf}"))).collect()
    }

    /// The same for postern.toml.
    pub fn table(&self) -> String {
        let mut table = String::from("[hypervisor]\n");
        if self.names_nic {
            table += &format!("nic = \"{}\"\n", self.nic());
        }
        if !self.hide.is_empty() {
            let list: Vec<_> = self.hide.iter().map(|bdf| format!("\"{bdf}\"")).collect();
            table += &format!("hide = [{}]\n", list.join(", "));
        }
        table
    }
}

/// A choice for each Ethernet function that can be used, those that hide least first.
pub fn with_ethernet(record: &Record, base: &Config) -> Vec<Choice> {
    /// Linux drives all ports of a Chelsio card through its function 4.
    const CHELSIO: u16 = 0x1425;
    let has_ports = |it: &Device| it.id[0] != CHELSIO || it.bdf.0 - it.bdf.device().0 == 4;
    among(record, base, |it| it.function().class() == ETHERNET && has_ports(it))
}

/// Likewise for each USB controller that could take an Ethernet adapter.
pub fn with_usb(record: &Record, base: &Config) -> Vec<Choice> {
    among(record, base, |it| it.function().is_xhci())
}

fn among(record: &Record, base: &Config, is_candidate: impl Fn(&Device) -> bool) -> Vec<Choice> {
    let candidates = record.devices().iter().filter(|it| is_candidate(it));
    let mut choices: Vec<_> =
        candidates.filter_map(|it| Choice::new(record, base, it.bdf)).collect();
    choices.sort_by_key(|choice| choice.hide.len());
    choices
}
