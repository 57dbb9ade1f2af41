//! The policy that an importer builds, and how it is written as TOML.

use std::fmt::{self, Write};

use fairlink_policy::{DEFAULT, Policy};
use fairlink_text::decode::MAX_FILE_SIZE;
use fairlink_text::{Diagnostic, Problem, printable};

use crate::literal::{rate, string};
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

/// Keys and their values, which are already TOML.
pub type Settings = Vec<(&'static str, String)>;

/// One `[[class]]`. Rates are in bits a second.
#[derive(Default)]
pub struct Class {
    pub name: String,
    pub comment: String,
    /// An index into the classes, which have parents first.
    pub parent: Option<usize>,
    pub min: Option<u64>,
    pub max: u64,
    pub burst: Option<u64>,
    pub weight: f64,
    pub priority: u8,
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
        self.read_back(&self.to_string())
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
        self.read_back(&policy)?;
        Ok(Imported { policy, notes })
    }

    fn read_back(&self, text: &str) -> Result<Policy, Diagnostic> {
        let problem = if text.len() as u64 > MAX_FILE_SIZE {
            let message = format!("it would be larger than the limit of {} MiB", MAX_FILE_SIZE >> 20);
            Problem::new(message, "split the input")
        } else {
            match Policy::parse(&self.source, text) {
                Ok(policy) => return Ok(policy),
                Err(error) => error.problem,
            }
        };
        Err(Problem::new(format!("it gives no valid policy: {}", problem.message), problem.help)
            .at(&self.source, None))
    }
}

fn comment(text: &str) -> String {
    format!("# {}\n", printable(text).trim_end())
}

fn write_settings(f: &mut fmt::Formatter<'_>, settings: &Settings) -> fmt::Result {
    for (key, value) in settings {
        writeln!(f, "{key} = {value}")?;
    }
    Ok(())
}

fn write_matches(f: &mut fmt::Formatter<'_>, matches: &[Match]) -> fmt::Result {
    match matches {
        [] => Ok(()),
        [one] => writeln!(f, "match = [{one}]"),
        many => {
            f.write_str("match = [\n")?;
            for entry in many {
                writeln!(f, "  {entry},")?;
            }
            f.write_str("]\n")
        }
    }
}

/// How the children of one parent differ from each other.
#[derive(Clone, Copy, Default)]
struct Children<'a> {
    first: Option<&'a Class>,
    weights_differ: bool,
    priorities_differ: bool,
}

impl<'a> Children<'a> {
    fn add(&mut self, class: &'a Class) {
        let first = self.first.get_or_insert(class);
        self.weights_differ |= first.weight != class.weight;
        self.priorities_differ |= first.priority != class.priority;
    }
}

impl Draft {
    /// The queue settings of the leaves, if all have the same. `children` has an entry for each class.
    fn common_queue(&self, children: &[Children<'_>]) -> Option<&Settings> {
        let leaves = self.classes.iter().zip(children).filter(|(_, children)| children.first.is_none());
        let mut queues = leaves.map(|(leaf, _)| &leaf.queue);
        let first = queues.next()?;
        queues.all(|queue| queue == first).then_some(first)
    }

    /// Writes the keys of a class that come before those of its queue.
    fn write_class(&self, f: &mut fmt::Formatter<'_>, class: &Class, siblings: Children<'_>) -> fmt::Result {
        f.write_char('\n')?;
        if !class.comment.is_empty() {
            f.write_str(&comment(&class.comment))?;
        }
        writeln!(f, "[[class]]\nname = {}", string(&class.name))?;
        if let Some(parent) = class.parent {
            writeln!(f, "parent = {}", string(&self.classes[parent].name))?;
        }
        if let Some(min) = class.min {
            writeln!(f, "min = \"{}\"", rate(min))?;
        }
        writeln!(f, "max = \"{}\"", rate(class.max))?;
        if let Some(burst) = class.burst {
            writeln!(f, "burst = {burst}")?;
        }
        if siblings.priorities_differ {
            writeln!(f, "priority = {}", class.priority)?;
        }
        if siblings.weights_differ {
            writeln!(f, "weight = {}", class.weight)?;
        }
        Ok(())
    }
}

/// Writes the policy as TOML. A weight or priority that all siblings share is left out, and a queue that
/// all leaves share is given once.
impl fmt::Display for Draft {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut top_level = Children::default();
        let mut children = vec![Children::default(); self.classes.len()];
        for class in &self.classes {
            match class.parent {
                Some(parent) => children[parent].add(class),
                None => top_level.add(class),
            }
        }
        let common_queue = self.common_queue(&children);

        writeln!(f, "[link]\nrate = \"{}\"", rate(self.rate))?;
        write_settings(f, &self.link)?;
        if let Some(queue) = common_queue {
            write_settings(f, queue)?;
        }
        for class in &self.classes {
            let siblings = class.parent.map_or(top_level, |parent| children[parent]);
            self.write_class(f, class, siblings)?;
            if common_queue.is_none() {
                write_settings(f, &class.queue)?;
            }
            write_matches(f, &class.matches)?;
        }
        Ok(())
    }
}
