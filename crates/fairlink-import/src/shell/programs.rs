//! The programs that a script runs: the few whose result can be worked out, and all the others.

use fairlink_text::{Problem, quoted};

use super::arithmetic::integer;
use super::calls::is_for_tc;
use super::conditions::RightSide;
use super::invocation::CURE;
use super::state::{Chunk, Exec, Shell, Unwind, concatenate};
use super::status::Status;
use super::unknown::{Unknown, is_known, shown};
use super::words::Parser;

/// Programs that run their arguments as a command.
const WRAPPERS: [&str; 8] = ["sudo", "doas", "env", "exec", "time", "nice", "nohup", "busybox"];

/// Programs that shape nothing, and that are taken to succeed.
#[rustfmt::skip]
const ASSUMED_TO_SUCCEED: [&str; 24] = [
    ":", "true", "cd", "sleep", "wait", "trap", "umask", "shopt", "logger", "mkdir", "touch", "rm", "chmod",
    "modprobe", "insmod", "rmmod", "ifconfig", "ethtool", "sysctl", "clear", "log_daemon_msg", "log_end_msg",
    "log_action_msg", "log_success_msg",
];

/// Programs that shape nothing, and whose output and status are unknown.
#[rustfmt::skip]
const QUERIES: [&str; 22] = [
    "grep", "egrep", "awk", "sed", "cut", "tr", "head", "tail", "sort", "uniq", "wc", "bc", "id", "whoami",
    "date", "uname", "hostname", "lsmod", "ls", "basename", "dirname", "cat",
];

fn basename(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

/// What `printf` prints, if its format has only `%s`, `%d` and `%x`, with or without leading zeros.
fn printf(format: &str, mut arguments: &[String]) -> Option<String> {
    let mut text = String::new();
    let format = format.replace("\\n", "\n").replace("\\t", "\t");
    // The format is used again until the arguments run out.
    while text.len() < 1 << 16 {
        let before = arguments.len();
        let mut pieces = format.split('%');
        text += pieces.next()?;
        for piece in pieces {
            let (width, rest) = piece.split_at(piece.find(|it: char| !it.is_ascii_digit())?);
            let width =
                if width.is_empty() { 0 } else { width.strip_prefix('0')?.parse::<u8>().ok()?.into() };
            let argument = arguments.split_off_first()?;
            text += &match rest.get(..1)? {
                "s" if width == 0 => argument.clone(),
                "d" => format!("{:0width$}", integer(argument)?),
                "x" => format!("{:0width$x}", integer(argument)?),
                _ => return None,
            };
            text += &rest[1..];
        }
        if arguments.is_empty() || arguments.len() == before {
            return Some(text);
        }
    }
    None
}

impl Shell<'_> {
    /// Writes to standard output. It is unknown output if `text` is `None`, or the command is uncertain.
    pub fn print(&mut self, text: Option<String>) -> Exec<Status> {
        self.spend(text.as_ref().map_or(0, String::len))?;
        let status = if text.is_some() { Status::Success } else { Status::Unknown };
        let certain = self.is_certain();
        if let Some(output) = &mut self.output {
            let text = match text {
                Some(text) if certain => text,
                _ => Unknown::Computed.named(""),
            };
            output.push(Chunk { line: self.line, text });
        }
        Ok(status)
    }

    /// Runs the function or program that the first word names.
    pub fn run(&mut self, words: &[String]) -> Exec<Status> {
        let Some((first, arguments)) = words.split_first() else { return Ok(Status::Success) };
        if let Some(function) = self.functions.get(first).cloned() {
            return self.call(&function, arguments);
        }
        let texts: Vec<&str> = arguments.iter().map(String::as_str).collect();
        match (basename(first), texts.as_slice()) {
            ("tc", _) => self.tc(arguments),
            ("which", [name]) | ("command" | "type", ["-v" | "-p" | "-P", name]) => {
                self.print((basename(name) == "tc").then(|| "tc\n".to_owned()))
            }
            ("command", _) => self.nested(|shell| shell.run(arguments)),
            ("ip", ["netns", "exec", _, ..]) => self.nested(|shell| shell.run(&arguments[3..])),
            (name, _) if WRAPPERS.contains(&name) => {
                // The command is `tc`, or else the first word that is neither a flag nor an assignment.
                let tc = texts.iter().position(|word| basename(word) == "tc");
                let start = tc
                    .or_else(|| texts.iter().position(|word| !word.starts_with('-') && !word.contains('=')));
                self.nested(|shell| shell.run(&arguments[start.unwrap_or(arguments.len())..]))
            }
            ("eval", _) => self.eval(&texts.join(" ")),
            ("sh" | "bash", ["-c", script]) => self.eval(script),
            ("test", _) => Ok(self.test(arguments, RightSide::Text)),
            ("[", [.., "]"]) => Ok(self.test(&arguments[..arguments.len() - 1], RightSide::Text)),
            ("false", _) => Ok(Status::Failure),
            ("getopts", [letters, name, ..]) => self.getopts(letters, name, &arguments[2..]),
            (name @ ("exit" | "return" | "break" | "continue"), _) => self.jump(name, texts.first().copied()),
            ("echo", ["-n", rest @ ..]) => self.print(Some(rest.join(" "))),
            ("echo", ["-e", rest @ ..]) => self.print(Some(rest.join(" ").replace("\\n", "\n") + "\n")),
            ("echo", _) => self.print(Some(texts.join(" ") + "\n")),
            ("printf", ["-v", name, format, ..]) => {
                self.assign(name, printf(format, &arguments[3..]).map(|text| vec![text]), false);
                Ok(Status::Success)
            }
            ("printf", [format, ..]) => self.print(printf(format, &arguments[1..])),
            ("cat", []) if self.is_certain() && self.input.is_some() => {
                let input = self.input.take().unwrap_or_default();
                self.spend_on_copy(input.iter().map(|chunk| &chunk.text))?;
                if let Some(output) = &mut self.output {
                    output.extend(input);
                }
                Ok(Status::Success)
            }
            ("bc", []) => {
                let expression = concatenate(self.input.take().unwrap_or_default());
                self.print_arithmetic(&expression)
            }
            ("seq", _) => self.seq(&texts),
            ("expr", _) => self.print_arithmetic(&texts.join(" ")),
            ("let", _) => {
                let mut value = None;
                for expression in &texts {
                    value = self.calculate(expression);
                }
                Ok(Status::of_arithmetic(value))
            }
            ("unset", _) => {
                for name in &texts {
                    self.assign(name, Some(Vec::new()), false);
                }
                Ok(Status::Success)
            }
            ("read" | "mapfile" | "readarray", _) => {
                for name in &texts {
                    self.assign(name, None, false);
                }
                Ok(Status::Unknown)
            }
            ("shift", _) if first == "shift" => self.shift(&texts),
            ("shift" | "set", _) => self.set(&texts),
            ("ip", _) if !texts.iter().any(|word| ["add", "set", "del", "delete"].contains(word)) => {
                self.print(None)
            }
            (name, _) if name == "ip" || ASSUMED_TO_SUCCEED.contains(&name) => Ok(Status::Success),
            (name, _) if QUERIES.contains(&name) => self.print(None),
            // A line of a batch file, or a call through an unknown `$TC` or `$SUDO`.
            _ if is_for_tc(words) => self.tc(words),
            _ if !is_known(first) && is_for_tc(arguments) => self.tc(arguments),
            (_, [next, ..]) if !is_known(first) && basename(next) == "tc" => self.tc(&arguments[1..]),
            (name, _) => {
                self.tool.skip(self.line, not_run(name, &texts));
                self.print(None)
            }
        }
    }

    /// Runs `expr` or `bc`. Only the basic operations on decimal integers are known, where both agree with the shell.
    fn print_arithmetic(&mut self, expression: &str) -> Exec<Status> {
        let mut numbers = expression.split(|it: char| it.is_whitespace() || "+-*/%()".contains(it));
        let plain =
            numbers.all(|it| it.is_empty() || it.parse::<u64>().is_ok_and(|number| number.to_string() == it));
        let value = if plain { self.calculate(expression) } else { None };
        self.print(value.map(|value| format!("{value}\n")))
    }

    fn eval(&mut self, script: &str) -> Exec<Status> {
        self.spend(16 * script.len())?;
        let list = Parser::new(script, self.line, self.depth).script()?;
        self.list(&list)
    }

    fn seq(&mut self, arguments: &[&str]) -> Exec<Status> {
        let numbers: Option<Vec<i64>> = arguments.iter().map(|it| it.parse().ok()).collect();
        let numbers = match numbers.as_deref() {
            Some(&[last]) => self.range(1, 1, last, 0)?,
            Some(&[first, last]) => self.range(first, 1, last, 0)?,
            Some(&[first, step, last]) if step != 0 => self.range(first, step, last, 0)?,
            _ => return self.print(None),
        };
        self.print(Some(numbers.iter().map(|number| format!("{number}\n")).collect()))
    }

    fn shift(&mut self, words: &[&str]) -> Exec<Status> {
        let Some(old) = &self.arguments else { return Ok(Status::Success) };
        let count = words.first().map_or(Some(1), |count| count.parse().ok());
        self.replace_arguments(count.map(|count| old.get(count..).unwrap_or_default().to_vec()))
    }

    /// Runs `set`. Its options, such as `-e`, are ignored.
    fn set(&mut self, words: &[&str]) -> Exec<Status> {
        let arguments = match words {
            ["--", rest @ ..] => rest,
            [first, ..] if !first.starts_with(['-', '+']) => words,
            _ => return Ok(Status::Success),
        };
        self.replace_arguments(Some(arguments.iter().map(|&word| word.to_owned()).collect()))
    }

    fn replace_arguments(&mut self, new: Option<Vec<String>>) -> Exec<Status> {
        self.spend_on_copy(new.iter().flatten())?;
        self.arguments = if self.is_certain() { new } else { None };
        self.variables.changes += 1;
        Ok(Status::Success)
    }

    /// Runs `exit`, `return`, `break` or `continue`.
    ///
    /// The jump is not taken if it is uncertain. Nor is an `exit` before anything has been added: such a
    /// script is checking its machine, and is read as if the check had passed.
    fn jump(&mut self, keyword: &str, argument: Option<&str>) -> Exec<Status> {
        let number = argument.and_then(|text| text.parse::<u32>().ok());
        let is_guard = keyword == "exit" && self.tool.is_untouched();
        if self.is_certain() && !is_guard {
            if argument.is_some() {
                self.status = number.map_or(Status::Unknown, |number| Status::from(number == 0));
            }
            return Err(match keyword {
                "exit" => Unwind::Exit,
                "return" => Unwind::Return,
                "break" => Unwind::Break(number.unwrap_or(1)),
                _ => Unwind::Continue(number.unwrap_or(1)),
            });
        }
        // An uncertain jump that only handles an error, as in `|| exit 1`, is not worth a note.
        let handles_error = self.tool.is_untouched() || number.is_some_and(|number| number != 0);
        if self.is_certain() || !handles_error {
            let message = format!("what follows is read as if this `{keyword}` were not reached");
            let help = format!("if it is reached on your machine, remove what it skips; or {CURE}");
            self.tool.skip(self.line, Problem::new(message, help));
        }
        Ok(Status::Success)
    }
}

/// The note for a program that is not interpreted.
fn not_run(name: &str, arguments: &[&str]) -> Problem {
    match (name, arguments) {
        ("." | "source", [file, ..]) => Problem::new(
            format!("the file {} is not read", quoted(&shown(file))),
            format!("if it sets rates or runs tc, paste it in here; or {CURE}"),
        ),
        ("iptables" | "ip6tables" | "nft" | "ebtables", _) => Problem::new(
            format!("the rules of `{name}` stay where they are, and are not imported"),
            "keep those that set marks, which a policy matches; where one sets a class, add a `match` to that",
        ),
        _ => Problem::new(
            format!("{} is not run, so whatever it does is left out", quoted(&shown(name))),
            format!("if it matters to tc, {CURE}"),
        ),
    }
}
