//! Results go to standard output, and everything else to standard error.

use std::io::{self, BufWriter, Write};
use std::process::ExitCode;

use fairlink_text::{Diagnostic, Problem};
use serde::Serialize;

/// The version of the JSON results. Keys may be added within a version.
const FORMAT: u32 = 1;

/// Prints a diagnostic to standard error, after its `level`: "error" or "warning".
pub fn print_diagnostic(level: &str, diagnostic: &Diagnostic) {
    for each in diagnostic.all() {
        // A failure to write to standard error cannot be reported anywhere.
        _ = writeln!(io::stderr(), "{level}: {each}");
    }
}

pub fn warn<'a>(warnings: impl IntoIterator<Item = &'a Diagnostic>) {
    for warning in warnings {
        print_diagnostic("warning", warning);
    }
}

/// Prints what `write` writes. A closed pipe, as in `fairlink … | head`, is not an error.
pub fn print(write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<(), Diagnostic> {
    let mut out = BufWriter::new(io::stdout().lock());
    match write(&mut out).and_then(|()| out.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(unwritable("standard output", &error)),
        _ => Ok(()),
    }
}

/// A report with the key `format` in front of its own.
#[derive(Serialize)]
struct Versioned<'a, T> {
    format: u32,
    #[serde(flatten)]
    report: &'a T,
}

/// A report as one line of JSON, for a stream of reports.
#[cfg(target_os = "linux")]
pub fn json_line(report: &impl Serialize) -> String {
    serde_json::to_string(&Versioned { format: FORMAT, report }).expect("a report has only names as keys")
}

pub fn print_json(report: &impl Serialize) -> Result<(), Diagnostic> {
    print(|out| {
        serde_json::to_writer_pretty(&mut *out, &Versioned { format: FORMAT, report })?;
        writeln!(out)
    })
}

/// Prints `report` if `--json` was given, and otherwise what `write_text` writes.
pub fn print_report(
    json: bool,
    report: &impl Serialize,
    write_text: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> Result<(), Diagnostic> {
    if json { print_json(report) } else { print(write_text) }
}

/// The exit status of a command that ran to its end: 1 if a bound was broken or cannot be met.
pub fn exit_code(is_ok: bool) -> ExitCode {
    if is_ok { ExitCode::SUCCESS } else { ExitCode::from(1) }
}

/// The diagnostic for a failure to write the file called `name`.
pub fn unwritable(name: &str, error: &io::Error) -> Diagnostic {
    let help = "check that the folder exists, its permissions, and the free space";
    Problem::new(format!("cannot write it: {}", error.kind()), help).at(name, None)
}
