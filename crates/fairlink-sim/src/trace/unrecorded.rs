//! Warnings about the keys of a policy that need more than a capture records.

use fairlink_policy::{MetadataKey, Policy};
use fairlink_text::{Diagnostic, Problem};

/// One warning for each such key, at its first use.
pub(super) fn warnings(policy: &Policy) -> Vec<Diagnostic> {
    let mut warnings = Vec::new();
    if let Some(line) = policy.link.nat_line {
        let message = "`nat`: a capture does not record translations, so rules, hosts and flows see the addresses in it";
        let help = "capture on the private side of the NAT, where they are the ones that a shaper would use";
        warnings.push(Problem::new(message, help).at(&policy.file, line));
    }
    for key in MetadataKey::ALL {
        let Some(line) = policy.line_using(key) else { continue };
        let missing = match key {
            MetadataKey::Mark => "firewall marks",
            MetadataKey::InDev => "the interface that a packet came in by",
            MetadataKey::Cgroup => "the sender's cgroup",
        };
        let message = format!(
            "`{}`: a capture does not record {missing}, so entries with this key match nothing",
            key.name()
        );
        let help = "to simulate those classes, match them by address or port too, or use a CSV trace that names them";
        warnings.push(Problem::new(message, help).at(&policy.file, line));
    }
    warnings
}
