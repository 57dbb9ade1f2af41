//! The policy that an importer builds, and reading it back.

mod writing;

use fairlink_policy::{DEFAULT, Policy, PolicyText};
use fairlink_text::decode::MAX_FILE_SIZE;
use fairlink_text::{Diagnostic, Problem};

use self::writing::comment;
use crate::literal::string;
use crate::matching::Match;
use crate::notes::Note;

/// The result of an import.
#[derive(Clone, Debug)]
pub struct Imported {
    /// A valid policy file. It begins with the notes, as comments.
    pub policy: String,
    /// What was left out or changed, in the order of the input.
    pub notes: Vec<Note>,
}

/// The highest rate in a policy, in bits a second.
pub const HIGHEST_RATE: u64 = 80_000_000_000_000;

/// The `max` of a class that has no cap.
pub const UNCAPPED: u64 = u64::MAX;

/// Keys and their values, which are already TOML.
pub type Settings = Vec<(&'static str, String)>;

/// One `[[class]]`. Rates are in bits a second.
#[derive(Default)]
pub struct Class {
    pub name: String,
    pub label: Option<String>,
    pub comment: String,
    /// An index into the classes, which have parents first.
    pub parent: Option<usize>,
    pub min: Option<u64>,
    pub max: u64,
    pub burst: Option<u64>,
    pub weight: f64,
    pub priority: u8,
    pub suspended: bool,
    /// `src` or `dst`, if each address at that end is a host with a class of its own.
    pub per: Option<&'static str>,
    /// A leaf's `queue`, `codel` and `buffer`.
    pub queue: Settings,
    pub matches: Vec<Match>,
}

/// A policy that has not been checked yet.
#[derive(Default)]
pub struct Draft {
    /// The file that it is made from.
    pub source: String,
    /// What it was made of, for the opening comment: "the HTB on `eth0`".
    pub subject: String,
    /// The link's rate, in bits a second.
    pub rate: u64,
    /// The other keys of `[link]`.
    pub link: Settings,
    pub classes: Vec<Class>,
    /// What goes up, if this is what goes down in a policy for both. It has the same classes, in the same order.
    pub upstream: Option<Box<Draft>>,
}

/// The setting that gives a leaf flow queues.
pub fn flow_queues() -> Settings {
    vec![("queue", string("fq-codel"))]
}

impl Draft {
    /// Adds a `default` class like the one that a policy has if it declares none, and returns its index.
    pub fn add_default(&mut self) -> usize {
        let siblings = || self.classes.iter().filter(|class| class.parent.is_none());
        let weight = siblings().map(|class| class.weight).sum::<f64>() / 100.0;
        let priority = siblings().map(|class| class.priority).min().unwrap_or(0);
        self.classes.push(Class {
            name: DEFAULT.to_owned(),
            max: self.rate,
            weight,
            priority,
            ..Class::default()
        });
        self.classes.len() - 1
    }

    /// Writes it as TOML and parses that.
    pub fn policy(&self) -> Result<Policy, Diagnostic> {
        Ok(read_back(&PolicyText { file: self.source.clone(), text: self.to_string() })?.swap_remove(0))
    }

    /// Writes it with the `notes` as comments, and checks that the result is a valid policy.
    pub fn finish(mut self, notes: Vec<Note>) -> Result<Imported, Diagnostic> {
        let mut policy = comment(&format!("Imported from {}: {}.", self.source, self.subject));
        if !notes.is_empty() {
            policy += "#\n# Not carried over as it was:\n";
        }
        for note in &notes {
            policy += &comment(&format!("{}:{}: {}", note.file, note.lines[0], note.problem.message));
            for lines in note.other_lines().chunks(10) {
                policy += &comment(&format!("  also on: {}", lines.join(", ")));
            }
            policy += &comment(&format!("  help: {}", note.problem.help));
        }
        policy += &format!("\n{self}");
        // Memory peaks while the text is parsed, so free the classes first.
        self.classes = Vec::new();
        self.upstream = None;
        let policy = PolicyText { file: self.source, text: policy };
        read_back(&policy)?;
        Ok(Imported { policy: policy.text, notes })
    }
}

/// The policy of each direction that a text has.
fn read_back(policy: &PolicyText) -> Result<Vec<Policy>, Diagnostic> {
    let problem = if policy.text.len() as u64 > MAX_FILE_SIZE {
        let message = format!("it would be larger than the limit of {} MiB", MAX_FILE_SIZE >> 20);
        Problem::new(message, "split the input")
    } else {
        match policy.read_all() {
            Ok(policies) => return Ok(policies),
            Err(error) => error.problem,
        }
    };
    Err(Problem::new(format!("it gives no valid policy: {}", problem.message), problem.help)
        .at(&policy.file, None))
}
