//! How a script is started: its arguments, and the values that win over its own.

use fairlink_text::{Problem, quoted};

/// The help for whatever the interpreter cannot follow.
pub const CURE: &str = "give values with --set NAME=VALUE and arguments after --, or run the script and \
                        import with --running";

/// What the user says about a script that the script does not.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Invocation {
    /// Names and their values, which no assignment changes.
    pub variables: Vec<(String, String)>,
    /// With none, the script is read as if it were started with `start` or with no arguments.
    pub arguments: Vec<String>,
}

impl Invocation {
    /// Refuses a variable that the script never names, since that is most likely a typing error.
    pub(crate) fn check(&self, script: &str) -> Result<(), Problem> {
        for (name, _) in &self.variables {
            let mut words = script.split(|it: char| !it.is_ascii_alphanumeric() && it != '_');
            let is_name = name.starts_with(|it: char| !it.is_ascii_digit());
            if !is_name || !words.any(|word| word == name) {
                let message = format!("--set names {}, and the script has no such variable", quoted(name));
                return Err(Problem::new(
                    message,
                    "spell it as the script does, with no $; give arguments after --",
                ));
            }
        }
        Ok(())
    }
}
