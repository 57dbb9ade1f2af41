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
        Command::Schema { network } => output::print(|out| {
            writeln!(out, "{:#}", if network { schema::network() } else { schema::policy() })
        }),
        _ if json => {
            Err(Problem::new("this command's result has no JSON form", "leave the flag out")
                .at("--json", None))
        }
        Command::Completions { shell } => {
            // The generator panics if a write fails.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut program, "fairlink", &mut script);
            output::print(|out| out.write_all(&script))
        }
        Command::Man => output::print(|out| manual(program, out)),
    }?;
    Ok(ExitCode::SUCCESS)
}

/// One page for all commands, so that there is one file to install.
fn manual(program: clap::Command, out: &mut dyn Write) -> io::Result<()> {
    let mut program = program.disable_help_subcommand(true);
    program.build();
    let page = Man::new(program.clone());
    page.render_title(out)?;
    page.render_name_section(out)?;
    page.render_synopsis_section(out)?;
    page.render_options_section(out)?;
    writeln!(out, ".SH COMMANDS")?;
    program.get_subcommands().try_for_each(|command| describe(command, out))?;
    writeln!(out, ".SH NOTES")?;
    untitled(out, |text| page.render_extra_section(text))
}

fn describe(command: &clap::Command, out: &mut dyn Write) -> io::Result<()> {
    if command.is_hide_set() {
        return Ok(());
    }
    if command.has_subcommands() {
        return command.get_subcommands().try_for_each(|command| describe(command, out));
    }
    writeln!(out, ".SS {}", command.get_bin_name().unwrap_or(command.get_name()))?;
    let page = Man::new(command.clone());
    for section in
        [Man::render_synopsis_section, Man::render_description_section, Man::render_options_section]
    {
        untitled(out, |text| section(&page, text))?;
        writeln!(out, ".PP")?;
    }
    Ok(())
}

/// Writes a section without its heading.
fn untitled(out: &mut dyn Write, section: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> io::Result<()> {
    let mut text = Vec::new();
    section(&mut text)?;
    let mut lines = text.split_inclusive(|&byte| byte == b'\n').filter(|line| !line.starts_with(b".SH"));
    lines.try_for_each(|line| out.write_all(line))
}
