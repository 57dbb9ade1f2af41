//! Calls of `tc`, one at a time or in a batch.

use super::{Call, Flow, Shell, Status};
use fairlink_text::Problem;

/// Whether these are the arguments of tc, as the lines of a batch file are.
pub fn is_for_tc(words: &[String]) -> bool {
    let begins =
        |names: &[&str], word: &str| !word.is_empty() && names.iter().any(|name| name.starts_with(word));
    matches!(words, [object, verb, ..] if begins(&["qdisc", "class", "filter"], object)
        && begins(&["add", "change", "replace", "delete", "show", "list"], verb))
}

impl Shell<'_> {
    pub fn tc(&mut self, words: &[String]) -> Flow<Status> {
        let is_batch = |word: &String| {
            word.len() > 1
                && "-batch".starts_with(word.strip_prefix("--").map_or(word.as_str(), |_| &word[1..]))
        };
        let Some(flag) = words.iter().position(is_batch) else {
            self.calls += 1;
            let status = self.tool.run(&Call { line: self.line, words, doubt: self.doubt })?;
            return if status.is_none() { self.print(None) } else { Ok(status) };
        };
        let from_input = words.get(flag + 1).is_some_and(|file| file == "-" || file == "/dev/stdin");
        let Some(stream) = self.input.take().filter(|_| from_input) else {
            let help = "put its lines in this script, or import it by itself";
            self.tool.skip(self.line, Problem::new("the batch file is not read", help));
            return Ok(None);
        };
        let mut pending = (0, String::new());
        for (line, text) in
            stream.iter().flat_map(|(line, text)| text.split_inclusive('\n').map(|it| (*line, it)))
        {
            pending = (
                if pending.1.is_empty() { line } else { pending.0 },
                pending.1 + text.trim_end_matches("\\\n"),
            );
            if text.ends_with('\n') && !text.ends_with("\\\n") {
                self.batch_line(std::mem::take(&mut pending))?;
            }
        }
        self.batch_line(pending)
    }

    fn batch_line(&mut self, (line, text): (u64, String)) -> Flow<Status> {
        let words: Vec<String> =
            text.split('#').next().unwrap_or_default().split_whitespace().map(String::from).collect();
        self.unreached.remove(&line);
        Ok(if words.is_empty() {
            Some(true)
        } else {
            self.tool.run(&Call { line, words: &words, doubt: self.doubt })?
        })
    }
}
