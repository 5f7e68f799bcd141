//! What `Hypercall::Status` tells the compute VM. The `postern` command formats it.
//!
//! A record holds only what the command line says, what trusted processes passed to system calls,
//! counts, and the comm VM's last `Hypercall::LinkReport`.

use super::macros::{numbered, plain};

/// `socket(ring::FAMILY, SOCKET_KIND, topic)` in the compute VM, as root: each `read` returns the
/// topic's next record, or nothing if there is none yet.
pub const SOCKET_KIND: u16 = 7;
/// The size of the largest record.
pub const MAX_RECORD: usize = size_of::<Text>();
/// The most bytes in a [`Text`].
pub const MAX_TEXT: usize = 488;
/// How many lines of the log are kept.
pub const LOG_LINES: usize = 256;

numbered! {
    /// A series of numbered records.
    Topic: u64 {
        /// One [`Summary`].
        Summary = 0,
        /// [`Text`]s that join to one line for each trusted path: the path, a tab, its rules.
        Trust = 1,
        /// A [`Socket`] for each remote socket.
        Sockets = 2,
        /// A [`Text`] for each recent line of the hypervisor's own log, up to the level `info`.
        Log = 3,
        /// A [`Cap`] for each line of [`Topic::Trust`] whose program has one, under that line's number.
        Caps = 4,
        /// A [`Text`] for each risk that the command line has accepted.
        Warnings = 5,
    }
}

numbered! {
    /// The state of the comm VM's NIC.
    Link: u64 {
        /// The comm VM has not started its relay, or has stopped.
        Unknown = 0,
        /// No carrier.
        Down = 1,
        /// There is a carrier.
        Up = 2,
    }
}

numbered! {
    /// The kinds of remote socket.
    Protocol: u8 {
        /// TCP.
        Tcp = 0,
        /// UDP.
        Udp = 1,
        /// ICMP echo.
        Echo = 2,
        /// Routing netlink.
        Netlink = 3,
    }
}

numbered! {
    /// Where a remote socket is in its life.
    State: u8 {
        /// It has no peer.
        Open = 0,
        /// It waits for its peer.
        Connecting = 1,
        /// It has a peer.
        Connected = 2,
        /// It takes connections.
        Listening = 3,
        /// No process holds it any more.
        Closing = 4,
        /// It went down with the comm VM.
        Lost = 5,
    }
}

plain! {
    /// The whole machine.
    #[derive(Default)]
    pub struct Summary {
        /// `Counter::BytesSent`.
        pub sent: u64,
        /// `Counter::BytesReceived`.
        pub received: u64,
        /// `Counter::Refusals`.
        pub refusals: u64,
        /// `Counter::Threads`.
        pub threads: u64,
        /// A [`Link`].
        pub link: u64,
        /// The comm VM's IPv4 address, mapped into IPv6, and its IPv6 address. Unspecified if none.
        pub addresses: [[u8; 16]; 2],
    }

    /// One remote socket.
    #[derive(Default)]
    pub struct Socket {
        /// Payload bytes that the comm VM took.
        pub sent: u64,
        /// Payload bytes that the comm VM gave.
        pub received: u64,
        /// The peer's address; IPv4 is mapped into IPv6. Unspecified if none.
        pub peer: [u8; 16],
        /// The peer's port.
        pub peer_port: u16,
        /// The port that the process bound, or 0.
        pub port: u16,
        /// The line of [`Topic::Trust`] that names the program that made it.
        pub program: u16,
        /// A [`Protocol`].
        pub protocol: u8,
        /// A [`State`].
        pub state: u8,
    }

    /// A program's `send:` rule.
    pub struct Cap {
        /// The line of [`Topic::Trust`] that names the program.
        pub program: u64,
        /// The bytes that it may send in one boot.
        pub limit: u64,
        /// How many of them it has been charged.
        pub used: u64,
    }

    /// A piece of text. Only a line of the log has a number, a time and a level.
    pub struct Text {
        /// Counts the lines since boot.
        pub number: u64,
        /// Milliseconds since the processor's TSC was zero, usually at power-on.
        pub time: u64,
        /// 1 for an error, 2 for a warning, 3 for information.
        pub level: u32,
        /// Bytes used in `bytes`.
        pub length: u32,
        /// UTF-8 that may be cut anywhere, with control characters as they came.
        pub bytes: [u8; MAX_TEXT],
    }
}

impl Text {
    /// No text.
    pub const EMPTY: Self = Self { number: 0, time: 0, level: 0, length: 0, bytes: [0; MAX_TEXT] };

    /// Appends as much as there is room for.
    pub fn push(&mut self, bytes: &[u8]) {
        for (slot, byte) in self.bytes.iter_mut().skip(self.length as usize).zip(bytes) {
            *slot = *byte;
            self.length += 1;
        }
    }
}
