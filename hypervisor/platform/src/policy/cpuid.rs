//! What CPUID tells a VM. The VM's own loader writes the table, as hiding a feature enforces
//! nothing: it only keeps an honest kernel away from what would be refused.

use zerocopy::{FromBytes, IntoBytes};

use crate::processor::{Leaf, leaf};

/// The first row that has a leaf decides. Other leaves read as zero.
pub type Table = [Row; 24];

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
pub struct Row {
    pub first: u32,
    pub last: u32,
    /// The bits of the processor's answer that the VM sees.
    pub kept: Leaf,
    /// Bits that it sees in any case.
    pub set: Leaf,
}

/// Bits of ECX that mirror CR4, each with that bit of CR4.
const OSXSAVE: (u32, u64) = (1 << 27, 1 << 18);
const OSPKE: (u32, u64) = (1 << 4, 1 << 22);

/// The answer to `leaf` and `subleaf` for a VM whose CR4 is `cr4`. `real` is the processor's.
pub fn answer(table: &Table, leaf: u32, subleaf: u32, cr4: u64, mut real: Leaf) -> Leaf {
    let row = table.iter().find(|row| (row.first..=row.last).contains(&leaf));
    let Some(Row { kept, set, .. }) = row else { return [0; 4] };
    for (value, (kept, set)) in real.iter_mut().zip(kept.iter().zip(set)) {
        *value = (*value & kept) | set;
    }
    // The processor answered for the hypervisor's CR4.
    let (bit, in_cr4) = match (leaf, subleaf) {
        (leaf::FEATURES, _) => OSXSAVE,
        (leaf::MORE_FEATURES, 0) => OSPKE,
        _ => return real,
    };
    let [eax, ebx, ecx, edx] = real;
    [eax, ebx, if cr4 & in_cr4 != 0 { ecx | bit } else { ecx & !bit }, edx]
}
