//! The commands that need Linux: `shape`, those that talk to a running shaper, and `demo`.

mod demo;
mod status;
mod top;
mod traffic;

use std::io::Write;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use fairlink_shaper::control::Client;
use fairlink_shaper::{Direction, Event, MAX_SENDERS, Method, Settings};
use fairlink_text::{Diagnostic, Problem};
use serde::Serialize;

use crate::{flags, output};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Put a policy on a network interface, until stopped
    Shape(Shape),
    /// Print what a running shaper has sent, dropped and queued
    Status(Target),
    /// Watch a running shaper: each class's rate against its floor and cap, its delay and its drops
    Top(top::Arguments),
    /// Have a running shaper read its files again; if one is faulty, the old policy stays
    Reload(Target),
    /// Show real TCP and UDP with and without a shaper, in network namespaces of its own
    Demo,
    /// For the shaper's own use
    #[command(hide = true)]
    Watchdog,
}

#[derive(clap::Args)]
pub struct Shape {
    /// The policy for what leaves the interface
    #[arg(required_unless_present = "ingress")]
    file: Option<PathBuf>,

    /// The interface; if it is not there yet, it is waited for
    #[arg(long, value_name = "IFACE")]
    dev: String,

    /// The policy for what comes in through it
    #[arg(long, value_name = "FILE")]
    ingress: Option<PathBuf>,

    /// Serve Prometheus metrics here, such as 127.0.0.1:9750 [default: none]
    #[arg(long, value_name = "ADDRESS:PORT")]
    metrics: Option<SocketAddr>,

    /// Hook on by tcx, filter or classic [default: the first of those that is allowed]
    #[arg(long, value_name = "METHOD")]
    attach: Option<String>,

    /// Threads that send for each direction, up to 16; with 0, the scheduler's own thread sends
    #[arg(long, value_name = "N", default_value_t = 0)]
    senders: usize,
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
        Command::Shape(arguments) => shape(arguments),
        Command::Status(target) => status::run(&target, json),
        Command::Top(arguments) => top::run(&arguments, json),
        Command::Reload(target) => reload(&target, json),
        Command::Demo => demo::run(json),
        Command::Watchdog => fairlink_shaper::watchdog().map_err(|error| {
            Problem::new(error.to_string(), "leave this command to `fairlink shape`").at("watchdog", None)
        }),
    }?;
    Ok(ExitCode::SUCCESS)
}

fn method_named(name: &str) -> Result<Method, Problem> {
    let method = Method::ALL.into_iter().find(|method| method.name() == name);
    method.ok_or_else(|| Problem::unknown("method", name, Method::ALL.map(Method::name)))
}

fn shape(Shape { file, dev, ingress, metrics, attach, senders }: Shape) -> Result<(), Diagnostic> {
    let method = flags::parse_optional("--attach", attach.as_deref(), method_named)?;
    if senders > MAX_SENDERS {
        let problem = Problem::new(format!("{senders} is too many"), format!("give at most {MAX_SENDERS}"));
        return Err(problem.at("--senders", None));
    }
    let mut files = Vec::new();
    if let Some(file) = file {
        files.push((Direction::Egress, file));
    }
    if let Some(file) = ingress {
        files.push((Direction::Ingress, file));
    }
    let settings = Settings { device: dev, files, method, senders, metrics };
    fairlink_shaper::shape(settings, |event| match event {
        Event::Note(note) => _ = writeln!(std::io::stderr(), "{note}"),
        Event::Warning(warning) => output::warn([&warning]),
    })
}

fn reload(target: &Target, json: bool) -> Result<(), Diagnostic> {
    #[derive(Serialize)]
    struct Report<'a> {
        device: &'a str,
        warnings: usize,
    }
    let client = target.client()?;
    let warnings = client.reload()?;
    output::warn(&warnings);
    let report = Report { device: &client.device, warnings: warnings.len() };
    output::print_report(json, &report, |out| writeln!(out, "{}: reloaded", client.device))
}
