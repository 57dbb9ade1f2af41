//! Live changes: keys that an operator gives to a running policy, and that are read in place of the file's.

use std::collections::BTreeMap;

use fairlink_text::{Problem, quoted};
use serde::{Deserialize, Serialize};
use toml::de::DeValue;

use super::keys::{self, Shape};
use super::unknown_key::unknown_key;

/// The value that takes a key away, so that it has its default or is inherited.
pub(super) const NONE: &str = "none";

/// Keys of one table, with their values as they were typed.
pub type Settings = BTreeMap<String, String>;

/// All live changes to one direction. The fields' names are keys of the shaper's state file.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Changes {
    /// Those of `[link]`.
    pub link: Settings,
    /// Those of classes, by name. The changes of a class that the policy lacks are kept, and have no effect.
    pub classes: BTreeMap<String, Settings>,
}

impl Changes {
    /// Adds settings for a class, or with `None` for the link.
    pub fn set(&mut self, class: Option<&str>, settings: Settings) {
        match class {
            Some(name) => self.classes.entry(name.to_owned()).or_default().extend(settings),
            None => self.link.extend(settings),
        }
    }

    /// Takes away the changes that are `unwanted`, given their class and their key.
    pub fn remove(&mut self, unwanted: impl Fn(Option<&str>, &str) -> bool) {
        self.link.retain(|key, _| !unwanted(None, key));
        self.classes.retain(|name, settings| {
            settings.retain(|key, _| !unwanted(Some(name), key));
            !settings.is_empty()
        });
    }

    /// Each change's class, key and value. The link's come first, with no class.
    pub fn iter(&self) -> impl Iterator<Item = (Option<&str>, &str, &str)> {
        let classes = self.classes.iter().map(|(name, settings)| (Some(name.as_str()), settings));
        std::iter::once((None, &self.link)).chain(classes).flat_map(|(class, settings)| {
            settings.iter().map(move |(key, value)| (class, key.as_str(), value.as_str()))
        })
    }
}

/// Checks what can be checked of a setting without a policy: that a class or the link has this key, and that a list
/// or a table is well formed.
///
/// # Errors
/// If it is not so.
pub fn check_setting(is_of_link: bool, key: &str, value: &str) -> Result<(), Problem> {
    let (keys, table) = if is_of_link { (keys::LINK, "the link") } else { (keys::CLASS, "a class") };
    if !keys.iter().any(|known| known.name == key) {
        return Err(unknown_key(key, keys, table));
    }
    if key == "name" {
        return Err(Problem::new(
            "a class cannot be renamed while it runs",
            "rename it in the file, and reload",
        ));
    }
    match DeValue::parse(&toml_value(key, value)) {
        Ok(_) => Ok(()),
        Err(error) => Err(Problem::new(
            format!("`{key}`: {} is not valid TOML: {}", quoted(value), error.message()),
            r#"write it as in a policy, and quote it for the shell: match='[{ dst = "10.0.1.7" }]'"#,
        )),
    }
}

/// Settings as the lines of a TOML table, without those that are [`NONE`].
pub(super) fn as_toml(settings: &Settings) -> String {
    let given = settings.iter().filter(|(_, value)| *value != NONE);
    given.map(|(key, value)| format!("{key} = {}\n", toml_value(key, value))).collect()
}

/// A typed value as TOML. It needs no quotes on a command line, since the reader takes any number as a string too.
fn toml_value(key: &str, value: &str) -> String {
    let mut known = keys::LINK.iter().chain(keys::CLASS);
    let is_flag = known.any(|known| known.name == key && matches!(known.shape, Shape::Boolean));
    if value.starts_with(['[', '{', '"', '\'']) || is_flag && matches!(value, "true" | "false") {
        value.to_owned()
    } else {
        serde_json::Value::from(value).to_string()
    }
}
