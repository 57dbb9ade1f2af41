//! From a file to a checked [`Policy`] or network.

mod changes;
mod choices;
mod class;
mod classes;
mod document;
mod ends;
mod findings;
pub(crate) mod keys;
mod link;
mod list;
mod metadata;
mod network;
mod queues;
mod rates;
mod rules;
mod sections;
mod sources;
mod syntax;
mod table;
mod text;
mod tree;
mod unknown_key;
mod values;

use std::path::Path;
use std::sync::Arc;

use fairlink_text::{Diagnostic, Problem};

pub use self::changes::{Changes, Settings, check_setting};
use self::classes::Classes;
use self::document::Document;
pub use self::link::overhead_named;
pub use self::metadata::{cgroup_named, check_interface_name, interface_named, mark_named};
pub(crate) use self::rates::with_rates;
pub use self::rules::{code_point_named, length_named, protocol_named};
pub use self::sources::congestion_control_named;
use self::table::Table;
pub use self::text::PolicyText;
pub(crate) use self::tree::MAX_WEIGHT_RATIO;
pub use self::values::{LONGEST_NAME, MAX_CLASSES, discipline_named};
use self::values::{too_many, whole_number};
use crate::model::{Policy, Stream};
use crate::network::Network;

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
    /// Reads a policy's text, as [`ConfigFile::parse`] does.
    ///
    /// # Errors
    /// The faults in it, or that it is a network.
    pub fn parse(file: &str, text: &str) -> Result<Self, Diagnostic> {
        ConfigFile::parse(file, text)?.policy()
    }
}

impl ConfigFile {
    /// The policy that it is.
    ///
    /// # Errors
    /// If it is a network.
    pub fn policy(self) -> Result<Policy, Diagnostic> {
        match self {
            Self::Policy(policy) => Ok(*policy),
            Self::Network(network) => {
                let help = "give it to `fairlink bound` or `fairlink sim`";
                Err(Problem::new("this is a network, not one link's policy", help).at(&network.file, None))
            }
        }
    }

    /// Reads a file. Of a policy for both directions, it gives the `wanted` one if the file has that.
    ///
    /// # Errors
    /// The faults in it.
    pub fn load(path: &Path, wanted: Stream) -> Result<Self, Diagnostic> {
        let PolicyText { file, text } = PolicyText::load(path)?;
        parse(&file, &text, wanted, &Changes::default())
    }

    /// Reads a file's text. `file` is its name in diagnostics, and a flow's trace is found from it. Of a policy for
    /// both directions, it gives what goes down.
    ///
    /// # Errors
    /// The faults in it.
    pub fn parse(file: &str, text: &str) -> Result<Self, Diagnostic> {
        parse(file, text, Stream::Down, &Changes::default())
    }
}

fn parse(file: &str, text: &str, wanted: Stream, changes: &Changes) -> Result<ConfigFile, Diagnostic> {
    check_table_counts(file, text)?;
    let document = Document::new(file, text, changes)?;
    let result = read(&document, wanted);
    if let Err(error) = &result {
        document.note::<()>(Err(error.clone()));
        document.check_syntax();
    }
    let warnings = document.finish()?;
    let mut config = result?;
    match &mut config {
        ConfigFile::Policy(policy) => policy.warnings = warnings,
        ConfigFile::Network(network) => network.warnings = warnings,
    }
    Ok(config)
}

/// Reads as far as it can. What it returns is worthless if the document has noted errors.
fn read(document: &Document<'_>, wanted: Stream) -> Result<ConfigFile, Diagnostic> {
    let fragment = document.root();
    let entries = fragment.parse()?;
    let root = Table::root(&fragment, &entries);
    if let Some(version) = root.get("version") {
        version.read(supported_version)?;
    }
    if !root.has("link") && (root.has("hop") || root.has("flow")) {
        return Ok(ConfigFile::Network(Box::new(network::read(document.file, root)?)));
    }

    root.allow(keys::POLICY);
    let Some(link_value) = root.get("link") else {
        let help = r#"begin with the lines [link] and rate = "100Mbit""#;
        return Err(root.missing(Problem::new("there is no [link] table", help)));
    };
    let link_table = link_value.table("[link]", "[link]")?;
    let has_opposite = link::choose_stream(link_table, wanted);
    let policy = link_table.with_changes(None, |link_table| read_policy(root, link_table, has_opposite))?;
    Ok(ConfigFile::Policy(Box::new(policy)))
}

fn read_policy(root: Table<'_>, link_table: Table<'_>, has_opposite: bool) -> Result<Policy, Diagnostic> {
    let link = link::read(link_table, has_opposite);
    let Classes { classes, by_name, rules, labels } = classes::read(root, link_table, &link)?;
    let mut policy = Policy {
        file: root.document().file.to_owned(),
        link,
        classes,
        sources: Vec::new(),
        warnings: Vec::new(),
        by_name,
        labels,
        rules: Arc::new(rules),
    };
    policy.sources = sources::read(root, (&policy).into());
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
