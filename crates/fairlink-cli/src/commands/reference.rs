//! `fairlink completions`, `man` and `schema`: files for shells and editors, made from the definitions.

use std::io::{self, Write};
use std::process::ExitCode;

use clap_complete::Shell;
use clap_mangen::Man;
use fairlink_policy::schema;
use fairlink_text::{Diagnostic, Problem};

use crate::output;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print a JSON Schema of the policy file, for an editor
    Schema {
        /// That of a network file
        #[arg(long)]
        network: bool,
    },
    /// Print a shell's completions
    Completions {
        /// The shell
        shell: Shell,
    },
    /// Print the manual page, in roff
    Man,
}

pub fn run(command: &Command, mut program: clap::Command, json: bool) -> Result<ExitCode, Diagnostic> {
    match *command {
        Command::Schema { network } => {
            let schema = if network { schema::network() } else { schema::policy() };
            output::print(|out| writeln!(out, "{schema:#}"))?;
        }
        Command::Completions { .. } | Command::Man if json => {
            let problem = Problem::new("this command's result has no JSON form", "leave the flag out");
            return Err(problem.at("--json", None));
        }
        Command::Completions { shell } => {
            // The generator panics if a write fails, so it writes to memory.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut program, "fairlink", &mut script);
            output::print(|out| out.write_all(&script))?;
        }
        Command::Man => output::print(|out| write_manual(program, out))?,
    }
    Ok(ExitCode::SUCCESS)
}

/// Writes one manual page for all commands, so that there is one file to install.
fn write_manual(program: clap::Command, out: &mut dyn Write) -> io::Result<()> {
    let mut program = program.disable_help_subcommand(true);
    program.build();
    let page = Man::new(program.clone());
    page.render_title(out)?;
    page.render_name_section(out)?;
    page.render_synopsis_section(out)?;
    page.render_options_section(out)?;
    writeln!(out, ".SH COMMANDS")?;
    for command in program.get_subcommands() {
        write_command(command, out)?;
    }
    writeln!(out, ".SH NOTES")?;
    write_without_heading(out, |text| page.render_extra_section(text))
}

/// Writes a command's part of the manual, or those of its subcommands if it has any.
fn write_command(command: &clap::Command, out: &mut dyn Write) -> io::Result<()> {
    if command.is_hide_set() {
        return Ok(());
    }
    if command.has_subcommands() {
        for subcommand in command.get_subcommands() {
            write_command(subcommand, out)?;
        }
        return Ok(());
    }
    writeln!(out, ".SS {}", command.get_bin_name().unwrap_or(command.get_name()))?;
    let page = Man::new(command.clone());
    for section in
        [Man::render_synopsis_section, Man::render_description_section, Man::render_options_section]
    {
        write_without_heading(out, |text| section(&page, text))?;
        writeln!(out, ".PP")?;
    }
    Ok(())
}

/// Writes a section without its heading.
fn write_without_heading(
    out: &mut dyn Write,
    section: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> io::Result<()> {
    let mut text = Vec::new();
    section(&mut text)?;
    for line in text.split_inclusive(|&byte| byte == b'\n') {
        if !line.starts_with(b".SH") {
            out.write_all(line)?;
        }
    }
    Ok(())
}
