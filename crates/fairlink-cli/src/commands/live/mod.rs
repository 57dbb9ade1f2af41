//! The commands that need Linux: `shape`, those that talk to a running shaper, and `demo`.

mod demo;
mod reload;
mod set;
mod shape;
mod status;
mod top;
mod traffic;

use std::process::ExitCode;

use fairlink_shaper::control::Client;
use fairlink_text::{Diagnostic, Problem};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Shape a network interface until stopped, by a policy or by just its rates
    Shape(Box<shape::Arguments>),
    /// Print what a running shaper has sent, dropped and queued, or what limits one class or address
    Status(status::Arguments),
    /// Watch a running shaper: each class's rate, its delay, its drops and what limits it
    Top(top::Arguments),
    /// Change a class or the link of a running shaper, or take such a change back
    Set(set::Arguments),
    /// Have a running shaper read its files again, and say what differs; if one is faulty, the old policy stays
    Reload(reload::Arguments),
    /// Show real TCP and UDP with and without a shaper, in network namespaces of its own
    Demo,
    /// For the shaper's own use
    #[command(hide = true)]
    Watchdog,
}

#[derive(clap::Args)]
pub struct Target {
    /// The shaper's interface, if there are several
    #[arg(long, value_name = "IFACE")]
    dev: Option<String>,
}

impl Target {
    fn client(&self) -> Result<Client, Diagnostic> {
        Client::find(self.dev.as_deref())
    }
}

pub fn run(command: Command, json: bool) -> Result<ExitCode, Diagnostic> {
    match command {
        Command::Shape(arguments) => shape::run(*arguments),
        Command::Status(arguments) => status::run(&arguments, json),
        Command::Top(arguments) => top::run(&arguments, json),
        Command::Set(arguments) => set::run(&arguments, json),
        Command::Reload(arguments) => reload::run(&arguments, json),
        Command::Demo => demo::run(json),
        Command::Watchdog => fairlink_shaper::watchdog().map_err(|error| {
            Problem::new(error.to_string(), "leave this command to `fairlink shape`").at("watchdog", None)
        }),
    }?;
    Ok(ExitCode::SUCCESS)
}
