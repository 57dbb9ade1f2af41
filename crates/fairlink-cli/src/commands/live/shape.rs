//! `fairlink shape`: runs a shaper.

use std::io::Write;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use fairlink_shaper::{Event, MAX_SENDERS, Method, Settings, Source};
use fairlink_text::{Diagnostic, Problem, units};

use crate::{flags, home_line, output};

#[derive(clap::Args)]
#[group(skip)]
pub struct Arguments {
    /// The policy for what leaves the interface, or for both directions
    #[arg(required_unless_present_any = ["ingress", "up", "down"], conflicts_with_all = ["rates", "overhead"])]
    file: Option<PathBuf>,

    /// The interface; if it is not there yet, it is waited for
    #[arg(long, value_name = "IFACE")]
    dev: String,

    #[command(flatten)]
    line: home_line::Arguments,

    /// The policy for what comes in through it
    #[arg(long, value_name = "FILE", conflicts_with_all = ["rates", "overhead"])]
    ingress: Option<PathBuf>,

    /// The interface faces the local hosts or subscribers, so what leaves it is the policy's `down`
    #[arg(long, conflicts_with = "rates")]
    inner: bool,

    /// Keep counts and live changes in this file, across restarts and crashes
    #[arg(long, value_name = "FILE")]
    state: Option<PathBuf>,

    /// How often the counts are saved there, which is the most that a crash loses
    #[arg(long, value_name = "TIME", default_value = "5s", requires = "state")]
    state_interval: String,

    /// Serve Prometheus metrics here, such as 127.0.0.1:9750 [default: none]
    #[arg(long, value_name = "ADDRESS:PORT")]
    metrics: Option<SocketAddr>,

    /// Leave classes deeper than this out of the metrics; those under the link are at 1 [default: no limit]
    #[arg(long, value_name = "N", requires = "metrics")]
    metrics_depth: Option<usize>,

    /// Attach by tcx, filter or classic [default: the first of those that is allowed]
    #[arg(long, value_name = "METHOD")]
    attach: Option<String>,

    /// Threads that send for each direction, up to 16; with 0, the scheduler's own thread sends
    #[arg(long, value_name = "N", default_value_t = 0)]
    senders: usize,
}

fn method_named(name: &str) -> Result<Method, Problem> {
    let method = Method::ALL.into_iter().find(|method| method.name() == name);
    method.ok_or_else(|| Problem::unknown("method", name, Method::ALL.map(Method::name)))
}

fn save_interval(text: &str) -> Result<Duration, Problem> {
    let interval = units::duration(text)?;
    match interval.as_secs() {
        1..=86_400 => Ok(interval),
        _ => Err(Problem::new("it is out of range", "give from 1s to 24h")),
    }
}

pub fn run(arguments: Arguments) -> Result<(), Diagnostic> {
    let Arguments { senders, ref line, .. } = arguments;
    if senders > MAX_SENDERS {
        let problem = Problem::new(format!("{senders} is too many"), format!("give at most {MAX_SENDERS}"));
        return Err(problem.at("--senders", None));
    }
    let mut policy = arguments.file.map(Source::File);
    if line.is_given() {
        // A machine without the connection tracker may do no NAT, and should then need no more than the one line.
        let has_tracker = fairlink_shaper::has_connection_tracker();
        policy = Some(Source::Text(line.policy(has_tracker)?));
        if !has_tracker {
            let message = "the kernel's connection tracker does not answer, so hosts behind NAT count as one";
            let help = "if this machine does NAT, run `modprobe nf_conntrack_netlink` and start again";
            output::warn([&Problem::new(message, help).at(&arguments.dev, None)]);
        }
    }
    let settings = Settings {
        policy,
        ingress: arguments.ingress.map(Source::File),
        is_inner: arguments.inner,
        method: flags::parse_optional("--attach", arguments.attach.as_deref(), method_named)?,
        senders,
        metrics: arguments.metrics,
        metrics_depth: arguments.metrics_depth.unwrap_or(usize::MAX),
        state: arguments.state,
        save_interval: save_interval(&arguments.state_interval)
            .map_err(|problem| problem.at("--state-interval", None))?,
        device: arguments.dev,
    };
    fairlink_shaper::shape(settings, |event| match event {
        Event::Note(note) => _ = writeln!(std::io::stderr(), "{note}"),
        Event::Warning(warning) => output::warn([&warning]),
    })
}
