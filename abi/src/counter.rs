//! The hypervisor's counters. Each counts events since boot unless it says "now".

use super::macros::numbered;

numbered! {
    /// The argument of `Hypercall::Counter`.
    Counter: u64 {
        /// Exits of the compute VM, hypercalls included.
        ComputeExits = 0,
        /// Exits of the comm VM, hypercalls included.
        CommExits = 1,
        /// Entries of trusted threads into the hypervisor, for any reason. They are no VM exits.
        TrustedExits = 2,
        /// Those for a system call.
        SystemCalls = 3,
        /// Those for a page fault.
        PageFaults = 4,
        /// Requests given to twins.
        TwinRequests = 5,
        /// Requests given to the comm VM.
        RelayRequests = 6,
        /// Interrupts raised for a ring.
        RingInterrupts = 7,
        /// Entries that had to wait for room in a ring.
        RingDelays = 8,
        /// Payload bytes handed to the comm VM.
        BytesSent = 9,
        /// Payload bytes taken from the comm VM.
        BytesReceived = 10,
        /// Calls, entries and accesses that the relay or a rule refused.
        Refusals = 11,
        /// Trusted threads now.
        Threads = 12,
        /// Remote sockets now.
        Sockets = 13,
        /// Bytes of pages in use now: private memory, page tables and stores.
        PageBytes = 14,
        /// Bytes of the hypervisor's other allocations now.
        HeapBytes = 15,
        /// Sends and receives on connected streams that moved bytes.
        StreamCalls = 16,
    }
}
