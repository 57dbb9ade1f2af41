//! The `fairlink` command: arguments in, tables and files out.
//!
//! Each subcommand is a module of [`commands`]. The modules beside it are what several of them share.

mod atomic_file;
mod commands;
mod csv;
mod files_in_use;
mod flags;
mod home_line;
mod output;
mod policy_file;
mod progress;
mod signals;
mod sim_common;
mod sim_input;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

#[cfg(target_os = "linux")]
use crate::commands::live;
use crate::commands::{allocate, bound, check, compare, fit, import, init, paper, reference, sim, which};

/// Share a link by weight under hard caps, with a delay that can be stated beforehand.
#[derive(Parser)]
#[command(
    name = "fairlink",
    version,
    after_help = "Exit status: 0 done, 1 a promise was broken or a flow cannot be admitted, 2 bad input or usage."
)]
struct Arguments {
    #[command(subcommand)]
    command: Command,

    /// Print JSON in place of tables
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Write a commented policy to start from, such as that of a home line
    Init(init::Arguments),
    /// Validate a policy, and print what each class is guaranteed, its cap, and its bounds
    Check(check::Arguments),
    /// Print the rate that each class gets when given leaves are busy, and what limits it
    Allocate(allocate::Arguments),
    /// Run sources or a trace through a policy or a network, and audit the result
    Sim(sim::Arguments),
    /// Run several disciplines on the same traffic, side by side
    Compare(compare::Arguments),
    /// Print each flow's end-to-end delay bound in a network, and what to reserve to meet its deadline
    Bound(bound::Arguments),
    /// Print the least burst that describes a trace, for one rate or for a range
    Fit(fit::Arguments),
    /// Print a policy made from a tc script or listing, or from the files of LibreQoS
    #[command(subcommand)]
    Import(import::Arguments),
    /// Rerun the papers' experiments, and judge their claims
    Paper(paper::Arguments),
    /// Say which class a packet falls in, and why
    Which(which::Arguments),
    #[cfg(target_os = "linux")]
    #[command(flatten)]
    Live(live::Command),
    #[command(flatten)]
    Reference(reference::Command),
}

fn main() -> ExitCode {
    let Arguments { command, json } = Arguments::parse();
    let result = match command {
        Command::Init(arguments) => init::run(&arguments, json),
        Command::Check(arguments) => check::run(&arguments, json),
        Command::Allocate(arguments) => allocate::run(&arguments, json),
        Command::Sim(arguments) => sim::run(&arguments, json),
        Command::Compare(arguments) => compare::run(&arguments, json),
        Command::Bound(arguments) => bound::run(&arguments, json),
        Command::Fit(arguments) => fit::run(&arguments, json),
        Command::Import(arguments) => import::run(&arguments, json),
        Command::Paper(arguments) => paper::run(&arguments, json),
        Command::Which(arguments) => which::run(&arguments, json),
        #[cfg(target_os = "linux")]
        Command::Live(command) => live::run(command, json),
        Command::Reference(command) => reference::run(&command, Arguments::command(), json),
    };
    result.unwrap_or_else(|error| {
        output::print_diagnostic("error", &error);
        ExitCode::from(2)
    })
}
