//! What `tc -j` prints, as the words of the text form.

use fairlink_text::Diagnostic;

use crate::input::Input;
use crate::json::Json;

/// The input with its JSON mended, if it needs that. Lines keep their numbers.
///
/// iproute2 6.1 prints the options of HFSC and of `fw` as bare text, as in `"options":{default 20 }`.
pub fn repair(input: &Input) -> Result<Option<Input>, Diagnostic> {
    let mut pieces = input.text.split("\"options\":");
    let mut text = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        text += "\"options\":";
        let is_bare = |inside: &str| {
            inside.starts_with(|it: char| it.is_ascii_lowercase())
                && inside.chars().all(|it| it.is_ascii_alphanumeric() || " :/".contains(it))
        };
        match piece.trim_start_matches(' ').strip_prefix('{').and_then(|rest| rest.split_once('}')) {
            Some((inside, rest)) if is_bare(inside) => text += &format!("{{\"bare\":\"{inside}\"}}{rest}"),
            _ => text += piece,
        }
    }
    (text != input.text).then(|| Input::decode(input.name.clone(), text.as_bytes())).transpose()
}

type Members<'a> = [(String, Json<'a>)];

fn member(members: &Members<'_>, key: &str) -> Option<String> {
    members.iter().find(|(name, _)| name == key).map(|(_, value)| value.text())
}

/// The words that tc would have printed without `-j`.
pub fn flatten(item: Json<'_>) -> Vec<String> {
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
        "rate", "ceil", "burst", "cburst", "overhead", "linklayer", "mpu_rate", "sc", "rt", "ls", "ul",
    ];
    let wanted =
        members.iter().filter(|(key, _)| settings.contains(&key.as_str()) && !first.contains(&key.as_str()));
    for (key, value) in wanted {
        add_words(key, *value, 0, &mut words);
    }
    words
}

/// The text form of one of a filter's actions.
fn action_text(action: Json<'_>) -> String {
    let members = action.members().unwrap_or_default();
    let field = |key| member(&members, key).unwrap_or_default();
    let kind = field("kind");
    let mut verdict = String::new();
    if kind == "gact"
        && let Some((_, control)) = members.iter().find(|(key, _)| key == "control_action")
    {
        verdict = member(&control.members().unwrap_or_default(), "type").unwrap_or_default();
    }
    let device = field("to_dev");
    let dev = if device.is_empty() { "" } else { "dev" };
    format!("action {kind} {verdict} {} {dev} {device} ", field("mirred_action"))
}

/// Adds the text form of one member of a JSON object.
fn add_words(key: &str, value: Json<'_>, depth: usize, words: &mut Vec<String>) {
    let inner = if depth < 3 { value.members() } else { None };
    let field = |key| inner.as_ref().and_then(|members| member(members, key)).unwrap_or_default();
    let text = match key {
        "options" | "keys" | "stab" if inner.is_some() => {
            // The text form has the size table on a line of its own.
            if key == "stab" {
                words.push("\n".to_owned());
            }
            for (key, value) in inner.iter().flatten() {
                add_words(key, *value, depth + 1, words);
            }
            return;
        }
        "match" => {
            format!("match {}/{} at {}{}", field("value"), field("mask"), field("offmask"), field("off"))
        }
        "actions" => value.items().unwrap_or_default().into_iter().map(action_text).collect(),
        "src_port" | "dst_port" if inner.is_some() => format!("{key} {}-{}", field("start"), field("end")),
        "bandwidth" if value.text() == "unlimited" => value.text(),
        "rate" | "ceil" | "peakrate" | "bandwidth" => format!("{key} {}bps", value.text()),
        "sc" | "rt" | "ls" | "ul" => {
            format!("{key} m1 {}bps d {} m2 {}bps", field("m1"), field("d"), field("m2"))
        }
        "kind" | "bare" | "diffserv" | "flowmode" | "atm" | "autorate" | "fwmark_mask" => value.text(),
        "ack-filter" if value.text() == "disabled" => return,
        "ack-filter" => key.to_owned(),
        "split_gso" if value.source == "true" => return,
        "split_gso" => "no-split-gso".to_owned(),
        "priomap" => {
            let bands: Vec<String> = value.items().unwrap_or_default().into_iter().map(Json::text).collect();
            format!("priomap {}", bands.join(" "))
        }
        "fw" => format!("handle {}/{}", field("mark"), field("mask")),
        "fwmark_value" => format!("mark {}", value.text()),
        "fwmark_success" => return,
        "offset_mask" => format!("offset mask {}", value.text()),
        "offset_shift" => format!("shift {}", value.text()),
        "offset_off" => format!("at {}", value.text()),
        "mpu_rate" => format!("mpu {}", value.text()),
        "ht_divisor" => format!("ht divisor {}", value.text()),
        "key_ht" => format!("key ht {}", value.text()),
        "hash_mask" => format!("hash mask {}", value.text()),
        "hash_off" => format!("at {}", value.text()),
        _ if value.source == "false" => return,
        _ if value.source == "true" => key.to_owned(),
        _ => format!("{key} {}", value.text()),
    };
    words.extend(text.replace('\0', " ").split_whitespace().map(String::from));
}
