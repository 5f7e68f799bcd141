//! The loader's plans, with the hypervisor's side of each where there is one.

#[allow(dead_code)]
#[path = "../../../../hypervisor/platform/tests/bus/mod.rs"]
mod bus;
#[allow(dead_code)]
#[path = "../../../../hypervisor/platform/tests/tables/mod.rs"]
mod tables;

mod acpi;
mod cpuid;
mod linux;
mod nic;
