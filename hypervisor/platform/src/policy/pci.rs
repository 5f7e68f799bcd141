//! A VM's view of PCI configuration space, through ports 0xCF8 and 0xCFC.
//!
//! The address latch is the VM's own: the real one is never touched. A function of another owner
//! is absent. Of its own functions a VM may read all but the list of extended capabilities, and
//! write what `Slot::access` lists.

use super::port::{PCI_ADDRESS, PCI_DATA};
use crate::pci::*;
use crate::prelude::*;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Access {
    Pass,
    /// Passed on, after the pinned registers and ACS are put back: a reset may have cleared them.
    Command,
    /// Decides where the function answers, so it keeps the firmware's value. BARs can be sized.
    Pinned,
    /// Reads as zero.
    Absent,
    /// Writes are dropped.
    ReadOnly,
}

use Access::*;

#[derive(Clone)]
struct Slot {
    role: Role,
    /// Where the VM sees the function.
    at: Bdf,
    function: Function,
    /// One bit for each BAR that was last written with all ones.
    sizing: u8,
}

#[derive(Clone)]
pub struct View {
    slots: Vec<Slot>,
    latch: u32,
}

impl View {
    /// The compute VM finds its functions where they are. The comm VM has no bridges, and finds
    /// its own on bus 0.
    pub fn new(role: Role, functions: &[Function]) -> Self {
        let own = functions.iter().filter(|function| function.owner == Owner::Vm(role));
        let slots = own.zip(0..).map(|(function, device): (_, u16)| {
            let at = if role == Role::Comm { Bdf(device * 8) } else { function.bdf };
            Slot { role, at, function: function.clone(), sizing: 0 }
        });
        Self { slots: slots.collect(), latch: 0 }
    }

    /// The function and the offset that an access to a data port means.
    fn target(&self, port: u16, size: u8) -> Option<(Bdf, u16)> {
        const ENABLE: u32 = 1 << 31;
        let byte = port.checked_sub(PCI_DATA).filter(|&byte| byte < 4)?;
        if self.latch & ENABLE == 0 || byte.checked_rem(size.into())? != 0 {
            return None;
        }
        // On AMD, bits 24 to 27 extend the offset.
        let offset = ((self.latch >> 16) & 0xf00 | self.latch & 0xfc) as u16 + byte;
        Some((Bdf((self.latch >> 8) as u16), offset))
    }

    /// An IN of 1, 2 or 4 bytes. The caller drops the bits beyond `size`.
    pub fn read(&self, space: &impl ConfigSpace, port: u16, size: u8) -> u32 {
        if (port, size) == (PCI_ADDRESS, 4) {
            return self.latch;
        }
        let Some((bdf, offset)) = self.target(port, size) else { return u32::MAX };
        if let Some(slot) = self.slots.iter().find(|slot| slot.at == bdf) {
            return slot.read(space, offset, size);
        }
        let sibling = self.slots.iter().find(|slot| slot.at.device() == bdf);
        sibling.map_or(u32::MAX, |sibling| placeholder(&sibling.function, offset))
    }

    /// An OUT of 1, 2 or 4 bytes.
    pub fn write(&mut self, space: &impl ConfigSpace, port: u16, size: u8, value: u32) {
        if (port, size) == (PCI_ADDRESS, 4) {
            self.latch = value;
        }
        let Some((bdf, offset)) = self.target(port, size) else { return };
        if let Some(slot) = self.slots.iter_mut().find(|slot| slot.at == bdf) {
            slot.write(space, offset, size, value);
        }
    }
}

/// What stands in for a function 0 that the VM does not own, since Linux would not look for its
/// siblings otherwise: a function of no class, with no registers, that no driver takes.
fn placeholder(sibling: &Function, offset: u16) -> u32 {
    const NO_DEVICE: u32 = 0xffff << 16;
    const NO_CLASS: u32 = 0xff << 24;
    let dword = match offset & !3 {
        VENDOR => NO_DEVICE | sibling.at_boot(VENDOR),
        REVISION_AND_CLASS => NO_CLASS,
        at if at == HEADER_TYPE & !3 => u32::from(MULTIFUNCTION) << 16,
        _ => 0,
    };
    dword >> (offset % 4 * 8)
}

impl Slot {
    /// Each row is of whole dwords. Extended space has none: it holds SR-IOV, resizable BARs, ATS
    /// and ACS.
    fn access(&self, offset: u16) -> Access {
        match (self.function.kind, offset) {
            (Kind::Shared, _) => ReadOnly,
            (_, 0x04..=0x07) => Command,
            // The cache line size and the latency timer.
            (_, 0x0c..=0x0f) => Pass,
            // BARs, and a bridge's bus numbers and windows.
            (Kind::Endpoint, 0x10..=0x27) | (Kind::Bridge, 0x10..=0x33) => Pinned,
            // The expansion ROM.
            (Kind::Endpoint, 0x30..=0x33) | (Kind::Bridge, 0x38..=0x3b) => Absent,
            // The interrupt line and capabilities: the IOMMU confines MSIs. Bridge control too,
            // since a bridge with the NIC behind it is `Shared`.
            (_, 0x3c..=0xff) => Pass,
            _ => ReadOnly,
        }
    }

    /// If `offset` is in a BAR: its bit in `sizing`, and its mask.
    fn bar(&self, offset: u16) -> Option<(u8, u32)> {
        let index = offset.checked_sub(FIRST_BAR)? / 4;
        self.function.bar_masks.get(usize::from(index)).map(|&mask| (1 << index, mask))
    }

    fn read(&self, space: &impl ConfigSpace, offset: u16, size: u8) -> u32 {
        let shift = offset % 4 * 8;
        // No extended capability can be used, as none can be written. A driver that saw resizable
        // BARs would resize one. A host bridge has ordinary registers there.
        if offset & !3 == EXTENDED_SPACE.start && self.function.class() != HOST_BRIDGE {
            return 0;
        }
        match self.bar(offset) {
            Some((bit, mask)) if self.sizing & bit != 0 => mask >> shift,
            Some(_) => self.function.at_boot(offset) >> shift,
            None if self.access(offset) == Absent => 0,
            None => space.read(self.function.bdf, offset, size),
        }
    }

    fn write(&mut self, space: &impl ConfigSpace, offset: u16, size: u8, mut value: u32) {
        let (role, bdf) = (self.role, self.function.bdf);
        if let Some((bit, mask)) = self.bar(offset) {
            let sizes = size == 4 && value == u32::MAX;
            self.sizing = if sizes { self.sizing | bit } else { self.sizing & !bit };
            let stays = size == 4 && (value ^ self.function.at_boot(offset)) & mask == 0;
            if !sizes && !stays {
                log::warn!("{role}: refused to move the BAR at {offset:#x} of {bdf}");
            }
            return;
        }
        let access = self.access(offset);
        if matches!(access, Command | Pinned) {
            self.restore_pinned(space);
        }
        match access {
            Pass => space.write(bdf, offset, size, value),
            Command => {
                let shift = (offset - COMMAND) * 8;
                value |= self.function.always_on() >> shift;
                if role == Role::Comm {
                    // Ports and interrupt pins lead to the compute VM.
                    value = (value & !(DECODE_PORTS >> shift)) | (DISABLE_INTX >> shift);
                }
                space.write(bdf, offset, size, value);
            }
            // Honest kernels make these as they probe.
            _ => log::debug!("{role}: dropped a write to register {offset:#x} of {bdf}"),
        }
    }

    fn restore_pinned(&self, space: &impl ConfigSpace) {
        let function = &self.function;
        function.enable_acs(space);
        for offset in (0..EXTENDED_SPACE.start).step_by(4).filter(|it| self.access(*it) == Pinned) {
            if space.read(function.bdf, offset, 4) != function.at_boot(offset) {
                space.write(function.bdf, offset, 4, function.at_boot(offset));
            }
        }
    }
}
