//! `fairlink status`: a running shaper's counts, for all classes or for one.

mod all;
mod one;
mod words;

use fairlink_text::Diagnostic;

pub use self::words::{
    causes, describe_changes, direction_name, headline, limit_in_brief, remarks, side_headline, terms,
};
use super::Target;
use crate::output;

#[derive(clap::Args)]
pub struct Arguments {
    /// Show only this class, or the class of this address, with its path to the link and what limits it now
    #[arg(value_name = "CLASS|ADDRESS")]
    subject: Option<String>,

    #[command(flatten)]
    target: Target,
}

pub fn run(arguments: &Arguments, json: bool) -> Result<(), Diagnostic> {
    let client = arguments.target.client()?;
    match &arguments.subject {
        Some(subject) => {
            let status = client.status_of(subject)?;
            output::print_report(json, &status, |out| one::write(out, &status, subject))
        }
        None => {
            let status = client.status()?;
            output::print_report(json, &status, |out| all::write(out, &status))
        }
    }
}
