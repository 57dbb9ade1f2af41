//! Calls of `tc`, one at a time or in a batch.

use fairlink_text::Problem;

use super::invocation::CURE;
use super::state::{Exec, Shell, Stream};
use super::status::Status;
use super::tool::Call;

/// Whether these are the arguments of tc, as the lines of a batch file are.
pub fn is_for_tc(words: &[String]) -> bool {
    let begins =
        |names: &[&str], word: &str| !word.is_empty() && names.iter().any(|name| name.starts_with(word));
    matches!(words, [object, verb, ..] if begins(&["qdisc", "class", "filter"], object)
        && begins(&["add", "change", "replace", "delete", "show", "list"], verb))
}

/// Whether it is `-batch` or `--batch`, or an abbreviation of either.
fn is_batch_flag(word: &str) -> bool {
    let flag = if word.starts_with("--") { &word[1..] } else { word };
    word.len() > 1 && "-batch".starts_with(flag)
}

impl Shell<'_> {
    /// Runs `tc` with these arguments.
    pub fn tc(&mut self, words: &[String]) -> Exec<Status> {
        let Some(flag) = words.iter().position(|word| is_batch_flag(word)) else {
            self.calls += 1;
            let call = Call { line: self.line, words, unknown_condition: self.unknown_condition };
            return match self.tool.run(&call)? {
                Status::Unknown => self.print(None),
                status => Ok(status),
            };
        };
        let reads_input = words.get(flag + 1).is_some_and(|file| file == "-" || file == "/dev/stdin");
        match self.input.take() {
            Some(stream) if reads_input => self.batch(&stream),
            _ => {
                let help = format!("put its lines in this script, or import it by itself; or {CURE}");
                self.tool.skip(self.line, Problem::new("the batch file is not read", help));
                Ok(Status::Unknown)
            }
        }
    }

    /// Runs each line of a batch. A line may come in several chunks, or be continued by a backslash.
    fn batch(&mut self, stream: &Stream) -> Exec<Status> {
        let mut command = String::new();
        let mut first_line = 0;
        for chunk in stream {
            for text in chunk.text.split_inclusive('\n') {
                if command.is_empty() {
                    first_line = chunk.line;
                }
                command += text.trim_end_matches("\\\n");
                if text.ends_with('\n') && !text.ends_with("\\\n") {
                    self.batch_line(first_line, &command)?;
                    command.clear();
                    first_line = 0;
                }
            }
        }
        self.batch_line(first_line, &command)
    }

    fn batch_line(&mut self, line: u64, text: &str) -> Exec<Status> {
        let before_comment = text.split('#').next().unwrap_or_default();
        let words: Vec<String> = before_comment.split_whitespace().map(String::from).collect();
        self.unreached.remove(&line);
        if words.is_empty() {
            return Ok(Status::Success);
        }
        Ok(self.tool.run(&Call { line, words: &words, unknown_condition: self.unknown_condition })?)
    }
}
