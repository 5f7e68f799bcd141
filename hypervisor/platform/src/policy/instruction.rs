//! The instructions and events that leave a VM.

use crate::vmcb::exit;

/// These raise #UD. INVD would drop the other VM's writes from the cache.
pub const FORBIDDEN: [u64; 8] = [
    exit::VMRUN,
    exit::VMLOAD,
    exit::VMSAVE,
    exit::STGI,
    exit::CLGI,
    exit::SKINIT,
    exit::INVLPGA,
    exit::INVD,
];

pub const HANDLED: [u64; 7] =
    [exit::VMMCALL, exit::CPUID, exit::MSR, exit::PORT, exit::SMI, exit::INIT, exit::SHUTDOWN];
