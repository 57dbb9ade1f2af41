//! The commands of the tutorial, and the output that it shows for each.

const PAGE: &str = include_str!("../../../../docs/tutorial.md");

/// The line that stands for output which is left out.
pub const OMISSION: &str = "…\n";

pub struct Step {
    pub command: String,
    pub shown: String,
}

/// The steps whose lines begin with this prompt.
pub fn steps(prompt: &str) -> Vec<Step> {
    let blocks = PAGE.split("```console\n").skip(1).filter_map(|rest| rest.split("```").next());
    let entries =
        blocks.filter(|block| block.starts_with(prompt)).flat_map(|block| block.split(prompt).skip(1));
    let steps = entries.filter_map(|entry| entry.split_once('\n'));
    steps.map(|(command, shown)| Step { command: command.to_owned(), shown: shown.to_owned() }).collect()
}
