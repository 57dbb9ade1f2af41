//! A record of a listing, as the command that would add it.

use fairlink_text::Problem;

use super::args::Args;
use super::records::Record;
use super::statement::{Object, Statement, Verb};
use super::values::TIME;

/// The words that a listing has and a command has not, each with the number of values that follow it.
#[rustfmt::skip]
const LISTING_ONLY: [(&str, usize); 16] = [
    ("refcnt", 1), ("direct_packets_stat", 1), ("ver", 1), ("leaf", 1), ("level", 1), ("offloaded", 0),
    ("not_in_hw", 0), ("in_hw", 0), ("in_hw_count", 1), ("terminal", 0), ("???", 0), ("key", 2), ("bkt", 1),
    ("rule_hit", 1), ("success", 1), ("\n", 0),
];

/// The words of a command: those before the kind, and the kind's own.
#[derive(Default)]
struct Command {
    head: Vec<String>,
    options: Vec<String>,
}

impl Command {
    /// Copies a word of the listing, and its value, to the head or the options. Drops one that only listings have.
    fn copy_word<'a>(&mut self, word: &str, rest: &mut impl Iterator<Item = &'a str>) {
        match (word, LISTING_ONLY.iter().find(|(name, _)| *name == word)) {
            (_, Some(&(_, values))) => {
                for _ in 0..values {
                    rest.next();
                }
            }
            ("root", _) => self.head.push(word.to_owned()),
            ("dev" | "parent", _) => {
                self.head.extend([word].into_iter().chain(rest.next()).map(String::from))
            }
            _ => self.options.push(word.to_owned()),
        }
    }

    /// Restates a qdisc or a class. The lines after its first are statistics, except that of a size table.
    fn of_qdisc_or_class(words: &[String]) -> Self {
        let mut lines = words.split(|word| word == "\n");
        let mut first = lines.next().unwrap_or_default().iter().skip(1).map(String::as_str);
        let kind = first.next().unwrap_or_default();
        let id = first.next().unwrap_or_default();
        let key = if words[0] == "class" { "classid" } else { "handle" };
        let mut command = Self { head: vec![key.to_owned(), id.to_owned()], options: vec![kind.to_owned()] };
        while let Some(word) = first.next() {
            match command.options.last().map(String::as_str) {
                // A listing has `limit 127p` for 127 packets.
                Some("limit" | "perturb") => command.options.push(word.trim_end_matches('p').to_owned()),
                // CoDel keeps times in units of 1,024 ns, so that 5 ms comes back as 4,999 µs.
                Some("target" | "interval") => {
                    let round =
                        |time: u64| if time % 1000 >= 990 { time.next_multiple_of(1000) } else { time };
                    command
                        .options
                        .push((TIME.parse)(word).map_or(word.to_owned(), |time| round(time).to_string()));
                }
                // From iproute2 6.2 on, `tc -d` has no space in `burst 1600b/1mpu 0b`.
                Some("burst" | "cburst") if word.ends_with("mpu") => {
                    command.options.extend([word.trim_end_matches("mpu"), "mpu"].map(String::from));
                }
                // When the limit is below the burst, TBF's latency is negative.
                Some("lat") if word.starts_with('-') => command.options.push("0".to_owned()),
                _ => command.copy_word(word, &mut first),
            }
        }
        if kind.ends_with("codel") && !command.options.iter().any(|word| word == "ecn") {
            command.options.push("noecn".to_owned());
        }
        for line in lines.filter(|line| {
            line.first().is_some_and(|it| ["linklayer", "overhead", "mpu"].contains(&it.as_str()))
        }) {
            command.head.push("stab".to_owned());
            command.head.extend_from_slice(line);
        }
        command
    }

    fn of_filter(words: &[String]) -> Result<Self, Problem> {
        let mut command = Self::default();
        let mut rest = words.iter().skip(1).map(String::as_str).peekable();
        while let Some(word) = rest.next() {
            let mut value = || rest.next().unwrap_or_default();
            let options = match word {
                "protocol" | "pref" | "chain" | "handle" | "fh" => {
                    command
                        .head
                        .extend([if word == "fh" { "handle" } else { word }, value()].map(String::from));
                    continue;
                }
                "match" => {
                    let Some((bits, mask)) = value().split_once('/') else {
                        return Err(Problem::new(
                            "the matches that `tc -p` prints are not read",
                            "leave out -p",
                        ));
                    };
                    format!("match u32 0x{bits} {mask}")
                }
                "offset" => match rest.next_if(|it| it.contains(">>")).and_then(|it| it.split_once(">>")) {
                    Some((mask, shift)) => format!("offset mask {mask} shift {shift}"),
                    None => word.to_owned(),
                },
                "mark" => "match mark".to_owned(),
                "hash" => "hashkey".to_owned(),
                "ht" => continue,
                // Counters, as in `(rule hit 7 success 2)`.
                _ if word.starts_with('(') => {
                    if !word.ends_with(')') {
                        rest.find(|word| word.ends_with(')'));
                    }
                    continue;
                }
                "flowid" | "*flowid" => {
                    rest.next_if(|id| id.contains(':')).map(|id| format!("flowid {id}")).unwrap_or_default()
                }
                "action" | "police" => {
                    let as_in_command = |word: &str| {
                        word.trim_matches(['(', ')']).replace("Redirect", "redirect").replace("device", "dev")
                    };
                    command.options.extend([word].into_iter().chain(rest.by_ref()).map(as_in_command));
                    continue;
                }
                _ => {
                    command.copy_word(word, &mut rest);
                    continue;
                }
            };
            command.options.extend(options.split_whitespace().map(String::from));
        }
        Ok(command)
    }
}

/// The statement that would add the record. `None` for a class that is neither HTB's nor HFSC's.
///
/// Its device is empty if neither the record nor the command above it names one.
pub fn statement(Record { line, words, query }: &Record) -> Result<Option<Statement>, Problem> {
    let object = &words[0];
    let command =
        if object == "filter" { Command::of_filter(words)? } else { Command::of_qdisc_or_class(words) };
    let device = vec!["dev".to_owned(), query.device.clone().unwrap_or_default()];
    let all = [device, command.head, command.options].concat();
    let mut statement = Statement::parse(*line, object, Verb::Add, Args::new(&all))?;
    if let Some(Statement { parent, object: Object::Filter(command), .. }) = &mut statement {
        // A line with no handle is only the heading of the filters of its preference.
        if command.handle.is_none() {
            command.filter = None;
        }
        // A filter's parent is not printed if the query named it.
        *parent = parent.or(query.parent);
    }
    Ok(statement)
}
