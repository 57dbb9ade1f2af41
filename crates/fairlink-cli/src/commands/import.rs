//! `fairlink import`: turns a set-up of tc, or the files of LibreQoS, into a policy.

use std::collections::HashMap;
use std::path::PathBuf;
use std::process::ExitCode;

use fairlink_import::{Direction, Imported, Input, Invocation, LibreqosOptions, Note, TcOptions};
use fairlink_text::{Diagnostic, Problem, quoted, units};
use serde::Serialize;

use crate::{flags, output};

#[derive(clap::Subcommand)]
pub enum Arguments {
    /// From tc: what the kernel runs now, a script, which is read and never run, or what `tc … show` prints
    Tc(TcArguments),
    /// From the files of LibreQoS
    Libreqos {
        /// ShapedDevices.csv; - is standard input
        csv: PathBuf,

        /// network.json; without it the circuits are directly under the link
        #[arg(value_name = "JSON")]
        network: Option<PathBuf>,

        /// Whether to shape what goes to the subscribers, what comes from them, or both in one policy
        #[arg(long, default_value = "download", value_parser = ["download", "upload", "both"])]
        direction: String,

        /// The link's rate, such as 10Gbit [default: the sum of the caps directly under it]
        #[arg(long)]
        rate: Option<String>,

        /// The link's rate for the upload, if that is not --rate
        #[arg(long, value_name = "RATE")]
        upload_rate: Option<String>,

        /// Name each circuit's class by its name, or by its id, which keeps its counts when it is renamed
        #[arg(long, value_name = "COLUMN", default_value = "name", value_parser = ["name", "id"])]
        name_by: String,

        /// Cap all that matches no circuit at this rate [default: no cap]
        #[arg(long, value_name = "RATE")]
        unmatched_max: Option<String>,
    },
}

#[derive(clap::Args)]
pub struct TcArguments {
    /// The script, batch file or listing; - is standard input
    #[arg(required_unless_present = "running")]
    file: Option<PathBuf>,

    /// Read the kernel's present state, through the installed tc
    #[arg(long, conflicts_with_all = ["file", "set", "arguments"])]
    running: bool,

    /// The device to import, if several are shaped
    #[arg(long, value_name = "IFACE")]
    dev: Option<String>,

    /// Whether to import what shapes the packets that leave, or what polices or shapes those that arrive
    #[arg(long, default_value = "egress", value_parser = ["egress", "ingress"])]
    direction: String,

    /// The line's rate, such as 100Mbit [default: what the qdiscs allow]
    #[arg(long)]
    rate: Option<String>,

    /// Give a variable of the script a value, which wins over the script's own
    #[arg(long, value_name = "NAME=VALUE")]
    set: Vec<String>,

    /// The script's arguments
    #[arg(last = true, value_name = "ARGS")]
    arguments: Vec<String>,
}

impl TcArguments {
    fn import(&self) -> Result<Imported, Diagnostic> {
        let mut variables = Vec::new();
        for text in &self.set {
            let Some((name, value)) = text.split_once('=') else {
                let problem =
                    Problem::new(format!("{} has no `=`", quoted(text)), "write it like RATE=20mbit");
                return Err(problem.at("--set", None));
            };
            variables.push((name.to_owned(), value.to_owned()));
        }
        let options = TcOptions {
            device: self.dev.clone(),
            ingress: self.direction == "ingress",
            rate: flags::parse_optional("--rate", self.rate.as_deref(), units::rate)?,
            invocation: Invocation { variables, arguments: self.arguments.clone() },
        };
        match &self.file {
            Some(file) => fairlink_import::tc(&Input::load(file)?, &options),
            None => fairlink_import::tc_running(&options),
        }
    }
}

#[derive(Serialize)]
struct Report<'a> {
    policy: &'a str,
    warnings: Vec<Warning<'a>>,
}

#[derive(Serialize)]
struct Warning<'a> {
    file: &'a str,
    lines: &'a [u64],
    cause: &'a str,
    help: &'a str,
}

/// A warning for each note. Where more than a few have one cure, only the first is given, with a count.
fn folded(notes: &[Note]) -> Vec<Diagnostic> {
    const FEW: usize = 5;
    let mut of_kind: HashMap<&str, Vec<usize>> = HashMap::new();
    for (index, note) in notes.iter().enumerate() {
        of_kind.entry(&note.problem.help).or_default().push(index);
    }
    let mut warnings = Vec::new();
    for (index, note) in notes.iter().enumerate() {
        let alike = &of_kind[note.problem.help.as_str()];
        if alike.len() <= FEW {
            warnings.push(note.warning());
        } else if alike[0] == index {
            let mut warning = note.warning();
            warning.problem.message +=
                &format!(" (and {} more like it, which the policy lists)", alike.len() - 1);
            warnings.push(warning);
        }
    }
    warnings
}

pub fn run(arguments: &Arguments, json: bool) -> Result<ExitCode, Diagnostic> {
    let Imported { policy, notes } = match arguments {
        Arguments::Tc(arguments) => arguments.import()?,
        Arguments::Libreqos { csv, network, direction, rate, upload_rate, name_by, unmatched_max } => {
            let options = LibreqosOptions {
                direction: match direction.as_str() {
                    "download" => Some(Direction::Download),
                    "upload" => Some(Direction::Upload),
                    _ => None,
                },
                rate: flags::parse_optional("--rate", rate.as_deref(), units::rate)?,
                upload_rate: flags::parse_optional("--upload-rate", upload_rate.as_deref(), units::rate)?,
                names_by_id: name_by == "id",
                unmatched_max: flags::parse_optional(
                    "--unmatched-max",
                    unmatched_max.as_deref(),
                    units::rate,
                )?,
            };
            let devices = Input::load(csv)?;
            let network = network.as_deref().map(Input::load).transpose()?;
            fairlink_import::libreqos(&devices, network.as_ref(), options)?
        }
    };
    output::warn(&folded(&notes));
    if json {
        let warnings = notes.iter().map(|note| Warning {
            file: &note.file,
            lines: &note.lines,
            cause: &note.problem.message,
            help: &note.problem.help,
        });
        output::print_json(&Report { policy: &policy, warnings: warnings.collect() })?;
    } else {
        output::print(|out| out.write_all(policy.as_bytes()))?;
    }
    Ok(ExitCode::SUCCESS)
}
