//! The processor of a record: `cpuid.txt`, in the form of FreeBSD's boot messages.

use anyhow::{Context, Result};
use postern_platform::processor::{EAX, EBX, ECX, EDX, Feature, Leaf, REQUIRED, leaf};
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

/// The label of each word of CPUID in the file, with its leaf and register.
const WORDS: [(&str, u32, usize); 6] = [
    ("Id=", leaf::FEATURES, EAX),
    ("Features=", leaf::FEATURES, EDX),
    ("Features2=", leaf::FEATURES, ECX),
    ("AMD Features=", leaf::AMD_FEATURES, EDX),
    ("AMD Features2=", leaf::AMD_FEATURES, ECX),
    ("SVM: Features=", leaf::SVM, EDX),
];
/// The names in /proc/cpuinfo of the features that the plan asks for.
const LINUX_FLAGS: [(&str, Feature); 8] = [
    ("svm", Feature::SVM),
    ("npt", Feature::NESTED_PAGING),
    ("x2apic", Feature::X2APIC),
    ("nx", Feature::NX),
    ("pdpe1gb", Feature::GIB_PAGES),
    ("xsave", Feature::XSAVE),
    ("rdrand", Feature::RDRAND),
    ("hypervisor", Feature::HYPERVISOR),
];
const THREADS: &str = " hardware threads";

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Cpu {
    name: String,
    /// By leaf and register.
    words: BTreeMap<(u32, usize), u32>,
    /// SMT siblings count once. Zero if the record does not say.
    pub cores: u32,
    /// Of each core; likewise.
    pub threads: u32,
}

impl Cpu {
    /// One with just what Postern needs, for a record that has no processor.
    pub fn assumed() -> Self {
        let mut cpu = Self::default();
        REQUIRED.iter().for_each(|&(feature, ..)| cpu.add(feature));
        cpu
    }

    pub fn add(&mut self, feature @ Feature(leaf, register, _): Feature) {
        *self.words.entry((leaf, register)).or_default() |= feature.mask();
    }

    /// What CPUID would answer on the core with `apic_id`.
    pub fn answer(&self, number: u32, apic_id: u8) -> Leaf {
        let mut answer =
            std::array::from_fn(|it| self.words.get(&(number, it)).copied().unwrap_or(0));
        match number {
            0 | leaf::HIGHEST_EXTENDED => answer[EAX] = u32::MAX,
            leaf::FEATURES => answer[EBX] = u32::from_be_bytes([apic_id, 0, 0, 0]),
            leaf::TOPOLOGY => answer[EAX] = self.threads.next_power_of_two().ilog2(),
            _ => {}
        }
        answer
    }

    pub fn parse(text: &str) -> Result<Self> {
        let lines = || text.lines().map(str::trim);
        let name = lines().find_map(|line| line.strip_prefix("CPU:")).unwrap_or_default();
        let mut cpu = Self { name: name.trim().into(), ..Self::default() };
        for (label, leaf, register) in WORDS {
            let word = || text.split_whitespace().find_map(|word| word.strip_prefix(label));
            let found =
                if label == "Id=" { word() } else { lines().find_map(|it| it.strip_prefix(label)) };
            let Some(found) = found else { continue };
            let digits = found.trim_start_matches("0x").split('<').next().unwrap_or_default();
            let value = u32::from_str_radix(digits.trim(), 16);
            cpu.words
                .insert((leaf, register), value.with_context(|| format!("bad {label}{found:?}"))?);
        }
        anyhow::ensure!(cpu.words.contains_key(&(leaf::FEATURES, ECX)), "no line with Features2=");
        // FreeBSD usually names the features of SVM without giving their word.
        let svm = lines().find_map(|line| line.strip_prefix("SVM:")).unwrap_or_default();
        if svm.split([' ', ',']).any(|name| name == "NP") {
            cpu.add(Feature::NESTED_PAGING);
        }
        let count = |what| text.split_once(what)?.0.split_whitespace().last()?.parse::<u8>().ok();
        [cpu.cores, cpu.threads] = [" core(s)", THREADS].map(|it| count(it).unwrap_or(0).into());
        Ok(cpu)
    }

    /// From the text of /proc/cpuinfo. It has only the features that the plan asks for.
    pub fn from_linux(cpuinfo: &str) -> Self {
        let number = |name| field(cpuinfo, name).and_then(|it| it.parse().ok()).unwrap_or(0u32);
        let (family, model) = (number("cpu family"), number("model"));
        let signature = (family.saturating_sub(0xf) << 20)
            | ((model >> 4) << 16)
            | (family.min(0xf) << 8)
            | ((model & 0xf) << 4)
            | number("stepping");
        let processors = || cpuinfo.split("\n\n").filter(|it| field(it, "processor").is_some());
        let cores = processors().map(|it| (field(it, "physical id"), field(it, "core id")));
        let cores = cores.collect::<BTreeSet<_>>().len().max(1) as u32;
        let mut cpu = Self {
            name: field(cpuinfo, "model name").unwrap_or_default().into(),
            words: WORDS.map(|(_, leaf, register)| ((leaf, register), 0)).into(),
            cores,
            threads: (processors().count() as u32).div_ceil(cores),
        };
        cpu.words.insert((leaf::FEATURES, EAX), signature);
        for flag in field(cpuinfo, "flags").unwrap_or_default().split_whitespace() {
            LINUX_FLAGS.iter().filter(|it| it.0 == flag).for_each(|it| cpu.add(it.1));
        }
        cpu
    }
}

fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    let mut fields = text.lines().filter_map(|line| line.split_once(':'));
    fields.find(|(key, _)| key.trim() == name).map(|(_, value)| value.trim())
}

impl fmt::Display for Cpu {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(f, "CPU: {}", self.name)?;
        for (label, leaf, register) in WORDS {
            if let Some(word) = self.words.get(&(leaf, register)) {
                writeln!(f, "  {label}{word:#x}")?;
            }
        }
        writeln!(f, "  {} core(s) x {}{THREADS}", self.cores, self.threads)
    }
}
