//! Results go to standard output, and everything else to standard error.

use std::io::{self, BufWriter, Write};
use std::process::ExitCode;

use fairlink_text::{Diagnostic, Problem};
use serde::Serialize;

/// The version of the JSON results. Keys may be added within a version.
const FORMAT: u32 = 1;

pub fn print_diagnostic(level: &str, diagnostic: &Diagnostic) {
    // With standard error gone there is nobody left to tell.
    _ = writeln!(io::stderr(), "{level}: {diagnostic}");
}

pub fn warn<'a>(warnings: impl IntoIterator<Item = &'a Diagnostic>) {
    warnings.into_iter().for_each(|warning| print_diagnostic("warning", warning));
}

/// A reader that has gone away, as `head` does, is not an error.
pub fn print(write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<(), Diagnostic> {
    let mut out = BufWriter::new(io::stdout().lock());
    match write(&mut out).and_then(|()| out.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(unwritable("standard output", &error)),
        _ => Ok(()),
    }
}

#[derive(Serialize)]
struct Versioned<'a, T> {
    format: u32,
    #[serde(flatten)]
    report: &'a T,
}

/// A report as one line, for a stream of them.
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

pub fn status(promises_kept: bool) -> ExitCode {
    if promises_kept { ExitCode::SUCCESS } else { ExitCode::from(1) }
}

pub fn unwritable(name: &str, error: &io::Error) -> Diagnostic {
    let help = "check that the folder exists, its permissions, and the free space";
    Problem::new(format!("cannot write it: {}", error.kind()), help).at(name, None)
}
