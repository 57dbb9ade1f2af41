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
    let mut schema = table(keys);
    schema["$schema"] = "http://json-schema.org/draft-07/schema#".into();
    schema["title"] = title.into();
    schema
}

fn table(keys: &[Key]) -> Value {
    let described = keys.iter().map(|key| {
        let mut schema = value(key.shape);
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
        Shape::Table(lists) => table(&lists.concat()),
        Shape::List(&item) => json!({ "anyOf": [{ "type": "array", "items": value(item) }, value(item)] }),
    }
}
