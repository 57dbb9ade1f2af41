//! Loading firewall rules, and reading their counters.

use std::io::Write;

use anyhow::{Context, Result};
use fairlink_shaper::netns::Namespace;
use serde_json::Value;

use super::sh;

/// Masquerades what leaves the router towards the server, in IPv4 and IPv6.
pub const MASQUERADE: &str = "table inet masquerading {
    chain post { type nat hook postrouting priority srcnat; oifname out masquerade; }
}";

/// Adds rules to a namespace's firewall.
pub fn load(namespace: &Namespace, rules: &str) -> Result<()> {
    let mut file = tempfile::NamedTempFile::new()?;
    writeln!(file, "{rules}")?;
    sh(namespace, &format!("nft --file '{}'", file.path().display()))?;
    Ok(())
}

/// All of a namespace's named counters, as they were at one moment.
pub struct Counters(Value);

impl Counters {
    pub fn read(namespace: &Namespace) -> Result<Self> {
        Ok(Self(serde_json::from_str(&sh(namespace, "nft --json list counters")?)?))
    }

    pub fn packets(&self, name: &str) -> Result<u64> {
        self.count(name, "packets")
    }

    pub fn bytes(&self, name: &str) -> Result<u64> {
        self.count(name, "bytes")
    }

    fn count(&self, name: &str, unit: &str) -> Result<u64> {
        let entries = self.0["nftables"].as_array().context("nft printed no list")?;
        let entry = entries.iter().find(|entry| entry["counter"]["name"] == name);
        entry.and_then(|entry| entry["counter"][unit].as_u64()).with_context(|| format!("no counter {name}"))
    }
}
