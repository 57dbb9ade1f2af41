//! Warnings about policies that are valid, but are unlikely to do what their authors meant.
//!
//! Whether some rules cover another is hard to decide in general. So the checks of rules look for a proof
//! within a [budget], and say nothing if they find none.

mod budget;
mod cell;
mod claims;
mod contested;
mod coverage;
mod index;
mod one_host;
mod starved;
mod unreachable;
mod wording;

use fairlink_text::Diagnostic;

use self::coverage::Coverage;
use crate::{CompiledPolicy, Policy};

/// At most one warning for each kind of mistake, in time that is nearly linear in the size of the policy.
///
/// They are the same before and after [`Policy::ensure_default`].
pub fn likely_mistakes(policy: &Policy, compiled: &CompiledPolicy) -> Vec<Diagnostic> {
    let coverage = Coverage::new(policy);
    let catch_all = coverage.catch_all();
    let unreachable = unreachable::find(policy, &coverage, catch_all);
    let contested = contested::warning(policy, &coverage, &unreachable.is_unreachable);

    let mut warnings = unreachable.warnings;
    warnings.extend(contested);
    if compiled.discipline.honours_floors() {
        warnings.extend(starved::warning(policy, catch_all));
    }
    if compiled.discipline.supports_trees() {
        warnings.extend(one_host::warning(policy));
    }
    warnings.sort_by_key(|warning| warning.line);
    warnings
}
