//! What `tc … show` prints, as text or JSON, cut into one record for each qdisc, class and filter.

use super::args::{ID, Id};
use super::statement::Request;
use crate::Input;
use crate::json::Json;
use crate::notes::Notes;
use fairlink_text::{Diagnostic, Problem};

/// The words of the text form, statistics and all, beginning with `qdisc`, `class` or `filter`.
pub struct Record {
    pub line: u64,
    pub words: Vec<String>,
    pub asked: Asked,
}

/// What the command that printed it named, if that was pasted along.
#[derive(Clone, Default)]
pub struct Asked {
    pub device: Option<String>,
    pub parent: Option<Id>,
}

fn begins_json(text: &str) -> bool {
    let inside = text.strip_prefix('[').map(str::trim_start);
    let key = inside.and_then(|inside| inside.strip_prefix('{')).map(str::trim_start);
    key.is_some_and(|key| key.starts_with('"')) || text.starts_with("[]") || text.starts_with("[ ]")
}

fn begins_record(line: &str) -> bool {
    let mut words = line.split_whitespace();
    match (words.next(), words.next(), words.next()) {
        (Some("qdisc" | "class"), _, Some(id)) => id.contains(':'),
        (Some("filter"), Some(next), _) => ["parent", "protocol", "dev"].contains(&next),
        _ => false,
    }
}

/// Whether the text is a listing, and not a script.
pub fn is_listing(text: &str) -> bool {
    let mut rests = text
        .split_inclusive('\n')
        .scan(text, |rest, line| Some((line, std::mem::replace(rest, &rest[line.len()..]))));
    rests.any(|(line, rest)| {
        begins_record(line) || line.starts_with('[') && begins_json(rest) || line.starts_with("+---(")
    })
}

/// What a line like `$ tc class show dev eth0` asks for.
fn asked(line: &str) -> Option<Asked> {
    let after = line.split_whitespace().skip_while(|word| word.rsplit(['/', '#', '$']).next() != Some("tc"));
    let words: Vec<String> = after.map(String::from).collect();
    let Request::Show(args) = Request::of(words.get(1..)?).ok()? else { return None };
    let value = |key: &str| args.0.iter().skip_while(|word| *word != key).nth(1);
    let ingress = args.0.iter().any(|word| word == "ingress" || word == "egress").then_some(Id::INGRESS);
    Some(Asked { device: value("dev").cloned(), parent: ingress.or(value("parent").and_then(|id| ID.0(id))) })
}

pub fn records(input: &Input, notes: &mut Notes) -> Result<Vec<Record>, Diagnostic> {
    let (mut records, mut context, mut at) = (Vec::<Record>::new(), Asked::default(), 0);
    // The indent of the record that the next line may belong to.
    let mut open = None;
    while let Some(text) = input.text[at..].split_inclusive('\n').next() {
        let (line, indent) = (input.line_at(at), text.len() - text.trim_start().len());
        let words = || text.split_whitespace().map(String::from);
        if text[indent..].starts_with('[') && begins_json(&input.text[at + indent..]) {
            let mut rest = &input.text[at + indent..];
            while begins_json(rest) {
                let help = "some versions of tc print broken JSON; leave out -j";
                let (list, end) = Json::read(input, input.text.len() - rest.len(), help)?;
                let items = list.items().unwrap_or_default().into_iter();
                records.extend(items.map(|item| Record {
                    line: input.line_of(item.0),
                    words: flatten(item),
                    asked: context.clone(),
                }));
                rest = input.text[end..].trim_start();
            }
            (at, open) = (input.text.len() - rest.len(), None);
            continue;
        }
        at += text.len();
        if begins_record(text) {
            records.push(Record { line, words: words().collect(), asked: context.clone() });
            open = Some(indent);
        } else if let Some(new) = asked(text) {
            (context, open) = (new, None);
        } else if text.starts_with("+---(") {
            return Err(Problem::new("the graph that `tc -g` prints is not read", "leave out -g")
                .at(&input.name, line));
        } else if let Some(record) = records
            .last_mut()
            .filter(|_| open.is_some_and(|open| indent > open || text.starts_with("action")))
        {
            record.words.push("\n".to_owned());
            record.words.extend(words());
        } else if !text.trim().is_empty() && !text.trim().starts_with('#') {
            let help = "give a script or a listing, but not both in one file";
            notes.add(line, Problem::new("this line is no part of a listing, and is left out", help));
        }
    }
    Ok(records)
}

type Members<'a> = [(String, Json<'a>)];

fn member(members: &Members<'_>, key: &str) -> Option<String> {
    members.iter().find(|(name, _)| name == key).map(|(_, value)| value.text())
}

/// The words that tc would have printed without `-j`.
fn flatten(item: Json<'_>) -> Vec<String> {
    let members = item.members().unwrap_or_default();
    let (object, first): (_, &[&str]) = match (member(&members, "class"), member(&members, "pref")) {
        (Some(_), _) => ("class", &["class", "handle"]),
        (_, Some(_)) => ("filter", &[]),
        _ => ("qdisc", &["kind", "handle"]),
    };
    let mut words = vec![object.to_owned()];
    words.extend(first.iter().filter_map(|key| member(&members, key)));
    #[rustfmt::skip]
    let settings = [
        "dev", "parent", "root", "protocol", "pref", "chain", "kind", "options", "stab", "prio", "quantum",
        "rate", "ceil", "burst", "cburst", "overhead", "linklayer", "mpu_rate",
    ];
    let wanted =
        members.iter().filter(|(key, _)| settings.contains(&key.as_str()) && !first.contains(&key.as_str()));
    wanted.for_each(|(key, value)| add_words(key, *value, 0, &mut words));
    words
}

fn add_words(key: &str, value: Json<'_>, depth: usize, words: &mut Vec<String>) {
    let inner = if depth < 3 { value.members() } else { None };
    let field = |key| inner.as_ref().and_then(|members| member(members, key)).unwrap_or_default();
    let text = match key {
        "options" | "keys" | "stab" if inner.is_some() => {
            words.extend((key == "stab").then(|| "\n".to_owned()));
            return inner.iter().flatten().for_each(|(key, value)| add_words(key, *value, depth + 1, words));
        }
        "match" => {
            format!("match {}/{} at {}{}", field("value"), field("mask"), field("offmask"), field("off"))
        }
        "actions" => {
            let action = |item: Json<'_>| {
                let members = item.members().unwrap_or_default();
                let [kind, how, to] =
                    ["kind", "mirred_action", "to_dev"].map(|key| member(&members, key).unwrap_or_default());
                let verdict =
                    members.iter().find(|(key, _)| key == "control_action").and_then(|(_, it)| it.members());
                let verdict =
                    verdict.filter(|_| kind == "gact").and_then(|it| member(&it, "type")).unwrap_or_default();
                format!("action {kind} {verdict} {how} {} {to} ", if to.is_empty() { "" } else { "dev" })
            };
            value.items().unwrap_or_default().into_iter().map(action).collect()
        }
        "src_port" | "dst_port" if inner.is_some() => format!("{key} {}-{}", field("start"), field("end")),
        "rate" | "ceil" => format!("{key} {}bps", value.text()),
        "kind" => value.text(),
        "mpu_rate" => format!("mpu {}", value.text()),
        "ht_divisor" => format!("ht divisor {}", value.text()),
        "key_ht" => format!("key ht {}", value.text()),
        "hash_mask" => format!("hash mask {}", value.text()),
        "hash_off" => format!("at {}", value.text()),
        _ if value.0 == "false" => return,
        _ if value.0 == "true" => key.to_owned(),
        _ => format!("{key} {}", value.text()),
    };
    words.extend(text.replace('\0', " ").split_whitespace().map(String::from));
}
