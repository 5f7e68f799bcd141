//! Finds the PCI functions at boot. [`crate::plan`] decides who owns each.
//!
//! Trusts the firmware to have numbered the buses and placed the BARs; both stay as they are.

use crate::prelude::*;

/// Offsets in the header.
pub const VENDOR: u16 = 0x00;
pub const COMMAND: u16 = 0x04;
pub const REVISION_AND_CLASS: u16 = 0x08;
pub const HEADER_TYPE: u16 = 0x0e;
pub const FIRST_BAR: u16 = 0x10;
/// Of a bridge: its own bus, and the first and the last behind it.
pub const BUS_NUMBERS: u16 = 0x18;
pub const EXTENDED_SPACE: Range<u16> = 0x100..0x1000;

/// Bits of the command register.
pub const DECODE_PORTS: u32 = 1;
pub const DECODE_MEMORY: u32 = 1 << 1;
pub const BUS_MASTER: u32 = 1 << 2;
pub const DISABLE_INTX: u32 = 1 << 10;

/// Header types, and the bit that says that the device has more functions than the first.
const ENDPOINT_HEADER: u8 = 0;
pub const BRIDGE_HEADER: u8 = 1;
pub const MULTIFUNCTION: u8 = 0x80;

/// Bits of a BAR.
pub const BAR_PORTS: u32 = 1;
pub const BAR_64: u32 = 1 << 2;
const BAR_FLAGS: u64 = 0xf;

/// Classes, alone or with their subclass.
const NETWORK: u8 = 0x02;
/// Bluetooth, Wi-Fi and cellular controllers that do not call themselves network controllers.
const WIRELESS: u8 = 0x0d;
pub const ETHERNET: u16 = 0x0200;
pub const HOST_BRIDGE: u16 = 0x0600;
const ISA_BRIDGE: u16 = 0x0601;
const IOMMU: u16 = 0x0806;
/// With its programming interface. Older USB controllers have no MSI, which the comm VM needs.
const XHCI: u32 = 0x0c_0330;

/// Extended capabilities, and offsets in them.
pub const ACS: u16 = 0x000d;
const ACS_FEATURES: u16 = 4;
const ACS_CONTROL: u16 = 6;

/// The machine's configuration space. An access is 1, 2 or 4 bytes and stays inside one dword.
pub trait ConfigSpace {
    fn read(&self, bdf: Bdf, offset: u16, size: u8) -> u32;
    fn write(&self, bdf: Bdf, offset: u16, size: u8, value: u32);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    Vm(Role),
    Hidden,
}

/// Chooses the table of registers that the owner may write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Endpoint,
    Bridge,
    /// Both VMs depend on it: a host or ISA bridge, or a bridge on the way to the NIC.
    Shared,
}

#[derive(Clone, Debug)]
pub struct Function {
    pub bdf: Bdf,
    pub owner: Owner,
    pub kind: Kind,
    /// The first 64 bytes, as the firmware left them.
    header: [u32; 16],
    /// What each BAR reads after all ones were written to it.
    pub bar_masks: Vec<u32>,
    /// The offset of its access control services (ACS), if it has them.
    pub acs: Option<u16>,
}

impl Function {
    /// A function of the compute VM's, unless no VM could use it. `mask` gives a BAR's mask,
    /// by its offset.
    pub fn new(bdf: Bdf, header: [u32; 16], acs: Option<u16>, mask: impl Fn(u16) -> u32) -> Self {
        let (owner, kind) = (Owner::Vm(Role::Compute), Kind::Endpoint);
        let mut function = Self { bdf, owner, kind, header, bar_masks: Vec::new(), acs };
        let masks = |count| (FIRST_BAR..).step_by(4).take(count).map(mask).collect();
        match (function.header_type() & !MULTIFUNCTION, function.class()) {
            (_, IOMMU) | (2.., _) => function.owner = Owner::Hidden,
            // Turning off their decoding, even briefly, could take memory or the log away.
            (_, HOST_BRIDGE | ISA_BRIDGE) => function.kind = Kind::Shared,
            (ENDPOINT_HEADER, _) => function.bar_masks = masks(6),
            (BRIDGE_HEADER, _) => (function.kind, function.bar_masks) = (Kind::Bridge, masks(2)),
        }
        function
    }

    fn probe(space: &impl ConfigSpace, bdf: Bdf) -> Option<Self> {
        if matches!(space.read(bdf, VENDOR, 2), 0 | 0xffff) {
            return None;
        }
        let header = core::array::from_fn(|index| space.read(bdf, 4 * index as u16, 4));
        let acs = extended_capability(|offset| space.read(bdf, offset, 4), ACS);
        Some(Self::new(bdf, header, acs, |offset| {
            let (command, address) = (space.read(bdf, COMMAND, 2), space.read(bdf, offset, 4));
            space.write(bdf, COMMAND, 2, command & !(DECODE_PORTS | DECODE_MEMORY));
            space.write(bdf, offset, 4, u32::MAX);
            let mask = space.read(bdf, offset, 4);
            space.write(bdf, offset, 4, address);
            space.write(bdf, COMMAND, 2, command);
            mask
        }))
    }

    /// Has it check the sender of each request, and send all to the IOMMU rather than to a peer.
    pub fn enable_acs(&self, space: &impl ConfigSpace) {
        /// Source validation, translation blocking, both redirections and upstream forwarding.
        const ISOLATE: u32 = 0x1f;
        if let Some(offset) = self.acs {
            let supported = space.read(self.bdf, offset + ACS_FEATURES, 2);
            space.write(self.bdf, offset + ACS_CONTROL, 2, supported & ISOLATE);
        }
    }

    /// The header's dword that holds `offset`, as the firmware left it.
    pub fn at_boot(&self, offset: u16) -> u32 {
        self.header[usize::from(offset / 4)]
    }

    /// The vendor's ID and the device's.
    pub fn id(&self) -> [u16; 2] {
        zerocopy::transmute!(self.at_boot(VENDOR))
    }

    /// The class and the subclass.
    pub fn class(&self) -> u16 {
        (self.at_boot(REVISION_AND_CLASS) >> 16) as u16
    }

    fn header_type(&self) -> u8 {
        self.at_boot(HEADER_TYPE).to_le_bytes()[usize::from(HEADER_TYPE % 4)]
    }

    pub fn is_network(&self) -> bool {
        matches!(self.class().to_be_bytes(), [NETWORK | WIRELESS, _])
    }

    pub fn is_xhci(&self) -> bool {
        self.at_boot(REVISION_AND_CLASS) >> 8 == XHCI
    }

    pub fn is_of_compute(&self) -> bool {
        self.owner == Owner::Vm(Role::Compute)
    }

    /// Whether the machine needs it to keep running, even when it is hidden.
    fn is_vital(&self) -> bool {
        self.kind == Kind::Shared || self.class() == IOMMU
    }

    /// Whether this is a bridge with `other` somewhere behind it.
    pub fn leads_to(&self, other: Bdf) -> bool {
        let [_, first, last, _] = self.at_boot(BUS_NUMBERS).to_le_bytes();
        let is_bridge = self.header_type() & !MULTIFUNCTION == BRIDGE_HEADER;
        is_bridge && first != 0 && (first..=last).contains(&other.0.to_be_bytes()[0])
    }

    pub fn is_or_leads_to(&self, other: Bdf) -> bool {
        self.bdf == other || self.leads_to(other)
    }

    /// Each BAR's index and, unless it is for ports, its addresses. An unplaced BAR starts at 0.
    pub(crate) fn bars(&self) -> Vec<(usize, Option<Range<u64>>)> {
        let mut bars = Vec::new();
        let values = (FIRST_BAR..).step_by(4).map(|offset| self.at_boot(offset));
        let mut dwords = self.bar_masks.iter().copied().zip(values).enumerate();
        while let Some((index, (low_mask, low))) = dwords.next() {
            if low_mask & BAR_PORTS != 0 {
                bars.push((index, None));
                continue;
            }
            let upper = if low_mask & BAR_64 != 0 { dwords.next() } else { None };
            let (high_mask, high) = upper.map_or((0, 0), |(_, dword)| dword);
            let join = |high, low| ((u64::from(high) << 32) | u64::from(low)) & !BAR_FLAGS;
            let (start, mask) = (join(high, low), join(high_mask, low_mask));
            if mask != 0 {
                bars.push((index, Some(start..start.saturating_add(1 << mask.trailing_zeros()))));
            }
        }
        bars
    }

    /// From now on its owner finds no BAR with this index.
    pub(crate) fn remove_bar(&mut self, index: usize) {
        (self.header[usize::from(FIRST_BAR / 4) + index], self.bar_masks[index]) = (0, 0);
    }

    /// The pages of the memory BARs that the firmware placed.
    pub fn memory(&self) -> impl Iterator<Item = Range<u64>> + use<> {
        let bars = self.bars().into_iter().filter_map(|(_, bar)| bar);
        bars.filter(|bar| bar.start != 0).map(|bar| pages_around(&bar))
    }

    /// The bits of the command register that stay on. A VM's function always answers at its BARs,
    /// so no VM changes the machine's map under the other: QEMU misroutes accesses while it does.
    pub fn always_on(&self) -> u32 {
        let answers = self.owner != Owner::Hidden && self.memory().next().is_some();
        if answers { DECODE_MEMORY } else { 0 }
    }
}

/// The offset of the extended capability `id`, given a way to read a function's dwords.
pub fn extended_capability(read: impl Fn(u16) -> u32, id: u16) -> Option<u16> {
    let next = |&offset: &u16| {
        Some((read(offset) >> 20) as u16 & !3).filter(|next| EXTENDED_SPACE.contains(next))
    };
    // A list may loop, as it does where all reads give ones.
    let list = core::iter::successors(Some(EXTENDED_SPACE.start), next);
    list.take(EXTENDED_SPACE.len() / 4).find(|&offset| read(offset) as u16 == id)
}

/// Every function on `buses`. One that appears later is never shown to a VM.
pub fn scan(space: &impl ConfigSpace, buses: Range<u16>) -> Vec<Function> {
    let mut functions = Vec::new();
    for device in (buses.start * 32..buses.end * 32).map(|device| device * 8) {
        if let Some(first) = Function::probe(space, Bdf(device)) {
            let count = if first.header_type() & MULTIFUNCTION != 0 { 8 } else { 1 };
            functions.push(first);
            functions.extend((1..count).filter_map(|n| Function::probe(space, Bdf(device + n))));
        }
    }
    functions
}

/// Turns ACS on, silences the functions that the compute VM does not own, and opens the way to the NIC.
pub fn prepare(space: &impl ConfigSpace, functions: &[Function], nic: Bdf) {
    for function in functions {
        function.enable_acs(space);
        let command = space.read(function.bdf, COMMAND, 2);
        let command = match function.owner {
            _ if function.leads_to(nic) => command | DECODE_MEMORY | BUS_MASTER,
            _ if function.is_vital() => continue,
            Owner::Vm(Role::Compute) => command,
            _ => DISABLE_INTX,
        };
        space.write(function.bdf, COMMAND, 2, command | function.always_on());
    }
}
