//! The processor's own faults: the fixes that a core needs once, and the speculation barriers that
//! it needs at each change between a guest, the hypervisor and a trusted thread.
//!
//! Linux applies these on plain hardware. As a guest it skips them, or its writes are dropped.

use bitflags::bitflags;

use crate::processor::{Feature, Processor, Zen};

const CPUID_LEAF_7: u32 = 0xc001_1002;
const FP_CFG: u32 = 0xc001_1028;
const DE_CFG: u32 = 0xc001_1029;
const BP_CFG: u32 = 0xc001_102e;
const DE_CFG2: u32 = 0xc001_10e3;

/// A bit of an MSR, and the value that it must have.
#[derive(Clone, Copy, Debug)]
pub struct Fix {
    pub name: &'static str,
    pub msr: u32,
    bit: u32,
    value: bool,
}

impl Fix {
    /// The MSR's new value.
    pub fn apply(&self, current: u64) -> u64 {
        (current & !(1 << self.bit)) | (u64::from(self.value) << self.bit)
    }
}

/// The fixes for this processor. On a virtual one they are its host's business.
///
/// Each row's source is the function beside it, in Linux 6.12's arch/x86/kernel/cpu/amd.c or
/// arch/x86/kvm/svm/svm.c. Where newer microcode also mends a fault, the fix is applied anyway.
pub fn fixes(processor: Processor) -> impl Iterator<Item = Fix> {
    let is = |zen| processor.generation() == Some(zen);
    let has_weak_lfence =
        processor.generation().is_some() && !processor.has(Feature::SERIALIZING_LFENCE);
    let is_cyan_skillfish = processor.family_and_model() == (0x17, 0x47);
    let has_srso_fix = processor.has(Feature::SRSO_MSR_FIX);
    #[rustfmt::skip]
    let rows = [
        ("serializing LFENCE", has_weak_lfence,   DE_CFG,       1,  true),  // init_amd
        ("FP-DSS",             is(Zen::One),      FP_CFG,       9,  true),  // init_amd_zen1
        ("Zenbleed",           is(Zen::Two),      DE_CFG,       9,  true),  // zen2_zenbleed_check
        ("Retbleed",           is(Zen::Two),      DE_CFG2,      1,  true),  // init_spectral_chicken
        ("Zen 2 predictor",    is(Zen::Two),      BP_CFG,       33, true),  // init_amd_zen2
        ("no RDSEED",          is_cyan_skillfish, CPUID_LEAF_7, 18, false), // init_amd_zen2
        ("shared BTB",         is(Zen::Four),     BP_CFG,       5,  true),  // init_amd_zen4
        ("no RDSEED",          is(Zen::Five),     CPUID_LEAF_7, 18, false), // init_amd_zen5
        ("SRSO",               has_srso_fix,      BP_CFG,       4,  true),  // svm_srso_vm_init
    ];
    let is_physical = !processor.has(Feature::HYPERVISOR);
    let needed = rows.into_iter().filter(move |&(_, is_affected, ..)| is_affected && is_physical);
    needed.map(|(name, _, msr, bit, value)| Fix { name, msr, bit, value })
}

bitflags! {
    /// What is done around a guest's run, after KVM's arch/x86/kvm/svm/vmenter.S.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Barriers: u32 {
        /// After an exit, before the first return: overwrite the guest's return predictions.
        const FILL_RETURN_STACK = 1;
        /// After an exit, before the first return: IBPB drops all that the guest has taught the
        /// predictors. It stands in for Linux's retpolines and return thunks.
        const IBPB_AT_EXIT = 1 << 1;
        /// IBPB on the way into a trusted thread, unless the exit had one, and on the way back.
        const IBPB_AROUND_THREAD = 1 << 2;
        /// Before an entry: VERW clears the buffers that a transient scheduler attack reads.
        const CLEAR_BUFFERS = 1 << 3;
        /// Before an entry: a division overwrites the quotient that a division by zero would leak.
        const CLEAR_DIVIDER = 1 << 4;
        /// A VM's SPEC_CTRL holds only while it runs.
        const SWITCH_SPEC_CTRL = 1 << 5;
    }
}

impl Barriers {
    /// Those that this processor needs and can perform.
    pub fn choose(processor: Processor) -> Self {
        let has = |feature| processor.has(feature);
        let has_spec_ctrl = [Feature::IBRS, Feature::STIBP, Feature::SSBD].into_iter().any(has);
        // Automatic IBRS keeps a guest's predictions from ring 0 of the host, but for SRSO's.
        let is_shielded =
            has(Feature::AUTOMATIC_IBRS) && (has(Feature::SRSO_NO) || has(Feature::SRSO_MSR_FIX));
        // The microcode that makes VERW a barrier does not always say so in CPUID.
        let has_tsa = matches!(processor.generation(), Some(Zen::Three | Zen::Four));
        let needs = [
            (Self::FILL_RETURN_STACK, !has(Feature::AUTOMATIC_IBRS)),
            (Self::IBPB_AT_EXIT, has(Feature::IBPB) && !is_shielded),
            (Self::IBPB_AROUND_THREAD, has(Feature::IBPB)),
            (Self::CLEAR_BUFFERS, has(Feature::VERW_CLEAR) || has_tsa),
            (Self::CLEAR_DIVIDER, processor.generation() == Some(Zen::One)),
            (Self::SWITCH_SPEC_CTRL, has_spec_ctrl && !has(Feature::GUEST_SPEC_CTRL)),
        ];
        needs.into_iter().filter_map(|(barrier, is_needed)| is_needed.then_some(barrier)).collect()
    }
}
