//! What the control threads know of one direction's policy: where it came from, and how it has been changed.

use std::io::Read;
use std::path::PathBuf;
use std::sync::Arc;

use fairlink_policy::pipeline::Patch;
use fairlink_policy::{Changes, Policy, PolicyText, Stream};
use fairlink_text::{Diagnostic, Problem, quoted};
use flate2::Compression;
use flate2::read::{DeflateDecoder, DeflateEncoder};

use crate::lookups::{Lookups, requirements};
use crate::{Direction, PolicyInfo, PreparedPolicy};

/// Where a policy is read from.
#[derive(Clone, PartialEq)]
pub enum Source {
    /// A file, which a reload reads again.
    File(PathBuf),
    /// Text that stays the same.
    Text(PolicyText),
}

/// A policy's text as it was last read. A live change applies to that, whatever has become of the file since.
///
/// It is compressed, or it would add a tenth to the memory of a large policy.
#[derive(Clone)]
pub(crate) struct StoredText {
    file: String,
    deflated: Arc<[u8]>,
}

impl StoredText {
    pub fn load(source: &Source) -> Result<Self, Diagnostic> {
        let PolicyText { file, text } = match source {
            Source::File(path) => PolicyText::load(path)?,
            Source::Text(text) => text.clone(),
        };
        let mut deflated = Vec::new();
        let mut encoder = DeflateEncoder::new(text.as_bytes(), Compression::fast());
        encoder.read_to_end(&mut deflated).expect("reading from memory cannot fail");
        Ok(Self { file, deflated: deflated.into() })
    }

    /// Reads the policy of one direction with its live changes. `undo_hint` says how to take those back, for when the
    /// text is valid only without them.
    pub fn read(&self, stream: Stream, changes: &Changes, undo_hint: &str) -> Result<Policy, Diagnostic> {
        let text = self.inflate();
        let mut policy = text.read(stream, changes).map_err(|mut error| {
            match text.read_all() {
                Ok(as_written) => {
                    error.problem.message +=
                        &changes_at(&as_written[0], changes, error.line).unwrap_or_default();
                    error.problem.help += undo_hint;
                }
                Err(in_all_directions) => error = in_all_directions,
            }
            error
        })?;
        if policy.link.stream.is_some_and(|found| found != stream) {
            let message = format!("the link has no rate for what goes {}", stream.name());
            let help =
                format!("add `{}` to its `rate`, or start the shaper without this direction", stream.name());
            return Err(Problem::new(message, help).at(&self.file, None));
        }

        let mut unused = changes.classes.keys().filter(|name| policy.find(name).is_none());
        if let Some(first) = unused.next() {
            let others = match unused.count() {
                0 => String::new(),
                count => format!(" (and {count} more like it)"),
            };
            let message = format!("there is no class {} for its live changes{others}", quoted(first));
            let help = "they apply again if it comes back; `fairlink set --undo CLASS` forgets them";
            policy.warnings.push(Problem::new(message, help).at(&self.file, None));
        }
        Ok(policy)
    }

    pub fn inflate(&self) -> PolicyText {
        let mut text = String::new();
        DeflateDecoder::new(&*self.deflated)
            .read_to_string(&mut text)
            .expect("it was deflated from a string");
        PolicyText { file: self.file.clone(), text }
    }
}

/// Words that name the live changes of the class that has this line, if it has any.
fn changes_at(policy: &Policy, changes: &Changes, line: Option<u64>) -> Option<String> {
    let start = policy.classes.iter().map(|class| class.line).filter(|&start| start <= line).max()?;
    let mut on_the_line = policy.classes.iter().filter(|class| start.is_some() && class.line == start);
    let (name, settings) = on_the_line.find_map(|class| changes.classes.get_key_value(&class.name))?;
    let settings: Vec<String> =
        settings.iter().map(|(key, value)| quoted(&format!("{key}={value}"))).collect();
    Some(format!(", once {} has the live change {}", quoted(name), settings.join(" and ")))
}

/// One direction's policy.
pub(crate) struct RunningPolicy {
    pub source: Source,
    pub text: StoredText,
    /// Which direction of a file for both this is.
    pub stream: Stream,
    pub changes: Changes,
    /// What the worker has, which lacks the changes in `patch`.
    pub info: Arc<PolicyInfo>,
    pub patch: Patch,
    /// The warnings from when the text was last read.
    pub warnings: Vec<Diagnostic>,
}

/// A policy that is fit to run in one direction.
pub(crate) struct Candidate {
    pub prepared: PreparedPolicy,
    pub lookups: Lookups,
    pub warnings: Vec<Diagnostic>,
}

/// Compiles a policy, and checks it against the interface.
pub(crate) fn prepare(policy: Policy, device: &str, direction: Direction) -> Result<Candidate, Diagnostic> {
    policy.check_range(policy.link.discipline)?;
    let prepared = PreparedPolicy::new(policy);
    let mut warnings = prepared.warnings();
    let lookups = requirements::check(prepared.policy(), device, direction, &mut warnings)?;
    Ok(Candidate { prepared, lookups, warnings })
}
