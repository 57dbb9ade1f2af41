//! The policy that `--up` and `--down` stand for: equal shares among hosts, and then among their flows.

use fairlink_policy::PolicyText;
use fairlink_text::{Diagnostic, units};

use crate::flags;

const TEMPLATE: &str = include_str!("home_line.toml");

#[derive(clap::Args)]
#[group(skip)]
#[command(group = clap::ArgGroup::new("rates").multiple(true))]
pub struct Arguments {
    /// Share this rate, such as 19Mbit, among the hosts whose packets leave by the interface
    #[arg(long, value_name = "RATE", group = "rates")]
    up: Option<String>,

    /// Share this rate among the hosts whose packets come in by it
    #[arg(long, value_name = "RATE", group = "rates")]
    down: Option<String>,

    /// With those: what the line adds to each packet, in bytes or as a preset such as docsis, ethernet or pppoe-ptm
    #[arg(long, value_name = "PRESET", requires = "rates", allow_negative_numbers = true)]
    overhead: Option<String>,
}

/// A TOML string. JSON's escapes are valid there too.
fn string(text: &str) -> String {
    serde_json::Value::from(text.trim()).to_string()
}

impl Arguments {
    pub fn is_given(&self) -> bool {
        self.up.is_some() || self.down.is_some()
    }

    /// The policy, which is valid. At least one rate must have been given.
    pub fn policy(&self, sees_behind_nat: bool) -> Result<PolicyText, Diagnostic> {
        let mut rates = Vec::new();
        for (name, rate) in [("up", &self.up), ("down", &self.down)] {
            flags::parse_optional(&format!("--{name}"), rate.as_deref(), units::rate)?;
            rates.extend(rate.as_deref().map(|rate| format!("{name} = {}", string(rate))));
        }
        flags::parse_optional("--overhead", self.overhead.as_deref(), fairlink_policy::overhead_named)?;
        let overhead = match &self.overhead {
            Some(overhead) => format!("overhead = {}", string(overhead)),
            None => r#"# overhead = "docsis""#.to_owned(),
        };
        let text = TEMPLATE
            .replace("RATES", &rates.join(", "))
            .replace("OVERHEAD", &overhead)
            .replace("SEES_NAT", &sees_behind_nat.to_string());
        Ok(PolicyText { file: "the command line".to_owned(), text })
    }
}
