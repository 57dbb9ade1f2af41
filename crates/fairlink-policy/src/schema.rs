//! JSON Schemas, for editors, made from the reader's own lists of keys and choices.
//!
//! They are of draft 7, which editors know best. They check names and types; units, ranges and the tree are the reader's.

use serde_json::{Map, Value, json};

use crate::parse::keys::{self, Key, Shape};

/// The schema of a policy file.
pub fn policy() -> Value {
    file("Fairlink policy", keys::POLICY)
}

/// The schema of a network file.
pub fn network() -> Value {
    file("Fairlink network", keys::NETWORK)
}

fn file(title: &str, keys: &[Key]) -> Value {
    let mut schema = table(keys, |key| value(key.shape));
    schema["$schema"] = "http://json-schema.org/draft-07/schema#".into();
    schema["title"] = title.into();
    schema
}

fn table(keys: &[Key], value_of: fn(&Key) -> Value) -> Value {
    let described = keys.iter().map(|key| {
        let mut schema = value_of(key);
        schema["description"] = key.about.into();
        (key.name.to_owned(), schema)
    });
    let required: Vec<_> = keys.iter().filter(|key| key.is_required).map(|key| key.name).collect();
    json!({
        "type": "object",
        "properties": described.collect::<Map<_, _>>(),
        "required": required,
        "additionalProperties": false,
    })
}

/// The schema of a key's value, or of `{ up, down }` with such a value for each direction.
fn one_or_pair(key: &Key) -> Value {
    let one = value(key.shape);
    if keys::COMMON_KEYS.contains(&key.name) {
        return one;
    }
    let pair = json!({
        "type": "object",
        "properties": { "up": one, "down": one },
        "minProperties": 1,
        "additionalProperties": false,
    });
    json!({ "anyOf": [one, pair] })
}

fn value(shape: Shape) -> Value {
    match shape {
        Shape::Boolean => json!({ "type": "boolean" }),
        Shape::Whole => json!({ "type": "integer" }),
        Shape::Number => json!({ "type": "number" }),
        Shape::Text => json!({ "type": "string" }),
        Shape::Amount => json!({ "type": ["string", "integer"] }),
        Shape::Choice(names) => json!({ "enum": names() }),
        Shape::ChoiceOrAmount(names) => {
            json!({ "anyOf": [{ "enum": names() }, { "type": ["string", "integer"], "pattern": "^-?[0-9]" }] })
        }
        Shape::Table(lists) => table(&lists.concat(), |key| value(key.shape)),
        Shape::Directed(keys) => table(keys, one_or_pair),
        Shape::List(&item) => json!({ "anyOf": [{ "type": "array", "items": value(item) }, value(item)] }),
    }
}
