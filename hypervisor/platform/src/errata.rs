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

/// Which processors need a fix.
#[derive(Clone, Copy, Debug)]
enum Affected {
    Generation(Zen),
    /// A family and a model.
    Model(u32, u32),
    With(Feature),
    /// Any Zen that lacks it.
    Without(Feature),
}

/// A bit of an MSR, and the value that it must have.
#[derive(Clone, Copy, Debug)]
pub struct Fix {
    pub name: &'static str,
    affected: Affected,
    pub msr: u32,
    bit: u32,
    value: bool,
}

const fn fix(name: &'static str, affected: Affected, msr: u32, bit: u32, value: bool) -> Fix {
    Fix { name, affected, msr, bit, value }
}

/// Each row's source is the function beside it, in Linux 6.12's arch/x86/kernel/cpu/amd.c or
/// arch/x86/kvm/svm/svm.c. Where newer microcode also mends a fault, the fix is applied anyway.
#[rustfmt::skip]
const FIXES: [Fix; 9] = {
    use Affected::*;
    [
        fix("serializing LFENCE", Without(Feature::SERIALIZING_LFENCE), DE_CFG, 1, true), // init_amd
        fix("FP-DSS",             Generation(Zen::One),  FP_CFG, 9, true),        // init_amd_zen1
        fix("Zenbleed",           Generation(Zen::Two),  DE_CFG, 9, true),        // zen2_zenbleed_check
        fix("Retbleed",           Generation(Zen::Two),  DE_CFG2, 1, true),       // init_spectral_chicken
        fix("Zen 2 predictor",    Generation(Zen::Two),  BP_CFG, 33, true),       // init_amd_zen2
        fix("no RDSEED",          Model(0x17, 0x47),     CPUID_LEAF_7, 18, false), // init_amd_zen2
        fix("shared BTB",         Generation(Zen::Four), BP_CFG, 5, true),        // init_amd_zen4
        fix("no RDSEED",          Generation(Zen::Five), CPUID_LEAF_7, 18, false), // init_amd_zen5
        fix("SRSO",               With(Feature::SRSO_MSR_FIX), BP_CFG, 4, true),  // svm_srso_vm_init
    ]
};

impl Fix {
    /// The MSR's new value.
    pub fn apply(&self, current: u64) -> u64 {
        (current & !(1 << self.bit)) | (u64::from(self.value) << self.bit)
    }
}

/// The fixes for this processor. On a virtual one they are its host's business.
pub fn fixes(processor: Processor) -> impl Iterator<Item = &'static Fix> {
    let is_affected = move |fix: &&Fix| match fix.affected {
        Affected::Generation(zen) => processor.generation() == Some(zen),
        Affected::Model(family, model) => processor.family_and_model() == (family, model),
        Affected::With(feature) => processor.has(feature),
        Affected::Without(feature) => processor.generation().is_some() && !processor.has(feature),
    };
    FIXES.iter().filter(move |_| !processor.has(Feature::HYPERVISOR)).filter(is_affected)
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
