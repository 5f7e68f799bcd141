//! What CPUID is to tell the kernel. Hiding a feature enforces nothing: it keeps an honest kernel
//! away from the MSRs and instructions that the hypervisor would refuse.

use core::ops::RangeInclusive;

use postern_abi::hypercall::{SIGNATURE, SIGNATURE_LEAF};
use postern_platform::Role;
use postern_platform::policy::cpuid::{Row, Table};
use postern_platform::processor::{Feature, Leaf, leaf};
use zerocopy::FromZeros;

const ALL: u32 = u32::MAX;

const fn except(mut bits: &[u32]) -> u32 {
    let mut mask = ALL;
    while let [bit, rest @ ..] = bits {
        mask &= !(1 << *bit);
        bits = rest;
    }
    mask
}

/// Machine checks and MTRRs, in EDX of both feature leaves.
const NO_MCA_OR_MTRR: u32 = except(&[7, 12, 14]);
/// AMD's processors lack the TSC-deadline timer, but KVM adds it.
const NO_TSC_DEADLINE: u32 = except(&[24]);
const NO_TSC_ADJUST_OR_CACHE_QUOTAS: u32 = except(&[1, 12, 15]);
const NO_SHADOW_STACKS: u32 = except(&[7]);
const NO_BRANCH_TRACKING: u32 = except(&[20]);
/// SVM, extended APIC space, OS-visible workarounds, IBS, SKINIT, the watchdog, LWP, the node ID,
/// performance counters and breakpoint masks.
const NO_SYSTEM_FEATURES: u32 = except(&[2, 3, 9, 10, 12, 13, 15, 19, 23, 24, 26, 27, 28, 30]);
/// The instruction counter, INVLPGB, bandwidth quotas, the serial number, CPPC and branch sampling.
const NO_SYSTEM_EXTENSIONS: u32 = except(&[1, 3, 6, 23, 27, 31]);
const APIC_TIMER_ALWAYS_RUNS: u32 = 1 << 2;
const INVARIANT_TSC: u32 = 1 << 8;

/// The bits of the processor's answer that a VM sees. Other leaves read as zero.
const VISIBLE: &[(RangeInclusive<u32>, Leaf)] = &[
    (0..=0, [ALL; 4]),
    (1..=1, [ALL, ALL, NO_TSC_DEADLINE, NO_MCA_OR_MTRR]),
    // MONITOR and MWAIT.
    (5..=5, [ALL; 4]),
    (6..=6, [APIC_TIMER_ALWAYS_RUNS, 0, 0, 0]),
    (7..=7, [ALL, NO_TSC_ADJUST_OR_CACHE_QUOTAS, NO_SHADOW_STACKS, NO_BRANCH_TRACKING]),
    // Topology, and the layout of XSAVE.
    (0xb..=0xb, [ALL; 4]),
    (0xd..=0xd, [ALL; 4]),
    (0x8000_0000..=0x8000_0000, [ALL; 4]),
    (0x8000_0001..=0x8000_0001, [ALL, ALL, NO_SYSTEM_FEATURES, NO_MCA_OR_MTRR]),
    // The name and the caches.
    (0x8000_0002..=0x8000_0006, [ALL; 4]),
    (0x8000_0007..=0x8000_0007, [0, 0, 0, INVARIANT_TSC]),
    (0x8000_0008..=0x8000_0008, [ALL, NO_SYSTEM_EXTENSIONS, ALL, ALL]),
    // Cache and core topology, and speculation controls.
    (0x8000_001d..=0x8000_001e, [ALL; 4]),
    (0x8000_0021..=0x8000_0021, [ALL, 0, ALL, 0]),
    (0x8000_0026..=0x8000_0026, [ALL; 4]),
];

const PLATFORM_LEAF: u32 = 0x4000_0000;
/// A VM has an x2APIC even where the processor has none.
const ALWAYS: u32 = Feature::HYPERVISOR.mask() | Feature::X2APIC.mask();

/// The table from which the hypervisor is to answer.
pub fn table(role: Role) -> Table {
    let platform = match role {
        // Without an IOMMU of its own, Linux keeps x2APIC only under a hypervisor that it knows.
        Role::Compute => *b"KVMKVMKVM\0\0\0",
        // Under this one it also needs no ACPI and no legacy devices.
        Role::Comm => *b"Jailhouse\0\0\0",
    };
    let signatures = [
        signature(PLATFORM_LEAF, PLATFORM_LEAF + 1, platform),
        signature(SIGNATURE_LEAF, SIGNATURE_LEAF, SIGNATURE),
    ];
    let visible = VISIBLE.iter().map(|(leaves, kept)| {
        let set = [0, 0, if leaves.contains(&leaf::FEATURES) { ALWAYS } else { 0 }, 0];
        Row { first: *leaves.start(), last: *leaves.end(), kept: *kept, set }
    });
    let mut rows = visible.chain(signatures);
    let table = core::array::from_fn(|_| rows.next().unwrap_or_else(Row::new_zeroed));
    assert!(rows.next().is_none(), "too many rows for CPUID");
    table
}

fn signature(leaf: u32, last_leaf: u32, name: [u8; 12]) -> Row {
    let [ebx, ecx, edx]: [u32; 3] = zerocopy::transmute!(name);
    Row { first: leaf, last: leaf, kept: [0; 4], set: [last_leaf, ebx, ecx, edx] }
}
