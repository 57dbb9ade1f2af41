//! From a file to a checked [`Policy`] or network.

mod choices;
mod classes;
mod document;
pub(crate) mod keys;
mod link;
mod network;
mod queues;
mod rules;
mod sources;
mod syntax;
mod tree;

pub use self::classes::LONGEST_NAME;

use std::fs::File;
use std::path::Path;

use fairlink::{Buffer, Discipline};

use self::document::{Document, Table, one_of, whole_number};
pub use self::rules::{code_point_named, protocol_named};
use crate::model::Policy;
use crate::network::Network;
use fairlink_text::decode::{self, Accept, LoadError};
use fairlink_text::{Diagnostic, Problem, units};

/// The most classes in a policy.
pub const MAX_CLASSES: usize = 1_000_000;

/// The largest packet that a policy may name, and its largest overhead.
const MAX_PACKET: u64 = 16 << 20;

/// The version of the format that this release reads. A file that names none is of version 1.
const VERSION: i64 = 1;

/// The discipline with this name.
///
/// # Errors
/// If there is none.
pub fn discipline_named(name: &str) -> Result<Discipline, Problem> {
    let choices: Vec<_> = Discipline::ALL.iter().map(|&discipline| (discipline.name(), discipline)).collect();
    one_of("discipline", &choices, name).map_err(|problem| {
        let names: Vec<_> = choices.iter().map(|&(name, _)| name).collect();
        Problem::new(problem.message, format!("use one of {}", names.join(", ")))
    })
}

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
        // Counting lines is far quicker than parsing them.
        let mut counts = [("class", 0), ("hop", 0), ("flow", 0)];
        for (line, text) in (1..).zip(text.lines()) {
            let header = text.trim_start().strip_prefix("[[").and_then(|rest| rest.split_once(']'));
            let Some((key, count)) = header.and_then(|(name, _)| counts.iter_mut().find(|it| it.0 == name))
            else {
                continue;
            };
            *count += 1;
            if *count > MAX_CLASSES {
                let problem = if *key == "class" { classes::too_many() } else { network::too_many(key) };
                return Err(problem.at(file, line));
            }
        }

        let document = Document::new(file, text);
        let root = document.parse()?;
        let root = document.root(root.get_ref());
        root.optional("version", |text| match whole_number(1, i64::MAX)(text)? {
            ..=VERSION => Ok(()),
            later => Err(Problem::new(
                format!("this release reads format {VERSION}, not {later}"),
                "upgrade fairlink",
            )),
        })?;
        if root.get("link").is_none() && root.get("hop").or(root.get("flow")).is_some() {
            let mut network = network::read(file, root)?;
            network.warnings = document.take_warnings();
            return Ok(Self::Network(Box::new(network)));
        }
        root.allow(keys::POLICY)?;

        let no_link = || {
            root.error(Problem::new(
                "there is no [link] table",
                r#"begin with the lines [link] and rate = "100Mbit""#,
            ))
        };
        let link_table = root.get("link").ok_or_else(no_link)?.table("[link]", "[link]")?;
        let link = link::read(link_table)?;
        let (classes, by_name) = classes::read(root, link_table, &link)?;
        let mut policy = Policy {
            file: file.to_owned(),
            link,
            classes,
            sources: Vec::new(),
            warnings: Vec::new(),
            by_name,
        };
        policy.sources = sources::read(root, (&policy).into())?;
        policy.warnings = document.take_warnings();
        Ok(Self::Policy(Box::new(policy)))
    }
}

fn read_buffer(table: Table<'_>, key: &'static str, max_packet: u32) -> Result<Option<Buffer>, Diagnostic> {
    let Some(value) = table.get(key) else { return Ok(None) };
    let buffer = value.read(units::buffer)?;
    if matches!(buffer, Buffer::Size(bytes) if bytes < max_packet.into()) {
        value.warn(|| {
            Problem::new(
                "the largest packets never fit, and are all lost",
                format!("give at least {max_packet} bytes"),
            )
        });
    }
    Ok(Some(buffer))
}

/// A bucket's `burst`, which must have room for the `largest` packet.
fn bucket_depth(text: &str, largest: u32) -> Result<u64, Problem> {
    match units::size(text)? {
        burst if burst >= largest.into() => Ok(burst),
        _ => {
            Err(Problem::new("the largest packet would never pass", format!("give at least {largest} bytes")))
        }
    }
}

fn packet_size(text: &str, least: u64) -> Result<u32, Problem> {
    match units::size(text)? {
        size if (least..=MAX_PACKET).contains(&size) => Ok(size as u32),
        size => Err(Problem::new(
            format!("{size} bytes is out of range"),
            format!("give from {least} to {MAX_PACKET}"),
        )),
    }
}
