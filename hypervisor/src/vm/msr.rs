//! Carries out the MSR policy for the accesses that exit.

use postern_platform::Role;
use postern_platform::plan::ApicMode;
use postern_platform::policy::apic::{self, Ipi};
use postern_platform::policy::msr::{self, Access};
use postern_platform::vmcb::{GENERAL_PROTECTION, efer, exit};

use super::Vm;
use crate::hardware::{self, svm};

impl Vm {
    pub(super) fn msr(&mut self) {
        let number = self.registers.rcx as u32;
        let access = msr::access(self.role, number);
        let is_write = self.vmcb.control.exit_info_1 != 0;
        let done = if is_write {
            let value = (self.registers.rdx << 32) | (self.vmcb.state.rax & 0xffff_ffff);
            access.and_then(|access| self.write_msr(number, access, value))
        } else {
            access.and_then(|access| self.read_msr(number, access))
        };
        if done.is_some() {
            self.vmcb.skip_instruction(2);
        } else {
            let verb = if is_write { "write" } else { "read" };
            log::warn!("{}: refused to {verb} MSR {number:#x}", self.role);
            self.vmcb.control.event_injection = GENERAL_PROTECTION;
        }
    }

    fn read_msr(&mut self, number: u32, access: Access) -> Option<()> {
        let state = &mut self.vmcb.state;
        let value = match access {
            Access::Constant(value) => value,
            Access::Efer => state.efer & !efer::SVME,
            Access::Pat => state.pat,
            _ if is_on_xapic(number) => hardware::apic::read(number),
            _ => return None,
        };
        (state.rax, self.registers.rdx) = (value & 0xffff_ffff, value >> 32);
        Some(())
    }

    fn write_msr(&mut self, number: u32, access: Access, value: u64) -> Option<()> {
        let (state, core) = (&mut self.vmcb.state, self.description.core);
        match access {
            Access::Pass if is_on_xapic(number) => hardware::apic::write(number, value),
            Access::Pass | Access::ReadOnly => return None,
            Access::Frozen | Access::Constant(_) => {
                log::debug!("{}: dropped a write of {value:#x} to MSR {number:#x}", self.role);
            }
            Access::Efer => {
                state.efer = msr::write_efer(state.efer, value, state.cr0)?;
                // The TLB may hold entries from before a change of NXE.
                svm::flush_tlb(self.vmcb);
            }
            Access::Pat => state.pat = msr::is_valid_pat(value).then_some(value)?,
            Access::InterruptCommand => match apic::ipi(value, core.0) {
                Ipi::Own(vector) => core.interrupt(vector),
                Ipi::Nobody => {}
                Ipi::Refused => log::warn!("{}: refused to send IPI {value:#x}", self.role),
            },
            Access::ApicSwitch => {
                let is_off = !hardware::apic::switch(value);
                self.vmcb.set_intercept(exit::HLT, is_off && self.role == Role::Comm)
            }
            Access::LocalVector(writable) => {
                hardware::apic::write(number, apic::local_vector(value, writable)?)
            }
        }
        Some(())
    }
}

/// Whether the MSR stands for a register in memory, and so exits even where the policy passes it.
fn is_on_xapic(number: u32) -> bool {
    msr::X2APIC.contains(&number) && hardware::apic::mode() == ApicMode::Xapic
}
