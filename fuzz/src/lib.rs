//! What the targets share.

use fairlink_policy::{Changes, CompiledPolicy, Policy, PolicyText, Stream};
use fairlink_text::Diagnostic;

const CLASSES: &str = include_str!("../seeds/policy/classes.toml");

/// A policy with every kind of rule and of leaf.
pub fn policy() -> Policy {
    Policy::parse("p.toml", CLASSES).unwrap()
}

/// A refusal must name a place, a cause and a fix, briefly, and with nothing that a terminal would obey.
pub fn check(diagnostic: &Diagnostic) {
    for part in [&diagnostic.file, &diagnostic.problem.message, &diagnostic.problem.help] {
        assert!(!part.is_empty() && part.len() < 8000 && !part.contains(char::is_control), "{diagnostic:?}");
    }
    assert_ne!(diagnostic.line, Some(0), "{diagnostic:?}");
}

/// The result of an import must be a policy, and its refusal or its warnings fit to be shown.
pub fn check_import(result: Result<fairlink_import::Imported, Diagnostic>) {
    match result {
        Ok(imported) => {
            imported.notes.iter().for_each(|note| check(&note.warning()));
            Policy::parse("imported.toml", &imported.policy).unwrap();
        }
        Err(refusal) => check(&refusal),
    }
}

/// Live changes to [`policy`] must give one that compiles, or a refusal that is fit to be shown.
pub fn check_changes(changes: &Changes) {
    let text = PolicyText { file: "p.toml".to_owned(), text: CLASSES.to_owned() };
    match text.read(Stream::Down, changes) {
        Ok(policy) => CompiledPolicy::new(&policy, policy.link.discipline).warnings.iter().for_each(check),
        Err(refusal) => check(&refusal),
    }
}
