//! `fairlink which`: classifies one packet, by a policy file or by a running shaper's policies.

use std::io::{self, Write};
use std::net::IpAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use fairlink_policy::{
    Explanation, Headers, PacketQuery, Policy, PolicyText, Stream, cgroup_named, code_point_named, explain,
    interface_named, length_named, mark_named, protocol_named,
};
use fairlink_text::{Diagnostic, Problem};
use serde::Serialize;

use crate::{flags, output};

/// TCP's IP protocol number.
const TCP: u8 = 6;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("packet").required(true).multiple(true))]
pub struct Arguments {
    /// A policy [default: those of the running shaper]
    #[arg(conflicts_with = "dev")]
    file: Option<PathBuf>,

    /// The shaper's interface, if there are several
    #[arg(long, value_name = "IFACE")]
    dev: Option<String>,

    /// The packet's source
    #[arg(long, value_name = "ADDRESS", group = "packet")]
    src: Option<IpAddr>,

    /// Its destination
    #[arg(long, value_name = "ADDRESS", group = "packet")]
    dst: Option<IpAddr>,

    /// Its source port
    #[arg(long, value_name = "PORT", group = "packet")]
    src_port: Option<u16>,

    /// Its destination port
    #[arg(long, value_name = "PORT", group = "packet")]
    dst_port: Option<u16>,

    /// Its protocol, by name or number [default: tcp, if it has a port]
    #[arg(long, value_name = "NAME", group = "packet")]
    proto: Option<String>,

    /// Its DSCP, by name or number [default: 0]
    #[arg(long, value_name = "NAME", group = "packet")]
    dscp: Option<String>,

    /// Its outermost VLAN tag
    #[arg(long, value_name = "ID", group = "packet", value_parser = clap::value_parser!(u16).range(..4096))]
    vlan: Option<u16>,

    /// Its IP length, with the IP header
    #[arg(long, value_name = "BYTES", group = "packet")]
    length: Option<String>,

    /// Its firewall mark, such as 7 or 0x10 [default: 0]
    #[arg(long, value_name = "MARK", group = "packet")]
    mark: Option<String>,

    /// The interface that it came in by
    #[arg(long, value_name = "IFACE", group = "packet")]
    in_dev: Option<String>,

    /// Its local sender's cgroup, such as system.slice/backup.service
    #[arg(long, value_name = "PATH", group = "packet")]
    cgroup: Option<String>,
}

#[derive(Serialize)]
struct Answer {
    /// The shaper's direction that the policy is on, or the direction of a file that has them.
    direction: Option<&'static str>,
    #[serde(flatten)]
    explanation: Explanation,
}

#[derive(Serialize)]
struct Report {
    packet: PacketQuery,
    answers: Vec<Answer>,
}

/// The packet that the flags describe.
fn packet(arguments: &Arguments) -> Result<PacketQuery, Diagnostic> {
    let Arguments { src, dst, src_port, dst_port, vlan, .. } = *arguments;
    if src.zip(dst).is_some_and(|(src, dst)| src.is_ipv4() != dst.is_ipv4()) {
        return Err(Problem::new("it is of another IP version than --src", "give two of one version")
            .at("--dst", None));
    }
    let mut proto = flags::parse_optional("--proto", arguments.proto.as_deref(), protocol_named)?;
    if proto.is_none() && (src_port.is_some() || dst_port.is_some()) {
        proto = Some(TCP);
    }
    let dscp = flags::parse_optional("--dscp", arguments.dscp.as_deref(), code_point_named)?.unwrap_or(0);
    let mark = flags::parse_optional("--mark", arguments.mark.as_deref(), mark_named)?.unwrap_or(0);
    let length = flags::parse_optional("--length", arguments.length.as_deref(), length_named)?;
    Ok(PacketQuery {
        headers: Headers {
            vlan,
            src,
            dst,
            dscp: Some(dscp),
            proto,
            src_port,
            dst_port,
            length,
            mark: Some(mark),
            ..Headers::default()
        },
        in_dev: flags::parse_optional("--in-dev", arguments.in_dev.as_deref(), interface_named)?,
        cgroup: flags::parse_optional("--cgroup", arguments.cgroup.as_deref(), cgroup_named)?,
    })
}

pub fn run(arguments: &Arguments, json: bool) -> Result<ExitCode, Diagnostic> {
    let packet = packet(arguments)?;
    let answers = match &arguments.file {
        Some(file) => {
            let answer = |mut policy: Policy| {
                policy.ensure_default();
                let explanation = explain(&policy, &packet.headers_for(&policy));
                Answer { direction: policy.link.stream.map(Stream::name), explanation }
            };
            PolicyText::load(file)?.read_all()?.into_iter().map(answer).collect()
        }
        None => ask_shaper(arguments.dev.as_deref(), packet.clone())?,
    };
    let report = Report { packet, answers };
    output::print_report(json, &report, |out| write(out, arguments, &report))?;
    Ok(ExitCode::SUCCESS)
}

#[cfg(target_os = "linux")]
fn ask_shaper(device: Option<&str>, packet: PacketQuery) -> Result<Vec<Answer>, Diagnostic> {
    let answers = fairlink_shaper::control::Client::find(device)?.which(packet)?.into_iter();
    Ok(answers
        .map(|(direction, explanation)| Answer { direction: Some(direction.name()), explanation })
        .collect())
}

#[cfg(not(target_os = "linux"))]
fn ask_shaper(_: Option<&str>, _: PacketQuery) -> Result<Vec<Answer>, Diagnostic> {
    Err(Problem::new("a shaper runs only on Linux", "name a policy file").at("fairlink", None))
}

fn write(out: &mut dyn Write, arguments: &Arguments, report: &Report) -> io::Result<()> {
    for Answer { direction, explanation } in &report.answers {
        let direction = direction.map(|direction| format!(" ({direction})")).unwrap_or_default();
        let path =
            if explanation.path.is_empty() { "no class".to_owned() } else { explanation.path.join(" > ") };
        writeln!(out, "{}{direction}: {path}", explanation.policy)?;
        for reason in &explanation.reasons {
            writeln!(out, "  {reason}")?;
        }
    }
    let assumed = if arguments.proto.is_none() && report.packet.headers.proto.is_some() {
        " It was taken to be TCP."
    } else {
        ""
    };
    writeln!(
        out,
        "\nWhat you did not give matches no rule, except that the DSCP and the mark are then 0.{assumed}"
    )
}
