//! A record of a listing, as the command that would add it.

use super::args::{Args, Id, TIME};
use super::printed::{Asked, Record};
use super::statement::{Object, Statement, Verb};
use fairlink_text::Problem;

/// What a listing has and a command has not, with the number of words that follow each.
#[rustfmt::skip]
const STATE: [(&str, usize); 16] = [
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
    /// Files a word that means the same in both, with its value.
    fn carry<'a>(&mut self, word: &str, rest: &mut impl Iterator<Item = &'a str>) {
        match (word, STATE.iter().find(|(name, _)| *name == word)) {
            (_, Some(&(_, values))) => rest.take(values).for_each(drop),
            ("root", _) => self.head.push(word.to_owned()),
            ("dev" | "parent", _) => {
                self.head.extend([word].into_iter().chain(rest.next()).map(String::from))
            }
            _ => self.options.push(word.to_owned()),
        }
    }

    /// A qdisc or a class. Of the lines after the first, only that of the size table is no statistic.
    fn of_queue(words: &[String]) -> Self {
        let mut lines = words.split(|word| word == "\n");
        let mut first = lines.next().unwrap_or_default().iter().skip(1).map(String::as_str);
        let (kind, id) = (first.next().unwrap_or_default(), first.next().unwrap_or_default());
        let key = if words[0] == "class" { "classid" } else { "handle" };
        let mut command = Self { head: vec![key.to_owned(), id.to_owned()], options: vec![kind.to_owned()] };
        while let Some(word) = first.next() {
            match command.options.last().map(String::as_str) {
                Some("limit" | "perturb") => command.options.push(word.trim_end_matches('p').to_owned()),
                // CoDel keeps times in units of 1,024 ns, so that 5 ms comes back as 4,999 µs.
                Some("target" | "interval") => {
                    let round =
                        |time: u64| if time % 1000 >= 990 { time.next_multiple_of(1000) } else { time };
                    command
                        .options
                        .push(TIME.0(word).map_or(word.to_owned(), |time| round(time).to_string()));
                }
                _ => command.carry(word, &mut first),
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
        let (mut command, mut rest) = (Self::default(), words.iter().skip(1).map(String::as_str).peekable());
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
                    _ = word.ends_with(')') || rest.any(|word| word.ends_with(')'));
                    continue;
                }
                "flowid" | "*flowid" => {
                    rest.next_if(|id| id.contains(':')).map(|id| format!("flowid {id}")).unwrap_or_default()
                }
                "action" | "police" => {
                    let said = |word: &str| {
                        word.trim_matches(['(', ')']).replace("Redirect", "redirect").replace("device", "dev")
                    };
                    command.options.extend([word].into_iter().chain(rest.by_ref()).map(said));
                    continue;
                }
                _ => {
                    command.carry(word, &mut rest);
                    continue;
                }
            };
            command.options.extend(options.split_whitespace().map(String::from));
        }
        Ok(command)
    }
}

/// Its device is empty if neither the record nor the command above it names one.
pub fn statement(
    Record { line, words, asked: Asked { device, parent } }: &Record,
) -> Result<Option<Statement>, Problem> {
    let command = if words[0] == "filter" { Command::of_filter(words)? } else { Command::of_queue(words) };
    let all =
        [vec!["dev".to_owned(), device.clone().unwrap_or_default()], command.head, command.options].concat();
    let mut statement = Statement::parse(*line, &words[0], Verb::Add, Args(&all))?;
    if let Some(Statement { object: Object::Filter(placement), .. }) = &mut statement {
        // A line with no handle only heads the filters of its preference.
        placement.filter.take_if(|_| placement.handle.is_none());
    }
    // A filter's parent is not printed if the command named it.
    if let Some(Statement { parent: own @ None, object: Object::Filter(placement), .. }) = &mut statement {
        let redirects = placement.filter.as_ref().is_some_and(|filter| filter.redirect().is_some());
        *own = parent.or(redirects.then_some(Id::INGRESS));
    }
    Ok(statement)
}
