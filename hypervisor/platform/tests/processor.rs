//! What is chosen by CPUID: errata, speculation barriers, and the formats that go with x2APIC.

use postern_platform::errata::{self, Barriers};
use postern_platform::iommu::{self, Event, InterruptFormat};
use postern_platform::processor::{self, Feature, Leaf, Processor, Zen};

/// Signatures: Ryzen 1700, 3600, 5600X, 7600X and 9600X, and an Athlon before Zen.
const ZEN: [u32; 5] = [0x80_0f11, 0x87_0f10, 0xa2_0f10, 0xa6_0f12, 0xb4_0f40];
const BEFORE_ZEN: u32 = 0x66_0f51;

fn cpuid(signature: u32, features: &[Feature]) -> impl Fn(u32) -> Leaf {
    move |leaf| {
        let mut answer = match leaf {
            0 | 0x8000_0000 => [leaf + 0x21, 0, 0, 0],
            1 => [signature, 0, 0, 0],
            _ => [0; 4],
        };
        features.iter().filter(|it| it.0 == leaf).for_each(|it| answer[it.1] |= it.mask());
        answer
    }
}

/// Each MSR with the bits that are set in it, or with those that are cleared as a negative number.
fn fixes(signature: u32, features: &[Feature]) -> Vec<(u32, i64)> {
    let change = |fix: errata::Fix| (fix.msr, fix.apply(0) as i64 - !fix.apply(!0) as i64);
    errata::fixes(Processor(&cpuid(signature, features))).map(change).collect()
}

#[test]
fn generations_follow_family_and_model() {
    let generation = |signature| Processor(&cpuid(signature, &[])).generation();
    assert_eq!(
        ZEN.map(generation),
        [Zen::One, Zen::Two, Zen::Three, Zen::Four, Zen::Five].map(Some)
    );
    assert_eq!(generation(BEFORE_ZEN), None);
    assert_eq!(Processor(&cpuid(ZEN[3], &[])).family_and_model(), (0x19, 0x61));
}

#[test]
fn each_generation_gets_its_fixes_and_a_virtual_one_none() {
    let (lfence, newer) = ((0xc001_1029, 2), [Feature::SERIALIZING_LFENCE]);
    assert_eq!(fixes(ZEN[0], &[]), [lfence, (0xc001_1028, 1 << 9)]);
    assert_eq!(
        fixes(ZEN[1], &[]),
        [lfence, (0xc001_1029, 1 << 9), (0xc001_10e3, 2), (0xc001_102e, 1 << 33)]
    );
    assert_eq!(fixes(ZEN[2], &newer), []);
    assert_eq!(fixes(ZEN[3], &newer), [(0xc001_102e, 1 << 5)]);
    let zen_5 = fixes(ZEN[4], &[newer[0], Feature::SRSO_MSR_FIX]);
    assert_eq!(zen_5, [(0xc001_1002, -(1 << 18)), (0xc001_102e, 1 << 4)]);
    assert_eq!([fixes(ZEN[1], &[Feature::HYPERVISOR]), fixes(BEFORE_ZEN, &[])], [[], []]);
}

#[test]
fn barriers_are_those_that_the_processor_needs_and_has() {
    use Barriers as B;
    let choose =
        |signature, features: &[Feature]| B::choose(Processor(&cpuid(signature, features)));
    let ibpb = B::IBPB_AT_EXIT | B::IBPB_AROUND_THREAD;
    // Without its microcode, the first Zen would fault on the command.
    assert_eq!(choose(ZEN[0], &[]), B::FILL_RETURN_STACK | B::CLEAR_DIVIDER);
    assert_eq!(
        choose(ZEN[1], &[Feature::IBPB, Feature::SSBD]),
        B::FILL_RETURN_STACK | ibpb | B::SWITCH_SPEC_CTRL
    );
    let mut features = vec![Feature::IBPB, Feature::IBRS, Feature::GUEST_SPEC_CTRL];
    assert_eq!(choose(ZEN[2], &features), B::FILL_RETURN_STACK | ibpb | B::CLEAR_BUFFERS);
    features.push(Feature::AUTOMATIC_IBRS);
    assert_eq!(choose(ZEN[3], &features), ibpb | B::CLEAR_BUFFERS);
    features.push(Feature::SRSO_MSR_FIX);
    assert_eq!(choose(ZEN[4], &features), B::IBPB_AROUND_THREAD);
}

#[test]
fn a_leaf_past_the_last_counts_as_zeros() {
    let old = |leaf| if leaf == 0x8000_0000 { [0x8000_001f, 0, 0, 0] } else { [!0; 4] };
    assert!(Processor(&old).has(Feature::IBPB) && !Processor(&old).has(Feature::AUTOMATIC_IBRS));
}

#[test]
fn rdrand_that_repeats_itself_or_never_answers_is_found_out() {
    let mut random = fastrand::Rng::with_seed(9);
    assert!(processor::is_random(|| random.bool().then(|| random.u64(..))));
    assert!(!processor::is_random(|| Some(u64::MAX)));
    assert!(!processor::is_random(|| Some(random.u64(..2))));
    assert!(!processor::is_random(|| None));
}

#[test]
fn both_interrupt_formats_keep_the_vector_and_force_the_core() {
    let table = |format| {
        let mut table = [[0; 2]; 512];
        iommu::fill_interrupt_table(&mut table, format, 6);
        table
    };
    let (narrow, wide) = (table(InterruptFormat::Bits32), table(InterruptFormat::Bits128));
    let narrow: [u32; 2048] = zerocopy::transmute!(narrow);
    for index in [0x20, 0xf6, 0x1f6] {
        let vector = index as u32 & 0xff;
        assert_eq!((narrow[index], wide[index]), (0x601 | (vector << 16), [0x601, vector.into()]));
    }
    assert_eq!([2, 0x11f].map(|index| (narrow[index], wide[index])), [(0, [0; 2]); 2]);
}

#[test]
fn an_event_names_its_device_and_address() {
    let text = Event([0x2020_0002_0000_2200, 0x20_0000]).to_string();
    assert!(
        text.starts_with("blocked an access or an interrupt of 22:00.0, at 0x200000"),
        "{text}"
    );
}
