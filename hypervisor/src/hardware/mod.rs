//! Thin drivers for the hardware that the hypervisor uses itself.

pub mod apic;
mod assembly;
pub mod barriers;
pub mod clock;
pub mod cpu;
pub mod ecam;
pub mod interrupts;
pub mod iommu;
pub mod iommu_events;
pub mod ring3;
pub mod screen;
pub mod serial;
pub mod svm;
pub mod vector;
