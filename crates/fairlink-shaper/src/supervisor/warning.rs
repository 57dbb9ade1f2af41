//! The conditions that the supervisor warns of, once for as long as each lasts.

use fairlink_text::{Diagnostic, Problem, quoted};

use crate::sys::links::Link;

/// How many other interfaces a warning about a missing one suggests.
const MAX_SUGGESTIONS: usize = 8;

/// A condition of the interface that needs the operator's attention.
pub(super) enum Warning {
    /// No interface has the name. `others` are those that exist.
    MissingInterface { others: Vec<Link> },
    /// A failure to attach, or a conflict with another program's qdisc or filter.
    Other(Diagnostic),
}

impl Warning {
    /// Whether both describe one condition. An interface stays missing while others come and go.
    pub fn repeats(&self, earlier: &Self) -> bool {
        match (self, earlier) {
            (Self::MissingInterface { .. }, Self::MissingInterface { .. }) => true,
            (Self::Other(this), Self::Other(earlier)) => this.problem == earlier.problem,
            _ => false,
        }
    }

    /// What a user sees, when it is a condition of this interface.
    pub fn at(&self, device: &str) -> Diagnostic {
        match self {
            Self::MissingInterface { others } => {
                let shapeable = others.iter().filter(|link| link.link_type.is_some());
                let names: Vec<_> = shapeable.take(MAX_SUGGESTIONS).map(|link| quoted(&link.name)).collect();
                let help = if names.is_empty() {
                    "check its name".to_owned()
                } else {
                    format!("check its name; there are {}", names.join(", "))
                };
                Problem::new("there is no such interface; waiting for it", help).at(device, None)
            }
            Self::Other(diagnostic) => diagnostic.clone(),
        }
    }
}
