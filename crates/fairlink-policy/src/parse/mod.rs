//! From a file to a checked [`Policy`] or network.

mod choices;
mod class;
mod classes;
mod document;
pub(crate) mod keys;
mod link;
mod metadata;
mod network;
mod queues;
mod rules;
mod sections;
mod sources;
mod syntax;
mod table;
mod tree;
mod values;

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use self::classes::Classes;
use self::document::Document;
pub use self::metadata::{cgroup_named, check_interface_name, interface_named, mark_named};
pub use self::rules::{code_point_named, length_named, protocol_named};
use self::table::Table;
pub use self::values::{LONGEST_NAME, MAX_CLASSES, discipline_named};
use self::values::{too_many, whole_number};
use crate::model::Policy;
use crate::network::Network;
use fairlink_text::decode::{self, Accept, LoadError};
use fairlink_text::{Diagnostic, Problem};

/// The version of the format that this release reads. A file that names none is of version 1.
const VERSION: i64 = 1;

/// What a file turned out to describe.
pub enum ConfigFile {
    /// One link and its classes.
    Policy(Box<Policy>),
    /// Hops, and the flows that cross them.
    Network(Box<Network>),
}

impl Policy {
    /// Reads a file, as [`ConfigFile::load`] does.
    ///
    /// # Errors
    /// The first fault in it, or that it is a network.
    pub fn load(path: &Path) -> Result<Self, Diagnostic> {
        ConfigFile::load(path)?.policy()
    }

    /// Reads a policy's text. `file` is its name in diagnostics.
    ///
    /// # Errors
    /// The first fault in it, or that it is a network.
    pub fn parse(file: &str, text: &str) -> Result<Self, Diagnostic> {
        ConfigFile::parse(file, text)?.policy()
    }
}

impl ConfigFile {
    fn policy(self) -> Result<Policy, Diagnostic> {
        match self {
            Self::Policy(policy) => Ok(*policy),
            Self::Network(network) => {
                let help = "give it to `fairlink bound` or `fairlink sim`";
                Err(Problem::new("this is a network, not one link's policy", help).at(&network.file, None))
            }
        }
    }

    /// Reads a file in UTF-8, or in UTF-16 with a byte-order mark.
    ///
    /// # Errors
    /// The first fault in it.
    pub fn load(path: &Path) -> Result<Self, Diagnostic> {
        let name = path.display().to_string();
        let file = File::open(path).map_err(|error| Problem::unreadable(&error).at(&name, None))?;
        let decoded = decode::load(file, Accept::Utf8).map_err(|error| match error {
            LoadError::NotUtf8 { line } => {
                error.problem("save the policy as UTF-8; a capture goes after --trace").at(&name, line)
            }
            _ => error.problem("check that this is the policy; a capture goes after --trace").at(&name, None),
        })?;
        Self::parse(&name, &decoded.text)
    }

    /// Reads a file's text. `file` is its name in diagnostics, and a flow's trace is found from it.
    ///
    /// # Errors
    /// The first fault in it.
    pub fn parse(file: &str, text: &str) -> Result<Self, Diagnostic> {
        check_table_counts(file, text)?;
        let document = Document::new(file, text)?;
        Self::read(&document).or_else(|error| {
            // Tables are parsed as they are read, but an error of syntax anywhere is the one to report.
            document.check_syntax()?;
            Err(error)
        })
    }

    fn read(document: &Document<'_>) -> Result<Self, Diagnostic> {
        let fragment = document.root();
        let entries = fragment.parse()?;
        let root = Table::root(&fragment, &entries);
        root.optional("version", supported_version)?;
        if !root.has("link") && (root.has("hop") || root.has("flow")) {
            let mut network = network::read(document.file, root)?;
            network.warnings = document.take_warnings();
            return Ok(Self::Network(Box::new(network)));
        }
        let mut policy = read_policy(document.file, root)?;
        policy.warnings = document.take_warnings();
        Ok(Self::Policy(Box::new(policy)))
    }
}

fn read_policy(file: &str, root: Table<'_>) -> Result<Policy, Diagnostic> {
    root.allow(keys::POLICY)?;
    let Some(link_value) = root.get("link") else {
        let help = r#"begin with the lines [link] and rate = "100Mbit""#;
        return Err(root.error(Problem::new("there is no [link] table", help)));
    };
    let link_table = link_value.table("[link]", "[link]")?;
    let link = link::read(link_table)?;
    let Classes { classes, by_name, rules } = classes::read(root, link_table, &link)?;
    let mut policy = Policy {
        file: file.to_owned(),
        link,
        classes,
        sources: Vec::new(),
        warnings: Vec::new(),
        by_name,
        rules: Arc::new(rules),
    };
    policy.sources = sources::read(root, (&policy).into())?;
    Ok(policy)
}

fn supported_version(text: &str) -> Result<(), Problem> {
    let version = whole_number(1, i64::MAX)(text)?;
    if version > VERSION {
        return Err(Problem::new(
            format!("this release reads format {VERSION}, not {version}"),
            "upgrade fairlink",
        ));
    }
    Ok(())
}

/// Refuses a file with too many classes, hops or flows by counting their headers, which is far quicker
/// than reading a million tables first. The readers check the limit too, for tables in other forms.
fn check_table_counts(file: &str, text: &str) -> Result<(), Diagnostic> {
    const KEYS: [&str; 3] = ["class", "hop", "flow"];
    let mut counts = [0; KEYS.len()];
    for (number, line) in (1..).zip(text.lines()) {
        let Some(header) = line.trim_start().strip_prefix("[[") else { continue };
        let Some((name, _)) = header.split_once(']') else { continue };
        let Some(list) = KEYS.iter().position(|&key| key == name) else { continue };
        counts[list] += 1;
        if counts[list] > MAX_CLASSES {
            return Err(too_many(name).at(file, number));
        }
    }
    Ok(())
}
