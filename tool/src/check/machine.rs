//! What /proc and /sys say about the machine. A file that cannot be read counts as absent.

use super::record::{self, Bar, Cpu, Device, Record};
use super::uses::{self, Uses};
use crate::root::Root;
use anyhow::{Context, Result};
use postern_config::Bdf;
use postern_platform::pci::{self, BAR_64, BAR_PORTS, FIRST_BAR};
use std::collections::BTreeMap;
use std::io::Read;
use std::path::{Path, PathBuf};

const PCI: &str = "/sys/bus/pci/devices";
const ACPI: &str = "/sys/firmware/acpi/tables";
/// Without root, Linux shows only the first 64 bytes of a function's registers.
const WHOLE_HEADER: usize = 256;

pub struct Machine {
    pub record: Record,
    /// Whether ACPI's tables and each function's capabilities could be read, which takes root.
    /// If not, the record has sound tables and no ACS.
    pub is_complete: bool,
    pub has_iommu: bool,
    pub drivers: BTreeMap<Bdf, String>,
    pub uses: Uses,
}

impl Machine {
    /// `system` is the folder that holds /proc and /sys.
    pub fn read(system: &Path) -> Result<Self> {
        let root = &Root::new(system)?;
        let cpuinfo = text(root, "/proc/cpuinfo").context("cannot read /proc/cpuinfo")?;
        let names = root.list(Path::new(PCI)).with_context(|| format!("cannot read {PCI}"))?;
        let (mut devices, mut drivers, mut is_complete) = (Vec::new(), BTreeMap::new(), true);
        // The hypervisor drives only segment 0, and no other parses as an address.
        for (bdf, name) in names.iter().filter_map(|it| Some((it.to_str()?.parse().ok()?, it))) {
            let folder = Path::new(PCI).join(name);
            let registers = bytes(root, folder.join("config")).unwrap_or_default();
            is_complete &= registers.len() >= WHOLE_HEADER;
            devices.extend(device(root, bdf, &folder, &registers));
            let driver = root.resolve(&folder.join("driver")).ok();
            drivers.extend(driver.and_then(|it| Some((bdf, it.file_name()?.to_str()?.to_owned()))));
        }

        let table = |name| Some((name, bytes(root, Path::new(ACPI).join(name))?));
        let tables: BTreeMap<_, _> = record::TABLES.into_iter().filter_map(table).collect();
        let tables = Some(tables).filter(|tables| tables.contains_key("APIC"));
        Ok(Self {
            is_complete: is_complete && tables.is_some(),
            record: Record { cpu: Some(Cpu::from_linux(&cpuinfo)), devices: Some(devices), tables },
            has_iommu: root.is_file(&Path::new(ACPI).join("IVRS")),
            drivers,
            uses: uses::find(root, system),
        })
    }

    /// The record, with this machine's serial numbers and MAC addresses blanked wherever the
    /// firmware has put one in a table.
    pub fn anonymous_record(&self, root: &Root) -> Record {
        /// Anything shorter would match by chance.
        const SHORTEST: usize = 6;
        let mut secrets = Vec::new();
        for file in ["product_serial", "board_serial", "chassis_serial", "product_uuid"] {
            secrets.extend(text(root, format!("/sys/class/dmi/id/{file}")).map(String::into_bytes));
        }
        for mac in entries(root, "/sys/class/net").filter_map(|it| text(root, it.join("address"))) {
            let octets = mac.split(':').filter_map(|it| u8::from_str_radix(it, 16).ok());
            secrets.push(octets.collect());
            for text in [mac.replace(':', ""), mac] {
                secrets.extend([text.to_uppercase().into_bytes(), text.into_bytes()]);
            }
        }
        secrets
            .retain(|it| it.len() >= SHORTEST && it.iter().any(|byte| !b"\x000:".contains(byte)));
        let mut record = self.record.clone();
        for table in record.tables.iter_mut().flat_map(BTreeMap::values_mut) {
            for secret in &secrets {
                while let Some(at) = table.windows(secret.len()).position(|it| it == secret) {
                    table[at..][..secret.len()].fill(b'0');
                }
            }
        }
        record
    }
}

/// A file's contents.
pub(crate) fn bytes(root: &Root, path: impl AsRef<Path>) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    root.open(path.as_ref()).ok()?.read_to_end(&mut bytes).ok().map(|_| bytes)
}

/// A file's text, without the space around it.
pub(crate) fn text(root: &Root, path: impl AsRef<Path>) -> Option<String> {
    Some(String::from_utf8_lossy(&bytes(root, path)?).trim().to_owned())
}

/// The paths in a folder.
pub(super) fn entries(root: &Root, folder: impl AsRef<Path>) -> impl Iterator<Item = PathBuf> {
    let names = root.list(folder.as_ref()).unwrap_or_default();
    names.into_iter().map(move |name| folder.as_ref().join(name))
}

fn hexadecimal(text: &str) -> Option<u64> {
    u64::from_str_radix(text.strip_prefix("0x")?, 16).ok()
}

fn device(root: &Root, bdf: Bdf, folder: &Path, registers: &[u8]) -> Option<Device> {
    let number = |file| hexadecimal(&text(root, folder.join(file))?);
    let byte = |offset: u16| registers.get(usize::from(offset)).copied().unwrap_or(0);
    let dword = |offset: u16| u32::from_le_bytes([0, 1, 2, 3].map(|it| byte(offset + it)));
    let header_type = byte(pci::HEADER_TYPE) & !pci::MULTIFUNCTION;
    let is_bridge = header_type == pci::BRIDGE_HEADER;
    let resources = text(root, folder.join("resource")).unwrap_or_default();
    let bars = resources.lines().zip((FIRST_BAR..).step_by(4)).take(if is_bridge { 2 } else { 6 });
    Some(Device {
        bdf,
        id: [number("vendor")? as u16, number("device")? as u16],
        class: number("class")? as u32,
        header_type,
        buses: [1, 2].map(|it| if is_bridge { byte(pci::BUS_NUMBERS + it) } else { 0 }),
        has_acs: pci::extended_capability(dword, pci::ACS).is_some(),
        bars: bars.filter_map(|(line, offset)| bar(line, offset)).collect(),
    })
}

/// From a line of `resource`: the first address, the last, and flags that end in the BAR's own.
fn bar(line: &str, offset: u16) -> Option<Bar> {
    let mut numbers = line.split_whitespace().map(hexadecimal);
    let (base, last, flags) = (numbers.next()??, numbers.next()??, numbers.next()?? as u32);
    let kind = if flags & BAR_PORTS != 0 { BAR_PORTS } else { flags & BAR_64 };
    (last > base).then(|| Bar { offset, kind, base, size: (last - base).saturating_add(1) })
}
