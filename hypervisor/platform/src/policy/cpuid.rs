//! What CPUID tells a VM. Hiding a feature enforces nothing: it keeps an honest kernel away from
//! the MSRs and instructions that would be refused.

use core::ops::RangeInclusive;

use postern_abi::hypercall::{SIGNATURE, SIGNATURE_LEAF};

use crate::Role;
use crate::processor::{Feature, Leaf, leaf};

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
/// Bits of ECX that mirror CR4, each with that bit of CR4.
const OSXSAVE: (u32, u64) = (1 << 27, 1 << 18);
const OSPKE: (u32, u64) = (1 << 4, 1 << 22);
/// A VM has an x2APIC even where the processor has none: see [`super::msr`].
const ALWAYS: u32 = Feature::HYPERVISOR.mask() | Feature::X2APIC.mask();

/// The answer to `leaf` and `subleaf` for a VM whose CR4 is `cr4`. `real` asks the processor.
pub fn answer(role: Role, leaf: u32, subleaf: u32, cr4: u64, real: impl Fn() -> Leaf) -> Leaf {
    let [mut eax, mut ebx, mut ecx, mut edx] = [0; 4];
    if let Some((_, [a, b, c, d])) = VISIBLE.iter().find(|(leaves, _)| leaves.contains(&leaf)) {
        [eax, ebx, ecx, edx] = real();
        [eax, ebx, ecx, edx] = [eax & a, ebx & b, ecx & c, edx & d];
    }
    // The processor answered for the hypervisor's CR4.
    let mirror = |(bit, in_cr4): (u32, u64)| if cr4 & in_cr4 != 0 { ecx | bit } else { ecx & !bit };
    match (leaf, role) {
        (leaf::FEATURES, _) => [eax, ebx, mirror(OSXSAVE) | ALWAYS, edx],
        (leaf::MORE_FEATURES, _) if subleaf == 0 => [eax, ebx, mirror(OSPKE), edx],
        // Without an IOMMU of its own, Linux keeps x2APIC only under a hypervisor that it knows.
        (PLATFORM_LEAF, Role::Compute) => signature(leaf + 1, *b"KVMKVMKVM\0\0\0"),
        // Under this one it also needs no ACPI and no legacy devices.
        (PLATFORM_LEAF, Role::Comm) => signature(leaf + 1, *b"Jailhouse\0\0\0"),
        (SIGNATURE_LEAF, _) => signature(leaf, SIGNATURE),
        _ => [eax, ebx, ecx, edx],
    }
}

fn signature(last_leaf: u32, name: [u8; 12]) -> Leaf {
    let [ebx, ecx, edx]: [u32; 3] = zerocopy::transmute!(name);
    [last_leaf, ebx, ecx, edx]
}
