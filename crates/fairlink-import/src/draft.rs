//! A policy in the making, and how it is written.

use std::fmt::{self, Write};

use super::matching::Match;
use super::text::{rate, string};
use super::{Imported, Note};
use fairlink_policy::{DEFAULT, Policy};
use fairlink_text::decode::MAX_FILE_SIZE;
use fairlink_text::{Diagnostic, Problem, printable};

/// The highest rate in a policy, in bits a second.
pub const HIGHEST_RATE: u64 = 80_000_000_000_000;

/// Keys and their values, which are already TOML.
pub type Settings = Vec<(&'static str, String)>;

/// Rates are in bits a second.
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

#[derive(Default)]
pub struct Draft {
    /// The file that it is made from.
    pub source: String,
    /// Which part of that it is.
    pub subject: String,
    pub rate: u64,
    pub link: Settings,
    pub classes: Vec<Class>,
}

/// `queue = "fq-codel"`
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

    /// The policy that it stands for.
    pub fn policy(&self) -> Result<Policy, Diagnostic> {
        self.read_back(&self.to_string())
    }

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
        // Reading takes the most memory, and can have that of the classes.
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
    settings.iter().try_for_each(|(key, value)| writeln!(f, "{key} = {value}"))
}

/// Says nothing that has no effect: a weight or priority that all siblings share is left out, and a
/// queue that all leaves share is given once.
impl fmt::Display for Draft {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // For the link and then each class: its first child, and in what the others differ from that.
        let mut families = vec![(None::<&Class>, false, false); self.classes.len() + 1];
        let family = |class: &Class| class.parent.map_or(0, |parent| parent + 1);
        for class in &self.classes {
            let (first, weights, priorities) = &mut families[family(class)];
            let first = first.get_or_insert(class);
            *weights |= first.weight != class.weight;
            *priorities |= first.priority != class.priority;
        }
        let leaves = self.classes.iter().zip(&families[1..]).filter(|(_, (child, ..))| child.is_none());
        let mut queues = leaves.map(|(leaf, _)| &leaf.queue);
        let common_queue = queues.next().filter(|&first| queues.all(|queue| queue == first));

        writeln!(f, "[link]\nrate = \"{}\"", rate(self.rate))?;
        [&self.link].into_iter().chain(common_queue).try_for_each(|settings| write_settings(f, settings))?;
        for class in &self.classes {
            f.write_char('\n')?;
            if !class.comment.is_empty() {
                f.write_str(&comment(&class.comment))?;
            }
            let (_, weights, priorities) = families[family(class)];
            let keys = [
                ("name", Some(string(&class.name))),
                ("parent", class.parent.map(|parent| string(&self.classes[parent].name))),
                ("min", class.min.map(|min| string(&rate(min)))),
                ("max", Some(string(&rate(class.max)))),
                ("burst", class.burst.map(|burst| burst.to_string())),
                ("priority", priorities.then(|| class.priority.to_string())),
                ("weight", weights.then(|| class.weight.to_string())),
            ];
            f.write_str("[[class]]\n")?;
            write_settings(f, &keys.into_iter().filter_map(|(key, value)| Some((key, value?))).collect())?;
            if common_queue.is_none() {
                write_settings(f, &class.queue)?;
            }
            match class.matches.as_slice() {
                [] => {}
                [one] => writeln!(f, "match = [{one}]")?,
                many => {
                    f.write_str("match = [\n")?;
                    many.iter().try_for_each(|entry| writeln!(f, "  {entry},"))?;
                    f.write_str("]\n")?;
                }
            }
        }
        Ok(())
    }
}
