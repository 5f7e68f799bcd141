//! A record of a machine: what the boot plan needs to know, as a folder of small files.
//!
//! docs/hardware.md has the format. What a record lacks is assumed to be sound.

mod cpu;
mod device;

pub use cpu::Cpu;
pub use device::{Bar, Device};

use anyhow::{Context, Result, ensure};
use postern_config::Config;
use postern_platform::acpi::{Acpi, Ecam, Power, Table};
use postern_platform::ivrs::Ivrs;
use postern_platform::plan::{Plan, Refusal, Tables};
use postern_platform::processor::Processor;
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{ErrorKind, Read};
use std::path::Path;

/// The ACPI tables of a record. Others can hold licence keys and serial numbers.
pub const TABLES: [&str; 5] = ["APIC", "DSDT", "FACP", "IVRS", "MCFG"];
const CPU_FILE: &str = "cpuid.txt";
const PCI_FILE: &str = "pci.tsv";
const MAX_FILE: u64 = 8 << 20;
/// For a record without PCI: one NIC, alone on the root bus.
const ASSUMED_NIC: &str = "00:19.0\t0000:0000\t020000\t0\t0\t0";

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Record {
    pub cpu: Option<Cpu>,
    /// In the order of their addresses.
    pub devices: Option<Vec<Device>>,
    /// By signature.
    pub tables: Option<BTreeMap<&'static str, Vec<u8>>>,
}

impl Record {
    pub fn read(folder: &Path) -> Result<Self> {
        let text = |name| -> Result<_> {
            let text = read_file(folder, name)?.map(|it| String::from_utf8_lossy(&it).into_owned());
            Ok(text.map(|it| {
                it.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n")
            }))
        };
        let mut tables = BTreeMap::new();
        for name in TABLES {
            tables.extend(read_file(folder, name)?.map(|bytes| (name, bytes)));
        }
        let record = Self {
            cpu: text(CPU_FILE)?.map(|it| Cpu::parse(&it).context(CPU_FILE)).transpose()?,
            devices: text(PCI_FILE)?.map(|it| devices(&it)).transpose()?,
            tables: Some(tables).filter(|tables| !tables.is_empty()),
        };
        ensure!(record != Self::default(), "it has no {CPU_FILE}, no {PCI_FILE} and no ACPI table");
        Ok(record)
    }

    /// Writes the record into `folder`, which must be new or empty.
    pub fn save(&self, folder: &Path) -> Result<()> {
        fs::create_dir_all(folder)?;
        ensure!(folder.read_dir()?.next().is_none(), "the folder is not empty");
        if let Some(cpu) = &self.cpu {
            fs::write(folder.join(CPU_FILE), cpu.to_string())?;
        }
        if let Some(devices) = &self.devices {
            let lines: Vec<_> = devices.iter().map(|device| format!("{device}\n")).collect();
            fs::write(folder.join(PCI_FILE), format!("{}\n{}", device::HEADING, lines.concat()))?;
        }
        Ok(self
            .tables
            .iter()
            .flatten()
            .try_for_each(|(name, it)| fs::write(folder.join(name), it))?)
    }

    pub fn devices(&self) -> &[Device] {
        self.devices.as_deref().unwrap_or_default()
    }

    /// What the hypervisor would decide on this machine.
    pub fn plan(&self, config: &Config) -> Result<Plan, Refusal> {
        let cpu = self.cpu.clone().unwrap_or_else(Cpu::assumed);
        let tables = match &self.tables {
            Some(all) => Tables::read(&acpi(all))?,
            None => assumed_tables(&cpu),
        };
        let assumed = Vec::from_iter(Device::parse(ASSUMED_NIC));
        let functions = self.devices.as_ref().unwrap_or(&assumed).iter().map(Device::function);
        // The firmware lists the boot core first.
        let boot_core = tables.processors.first().map_or(0, |&id| id as u8);
        Plan::new(
            Processor(&|leaf| cpu.answer(leaf, boot_core)),
            &tables,
            functions.collect(),
            config,
        )
    }
}

/// From copies of the tables, as Linux shows them.
fn acpi<'a>(copies: &'a BTreeMap<&str, Vec<u8>>) -> Acpi<'a> {
    let tables: Vec<_> = copies.values().map(|bytes| Table { address: 0, bytes }).collect();
    Acpi { dsdt: tables.iter().find(|it| it.bytes.starts_with(b"DSDT")).copied(), tables }
}

fn read_file(folder: &Path, name: &str) -> Result<Option<Vec<u8>>> {
    let path = folder.join(name);
    let metadata = match path.metadata() {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        metadata => metadata.context(name.to_owned())?,
    };
    ensure!(
        metadata.is_file() && metadata.len() <= MAX_FILE,
        "{name} is not a file of at most 8 MiB"
    );
    let mut bytes = Vec::new();
    File::open(path).and_then(|mut it| it.read_to_end(&mut bytes)).context(name.to_owned())?;
    Ok(Some(bytes))
}

fn devices(text: &str) -> Result<Vec<Device>> {
    let mut devices = BTreeMap::new();
    for (line, number) in text.lines().map(str::trim).zip(1..) {
        if !line.is_empty() && !line.starts_with('#') {
            let device =
                Device::parse(line).with_context(|| format!("{PCI_FILE}, line {number}"))?;
            let is_new = devices.insert(device.bdf, device).is_none();
            ensure!(is_new, "{PCI_FILE}, line {number}: that function is listed twice");
        }
    }
    Ok(devices.into_values().collect())
}

/// One IOMMU that serves everything, and two cores unless the record says otherwise.
fn assumed_tables(cpu: &Cpu) -> Tables {
    let cores = if cpu.cores == 0 { 2 } else { cpu.cores };
    Tables {
        processors: (0..cores * cpu.threads.next_power_of_two()).collect(),
        ecam: Ecam { base: 0, buses: 0..256 },
        power: Power { timer_port: 0, controls: Vec::new(), smi: None, reset_port: None },
        ivrs: serving_everything(),
    }
}

fn serving_everything() -> Ivrs {
    const TABLE_HEADER: [u8; 48] = [0; 48];
    /// Its type, flags and length, and the usual address of an IOMMU: 00:00.2.
    const UNIT: [u8; 6] = [0x10, 0, 28, 0, 2, 0];
    const ALL_DEVICES: [u8; 4] = [1, 0, 0, 0];
    Ivrs::parse(&[&TABLE_HEADER[..], &UNIT, &[0; 18], &ALL_DEVICES].concat()).unwrap_or_default()
}
