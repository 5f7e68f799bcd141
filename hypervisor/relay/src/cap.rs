//! `send:SIZE`: all that a program makes the comm VM see is charged to it, for the whole boot.

use crate::prelude::*;

/// For any call, since its operation, arguments and lengths can spell nearly this many bytes.
const CALL_COST: usize = 16;
/// In its place for a connection, a datagram or a lookup, which put headers on the network.
pub(crate) const PACKET_COST: usize = 64;

impl Call {
    /// What it costs, with all the bytes that the program gave.
    pub(crate) fn cost(&self) -> usize {
        let length = self.input.as_ref().map_or(0, Extent::length);
        match (self.op, &self.input) {
            (Op::Send, Some(input)) => {
                let Envelope { address_length, control_length, .. } = input.get(0);
                let payload = length.saturating_sub(ENVELOPE);
                PACKET_COST + address_length as usize + control_length as usize + payload
            }
            (Op::Connect | Op::Accept, _) => PACKET_COST + length,
            _ => CALL_COST + length,
        }
    }
}

impl Relay {
    /// What a program with a cap has been charged.
    pub fn charged(&self, caller: &Trust) -> u64 {
        self.charges.get(&caller.path).copied().unwrap_or(0)
    }

    /// How many more bytes a program may send.
    pub fn allowance(&self, caller: &Trust) -> u64 {
        caller.policy.send_limit().map_or(u64::MAX, |it| it.0.saturating_sub(self.charged(caller)))
    }

    /// Takes all of `cost` from the program's allowance, or fails and takes nothing.
    pub(crate) fn charge(&mut self, caller: &Trust, cost: usize) -> Result<()> {
        let Some((_, rule)) = caller.policy.send_limit() else { return Ok(()) };
        let (name, used) = (&caller.path, self.charged(caller));
        let fits = cost as u64 <= self.allowance(caller);
        permit!(fits, "{name} {cost} more bytes: it has sent {used}, and its rule is {rule}")?;
        *self.charges.entry(caller.path.clone()).or_default() += cost as u64;
        Ok(())
    }
}
