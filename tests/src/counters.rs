//! The hypervisor's counters as JSON, which is how `postern-counters` prints them in the guest.

use anyhow::Result;
use postern_abi::counter::Counter;
use std::collections::BTreeMap;
use std::ops::Index;

/// A counter's name in JSON: `ring_delays` for `RingDelays`.
pub fn name(counter: Counter) -> String {
    let mut name = String::new();
    for letter in format!("{counter:?}").chars() {
        if letter.is_ascii_uppercase() && !name.is_empty() {
            name.push('_');
        }
        name.push(letter.to_ascii_lowercase());
    }
    name
}

/// The counters at one moment. Index it with a [`Counter`]. It is empty on a native boot.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Counters(pub BTreeMap<String, u64>);

impl Counters {
    /// Reads one JSON object of numbers.
    pub fn from_json(json: &[u8]) -> Result<Self> {
        Ok(Self(serde_json::from_slice(json)?))
    }

    /// How much each counter has grown. One that has fallen gives 0.
    pub fn since(mut self, earlier: &Self) -> Self {
        for (name, count) in &mut self.0 {
            *count = count.saturating_sub(earlier.0.get(name).copied().unwrap_or(0));
        }
        self
    }

    /// One JSON object of numbers, and a newline.
    pub fn to_json(&self) -> Result<String> {
        Ok(serde_json::to_string_pretty(&self.0)? + "\n")
    }
}

impl Index<Counter> for Counters {
    type Output = u64;

    fn index(&self, counter: Counter) -> &u64 {
        self.0.get(&name(counter)).unwrap_or_else(|| panic!("no hypervisor gave {counter:?}"))
    }
}
