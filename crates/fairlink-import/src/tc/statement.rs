//! A `tc` command that changes something.

use fairlink_text::Problem;

use super::args::{Args, Syntax, keyword, unknown};
use super::class::Class;
use super::filter::Protocol;
use super::filter_command::FilterCommand;
use super::framing::Framing;
use super::qdisc::Qdisc;
use super::values::{HEX, ID, Id, NUMBER};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verb {
    Add,
    Change,
    Replace,
    Delete,
}

pub enum Object {
    Qdisc(Qdisc),
    /// A class has no settings if it is to be deleted.
    Class(Id, Option<Class>),
    Filter(FilterCommand),
}

pub struct Statement {
    pub line: u64,
    pub verb: Verb,
    pub device: String,
    pub parent: Option<Id>,
    pub object: Object,
}

/// What the first words of a command ask for.
pub enum Request<'a> {
    /// The `object` is `qdisc`, `class` or `filter`, and the `args` are the words after the verb.
    Change {
        object: &'static str,
        verb: Verb,
        args: Args<'a>,
    },
    Show(Args<'a>),
    /// Something else that tc has, such as `actions`.
    Other,
}

impl<'a> Request<'a> {
    /// Reads the words after `tc`, up to the verb.
    pub fn of(words: &'a [String]) -> Result<Self, Problem> {
        const OBJECTS: &[&str] = &["qdisc", "class", "filter", "chain", "actions", "monitor", "exec", "help"];
        const VERBS: &[&str] =
            &["add", "change", "replace", "delete", "list", "show", "lst", "get", "link", "help"];
        let mut args = Args::new(words);
        while let Some(flag) = args.peek().filter(|word| word.starts_with('-')) {
            args.next();
            let has_value = keyword(flag, &["-netns", "--netns", "=-cf", "=-conf"]).is_some();
            if has_value {
                args.next();
            }
        }
        let Some(word) = args.next() else { return Ok(Self::Show(args)) };
        let object = keyword(word, OBJECTS).ok_or_else(|| unknown("tc object", word, OBJECTS))?;
        if !["qdisc", "class", "filter"].contains(&object) {
            return Ok(Self::Other);
        }
        let word = args.next().unwrap_or("show");
        let verb = match keyword(word, VERBS).ok_or_else(|| unknown("tc command", word, VERBS))? {
            "add" => Verb::Add,
            "change" => Verb::Change,
            "replace" => Verb::Replace,
            "delete" => Verb::Delete,
            _ => return Ok(Self::Show(args)),
        };
        Ok(Self::Change { object, verb, args })
    }
}

/// A qdisc's handle: `1:` or `1`. What follows the colon has no effect.
const HANDLE: Syntax<u16> = Syntax {
    parse: |text| {
        if text == "none" { Some(0) } else { (HEX.parse)(text.split(':').next()?)?.try_into().ok() }
    },
    help: "write it like 1:, with up to four hexadecimal digits",
};

/// The note for a class that [`Statement::parse`] does not read.
pub fn foreign_class() -> Problem {
    Problem::new("a class of another qdisc than HTB or HFSC is left out", "write it as a [[class]] by hand")
}

impl Statement {
    /// Parses the words after the verb. `None` for a class that is neither HTB's nor HFSC's.
    pub fn parse(line: u64, object: &str, verb: Verb, mut args: Args<'_>) -> Result<Option<Self>, Problem> {
        let keywords: &[&str] = match object {
            "qdisc" => &["=dev", "=root", "=parent", "=handle", "=ingress", "=clsact", "estimator", "stab"],
            "class" => &["=dev", "=root", "=parent", "=classid", "estimator"],
            _ => &[
                "=dev",
                "block",
                "=root",
                "=parent",
                "=handle",
                "=ingress",
                "=egress",
                "preference",
                "priority",
                "protocol",
                "chain",
                "estimator",
            ],
        };
        let mut device = None;
        let mut parent = None;
        let mut id = None;
        let mut handle = 0;
        let mut stab = None;
        let mut command = FilterCommand::default();
        while let Some(key) = args.keyword(keywords) {
            match key {
                "dev" => device = Some(args.text(key)?.to_owned()),
                "block" => device = Some(format!("block {}", args.text(key)?)),
                "root" => parent = Some(Id::ROOT),
                "ingress" | "clsact" => parent = Some(Id::INGRESS),
                "egress" => parent = Some(Id::EGRESS),
                "parent" => parent = Some(args.read(key, ID)?),
                "classid" => id = Some(args.read(key, ID)?),
                "handle" if object == "qdisc" => handle = args.read(key, HANDLE)?,
                "handle" => command.handle = Some(args.text(key)?.to_owned()),
                "preference" | "priority" => {
                    command.preference = Some(args.read(key, NUMBER)?).filter(|&it| it > 0)
                }
                "protocol" => command.protocol = Some(Protocol::named(args.text(key)?)),
                "chain" => command.chain = args.read(key, NUMBER)?,
                "stab" => stab = Some(Framing::parse_stab(&mut args)?),
                // `estimator` has two values, and shapes nothing.
                _ => {
                    args.nth(1);
                }
            }
        }

        let missing = |what: &str, example: &str| {
            Problem::new(
                format!("the command names no {what}"),
                format!("add `{example}` before the {object}'s kind"),
            )
        };
        let kind = args.next().unwrap_or_default();
        let device = device.ok_or_else(|| missing("device", "dev eth0"))?;
        let object = match (object, kind) {
            ("qdisc", _) if parent.is_none() && verb == Verb::Add => return Err(missing("parent", "root")),
            ("qdisc", _) if verb == Verb::Delete => {
                Object::Qdisc(Qdisc::parse(line, handle, None, "", args)?)
            }
            ("qdisc", _) => Object::Qdisc(Qdisc::parse(line, handle, stab, kind, args)?),
            ("class", _) if verb != Verb::Delete && !["htb", "hfsc", ""].contains(&kind) => return Ok(None),
            ("class", _) => Object::Class(
                id.ok_or_else(|| missing("class", "classid 1:10"))?,
                (verb != Verb::Delete).then(|| Class::parse(line, kind, args)).transpose()?,
            ),
            _ => Object::Filter(command.with_filter(line, kind, args)?),
        };
        Ok(Some(Self { line, verb, device, parent, object }))
    }
}
