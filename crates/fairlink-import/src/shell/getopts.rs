//! `getopts`, by which a script reads its own options.

use super::state::{Exec, Shell};
use super::status::Status;
use super::tool::Assumption;
use super::unknown::{Unknown, is_known};

impl Shell<'_> {
    /// Runs `getopts LETTERS NAME [ARGUMENTS…]`.
    pub fn getopts(&mut self, letters: &str, name: &str, given: &[String]) -> Exec<Status> {
        let own = if given.is_empty() { self.arguments.clone() } else { Some(given.to_vec()) };
        let arguments = match own {
            Some(arguments) if !arguments.iter().any(|it| Unknown::Argument.is(it)) => arguments,
            _ => {
                self.tool.assume(self.line, Assumption::NoOptions);
                Vec::new()
            }
        };
        self.spend_on_copy(&arguments)?;
        let index = match self.variables.get("OPTIND") {
            Some([index]) if !index.is_empty() => index.parse::<usize>().ok().map(|index| index.max(1)),
            _ => Some(1),
        };
        let is_followed = self.is_certain() && is_known(letters) && arguments.iter().all(|it| is_known(it));
        let Some(mut index) = index.filter(|_| is_followed) else {
            for name in [name, "OPTARG", "OPTIND"] {
                self.assign(name, None, false);
            }
            return Ok(Status::Unknown);
        };

        let word = arguments.get(index - 1).map_or("", String::as_str);
        let cluster = word.strip_prefix('-').filter(|_| word != "--").unwrap_or_default();
        let mut rest = cluster.chars().skip(self.options_read);
        let Some(letter) = rest.next() else {
            self.options_read = 0;
            self.set_option(name, '?', String::new(), index + usize::from(word == "--"));
            return Ok(Status::Failure);
        };
        let rest: String = rest.collect();
        let after = letters.split_once(letter).filter(|_| letter != ':').map(|(_, after)| after);
        let takes_value = after.is_some_and(|after| after.starts_with(':'));
        if takes_value || rest.is_empty() {
            self.options_read = 0;
            index += 1;
        } else {
            self.options_read += 1;
        }
        let value = match takes_value {
            false => after.map(|_| String::new()),
            true if rest.is_empty() => {
                index += 1;
                arguments.get(index - 2).cloned()
            }
            true => Some(rest),
        };
        match value {
            Some(value) => self.set_option(name, letter, value, index),
            None => {
                self.tool.assume(self.line, Assumption::BadOption(letter));
                let found = if takes_value && letters.starts_with(':') { ':' } else { '?' };
                self.set_option(name, found, letter.to_string(), index);
            }
        }
        Ok(Status::Success)
    }

    fn set_option(&mut self, name: &str, letter: char, value: String, index: usize) {
        for (name, value) in [(name, letter.to_string()), ("OPTARG", value), ("OPTIND", index.to_string())] {
            self.assign(name, Some(vec![value]), false);
        }
        // The second letter of `-vv` changes no variable, and the loop must go on all the same.
        self.variables.changes += 1;
    }
}
