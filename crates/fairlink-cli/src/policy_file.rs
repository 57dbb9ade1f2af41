//! Loading a policy, and choosing among the directions of a file that is for both.

use std::path::Path;

use fairlink_policy::{ConfigFile, Policy, PolicyText, Stream};
use fairlink_text::{Diagnostic, Problem};

use crate::{flags, output};

const FLAG: &str = "--direction";

#[derive(clap::Args)]
pub struct Direction {
    /// Of a policy for both directions, take only up or down
    #[arg(long, value_name = "WHICH")]
    direction: Option<String>,
}

impl Direction {
    fn wanted(&self) -> Result<Option<Stream>, Diagnostic> {
        flags::parse_optional(FLAG, self.direction.as_deref(), Stream::named)
    }

    /// Loads a network, or one direction of a policy. Without the flag that is downstream, with a warning.
    pub fn load(&self, path: &Path) -> Result<ConfigFile, Diagnostic> {
        let wanted = self.wanted()?;
        let file = ConfigFile::load(path, wanted.unwrap_or(Stream::Down))?;
        let policy = match &file {
            ConfigFile::Policy(policy) => Some(policy),
            ConfigFile::Network(_) => None,
        };
        match (wanted, policy) {
            (Some(wanted), _) if policy.is_none_or(|policy| policy.link.stream != Some(wanted)) => {
                let message = format!("{} has no rate of its own for `{}`", path.display(), wanted.name());
                let help =
                    r#"leave the flag out, or give the link rate = { up = "19Mbit", down = "92Mbit" }"#;
                return Err(Problem::new(message, help).at(FLAG, None));
            }
            (None, Some(policy)) if policy.link.has_opposite => {
                let message = "it is for both directions, and this is what goes down";
                let help = "choose with --direction up or --direction down";
                output::warn([&Problem::new(message, help).at(&policy.file, None)]);
            }
            _ => {}
        }
        Ok(file)
    }

    /// Loads one direction of a policy, as [`load`](Self::load) does.
    pub fn load_policy(&self, path: &Path) -> Result<Policy, Diagnostic> {
        self.load(path)?.policy()
    }

    /// Loads the direction that the flag names, or else all that the policy has.
    pub fn load_all(&self, path: &Path) -> Result<Vec<Policy>, Diagnostic> {
        match self.wanted()? {
            Some(_) => Ok(vec![self.load_policy(path)?]),
            None => PolicyText::load(path)?.read_all(),
        }
    }
}

/// A policy's file, and its direction if it has one.
pub fn title(policy: &Policy) -> String {
    match policy.link.stream {
        Some(stream) => format!("{} ({})", policy.file, stream.name()),
        None => policy.file.clone(),
    }
}
