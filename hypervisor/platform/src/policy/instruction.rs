//! The instructions and events that leave a VM.

use crate::vmcb::exit::*;

/// These raise #UD. INVD would drop the other VM's writes from the cache.
pub const FORBIDDEN: [u64; 8] = [VMRUN, VMLOAD, VMSAVE, STGI, CLGI, SKINIT, INVLPGA, INVD];

pub const HANDLED: [u64; 7] = [VMMCALL, CPUID, MSR, PORT, SMI, INIT, SHUTDOWN];
