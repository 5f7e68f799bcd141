//! What CPUID says about the processor, and what Postern needs of it.

use core::ops::RangeInclusive;

use crate::{Result, fail};

/// EAX, EBX, ECX and EDX.
pub type Leaf = [u32; 4];

/// Indices into a [`Leaf`].
pub const EAX: usize = 0;
pub const EBX: usize = 1;
pub const ECX: usize = 2;
pub const EDX: usize = 3;

/// Leaves of CPUID (AMD64 manual, volume 3, appendix E).
pub mod leaf {
    pub const FEATURES: u32 = 1;
    pub const MORE_FEATURES: u32 = 7;
    pub const TOPOLOGY: u32 = 0xb;
    /// Also the bit that tells the extended leaves from the standard ones.
    pub const HIGHEST_EXTENDED: u32 = 0x8000_0000;
    pub const AMD_FEATURES: u32 = 0x8000_0001;
    pub const CAPACITY: u32 = 0x8000_0008;
    pub const SVM: u32 = 0x8000_000a;
    pub const AMD_TOPOLOGY: u32 = 0x8000_001e;
    pub const MORE_AMD_FEATURES: u32 = 0x8000_0021;
}

/// A bit of CPUID: the leaf, the register and the bit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Feature(pub u32, pub usize, pub u32);

impl Feature {
    pub const X2APIC: Self = Self(leaf::FEATURES, ECX, 21);
    pub const XSAVE: Self = Self(leaf::FEATURES, ECX, 26);
    pub const RDRAND: Self = Self(leaf::FEATURES, ECX, 30);
    /// The machine itself is virtual.
    pub const HYPERVISOR: Self = Self(leaf::FEATURES, ECX, 31);
    pub const SMEP: Self = Self(leaf::MORE_FEATURES, EBX, 7);
    pub const SMAP: Self = Self(leaf::MORE_FEATURES, EBX, 20);
    pub const SVM: Self = Self(leaf::AMD_FEATURES, ECX, 2);
    pub const TOPOLOGY_EXTENSIONS: Self = Self(leaf::AMD_FEATURES, ECX, 22);
    pub const NX: Self = Self(leaf::AMD_FEATURES, EDX, 20);
    pub const GIB_PAGES: Self = Self(leaf::AMD_FEATURES, EDX, 26);
    pub const IBPB: Self = Self(leaf::CAPACITY, EBX, 12);
    pub const IBRS: Self = Self(leaf::CAPACITY, EBX, 14);
    pub const STIBP: Self = Self(leaf::CAPACITY, EBX, 15);
    pub const SSBD: Self = Self(leaf::CAPACITY, EBX, 24);
    pub const NESTED_PAGING: Self = Self(leaf::SVM, EDX, 0);
    pub const FLUSH_BY_ASID: Self = Self(leaf::SVM, EDX, 6);
    /// VMRUN itself switches SPEC_CTRL.
    pub const GUEST_SPEC_CTRL: Self = Self(leaf::SVM, EDX, 20);
    pub const SERIALIZING_LFENCE: Self = Self(leaf::MORE_AMD_FEATURES, EAX, 2);
    pub const VERW_CLEAR: Self = Self(leaf::MORE_AMD_FEATURES, EAX, 5);
    pub const AUTOMATIC_IBRS: Self = Self(leaf::MORE_AMD_FEATURES, EAX, 8);
    pub const SRSO_NO: Self = Self(leaf::MORE_AMD_FEATURES, EAX, 29);
    pub const SRSO_MSR_FIX: Self = Self(leaf::MORE_AMD_FEATURES, EAX, 31);

    /// Its bit in its register.
    pub const fn mask(self) -> u32 {
        1 << self.2
    }
}

const ENABLE_SVM: &str = "use an AMD processor and enable SVM (AMD-V) in the firmware's set-up";
const TOO_OLD: &str = "use an AMD processor of the first Zen generation or later";
/// What to do about an RDRAND that is missing or gives the same number each time.
pub const MEND_RDRAND: &str = "update the firmware; processors before Zen may lack it";

/// Each with its name and what to do without it.
pub const REQUIRED: [(Feature, &str, &str); 6] = [
    (Feature::SVM, "SVM", ENABLE_SVM),
    (Feature::NESTED_PAGING, "nested paging", TOO_OLD),
    (Feature::NX, "NX", "enable no-execute protection in the firmware's set-up"),
    (Feature::GIB_PAGES, "1 GiB pages", TOO_OLD),
    (Feature::XSAVE, "XSAVE", TOO_OLD),
    (Feature::RDRAND, "RDRAND", MEND_RDRAND),
];

/// The generations that have faults of their own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Zen {
    One,
    Two,
    Three,
    Four,
    Five,
}

/// Family and models, as `bsp_init_amd` in Linux's arch/x86/kernel/cpu/amd.c sorts them.
const GENERATIONS: [(u32, &[RangeInclusive<u32>], Zen); 5] = [
    (0x17, &[0x00..=0x2f, 0x50..=0x5f], Zen::One),
    (0x17, &[0x30..=0x4f, 0x60..=0x7f, 0x90..=0x91, 0xa0..=0xaf], Zen::Two),
    (0x19, &[0x00..=0x0f, 0x20..=0x5f], Zen::Three),
    (0x19, &[0x10..=0x1f, 0x60..=0xaf], Zen::Four),
    (0x1a, &[0x00..=0x2f, 0x40..=0x4f, 0x60..=0x7f, 0xd0..=0xd7], Zen::Five),
];

/// A processor, as a function that answers CPUID for subleaf 0.
#[derive(Clone, Copy)]
pub struct Processor<'a>(pub &'a dyn Fn(u32) -> Leaf);

impl Processor<'_> {
    /// Zeros if the processor does not have this leaf.
    fn leaf(self, number: u32) -> Leaf {
        let highest = (self.0)(number & leaf::HIGHEST_EXTENDED)[EAX];
        if number <= highest { (self.0)(number) } else { [0; 4] }
    }

    pub fn has(self, feature @ Feature(leaf, register, _): Feature) -> bool {
        self.leaf(leaf)[register] & feature.mask() != 0
    }

    /// Names the first feature that Postern needs and does not find.
    pub fn check(self) -> Result<()> {
        match REQUIRED.iter().find(|&&(feature, ..)| !self.has(feature)) {
            Some((_, name, remedy)) => fail!("the processor has no {name}: {remedy}"),
            None => Ok(()),
        }
    }

    /// The family and the model, each with its extension.
    pub fn family_and_model(self) -> (u32, u32) {
        let [model, family, extension, more] = self.leaf(leaf::FEATURES)[EAX].to_le_bytes();
        let family_extension = (extension >> 4) | (more << 4);
        let family = u32::from(family & 0xf) + u32::from(family_extension);
        (family, ((extension << 4) | (model >> 4)).into())
    }

    pub fn generation(self) -> Option<Zen> {
        let (family, model) = self.family_and_model();
        let has_model =
            |models: &[RangeInclusive<u32>]| models.iter().any(|it| it.contains(&model));
        GENERATIONS.iter().find(|row| row.0 == family && has_model(row.1)).map(|row| row.2)
    }

    /// The APIC ID of the core that answers.
    pub fn apic_id(self) -> u8 {
        self.leaf(leaf::FEATURES)[EBX].to_be_bytes()[0]
    }

    /// How many low bits of an APIC ID tell the threads of one core apart.
    pub fn thread_bits(self) -> u32 {
        let standard = self.leaf(leaf::TOPOLOGY)[EAX] & 0x1f;
        let [_, siblings, ..] = self.leaf(leaf::AMD_TOPOLOGY)[EBX].to_le_bytes();
        let siblings = if self.has(Feature::TOPOLOGY_EXTENSIONS) { siblings } else { 0 };
        standard.max((u32::from(siblings) + 1).next_power_of_two().ilog2())
    }
}

/// Whether RDRAND works, given one try at it. Under some firmware it reports success and gives all
/// ones, and trusted programs take their keys from it.
pub fn is_random(mut rdrand: impl FnMut() -> Option<u64>) -> bool {
    /// RDRAND may fail for a moment when it is asked too fast.
    const TRIES: usize = 1000;
    let samples: [_; 8] = core::array::from_fn(|_| (0..TRIES).find_map(|_| rdrand()));
    samples.iter().enumerate().all(|(index, it)| it.is_some() && !samples[..index].contains(it))
}
