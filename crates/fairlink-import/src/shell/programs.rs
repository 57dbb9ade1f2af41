//! The programs that a script runs: the few whose result we can work out, and all the others.

use super::arithmetic::integer;
use super::calls::is_for_tc;
use super::conditions::test;
use super::unknown::{Unknown, is_known, shown};
use super::words::Parser;
use super::{Flow, Leave, Shell, Status};
use fairlink_text::{Problem, quoted};

/// Programs that run their arguments as a command.
const WRAPPERS: [&str; 8] = ["sudo", "doas", "env", "exec", "time", "nice", "nohup", "busybox"];

/// Programs that shape nothing, and that we take to succeed.
#[rustfmt::skip]
const CHORES: [&str; 24] = [
    ":", "true", "cd", "sleep", "wait", "trap", "umask", "shopt", "logger", "mkdir", "touch", "rm", "chmod",
    "modprobe", "insmod", "rmmod", "ifconfig", "ethtool", "sysctl", "clear", "log_daemon_msg", "log_end_msg",
    "log_action_msg", "log_success_msg",
];

/// Programs that shape nothing, and whose answers we cannot know.
#[rustfmt::skip]
const QUERIES: [&str; 22] = [
    "grep", "egrep", "awk", "sed", "cut", "tr", "head", "tail", "sort", "uniq", "wc", "bc", "id", "whoami",
    "date", "uname", "hostname", "lsmod", "ls", "basename", "dirname", "cat",
];

fn program(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

/// What `printf` prints, if its format has only `%s`, `%d` and `%x`, with or without leading zeros.
fn formatted(format: &str, mut arguments: &[String]) -> Option<String> {
    let mut text = String::new();
    let format = format.replace("\\n", "\n").replace("\\t", "\t");
    while text.len() < 1 << 16 {
        let (mut pieces, before) = (format.split('%'), arguments.len());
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
    /// `None` is output that we cannot know, and so is any in doubt.
    pub fn print(&mut self, text: Option<String>) -> Flow<Status> {
        self.spend(text.as_ref().map_or(0, String::len))?;
        let status = text.is_some().then_some(true);
        if let Some(output) = &mut self.output {
            let text = text.filter(|_| self.doubt.is_none());
            output.push((self.line, text.unwrap_or_else(|| Unknown::Computed.named(""))));
        }
        Ok(status)
    }

    pub fn run(&mut self, words: &[String]) -> Flow<Status> {
        let Some((first, arguments)) = words.split_first() else { return Ok(Some(true)) };
        if let Some(function) = self.functions.get(first).cloned() {
            return self.call(&function, arguments);
        }
        let texts: Vec<&str> = arguments.iter().map(String::as_str).collect();
        let tc_at = || texts.iter().position(|word| program(word) == "tc");
        match (program(first), texts.as_slice()) {
            ("tc", _) => self.tc(arguments),
            ("which", [name]) | ("command" | "type", ["-v" | "-p" | "-P", name]) => {
                self.print((program(name) == "tc").then(|| "tc\n".to_owned()))
            }
            ("command", _) => self.deeper(|shell| shell.run(arguments)),
            ("ip", ["netns", "exec", _, ..]) => self.deeper(|shell| shell.run(&arguments[3..])),
            (name, _) if WRAPPERS.contains(&name) => {
                let start =
                    tc_at().or_else(|| texts.iter().position(|it| !it.starts_with('-') && !it.contains('=')));
                self.deeper(|shell| shell.run(&arguments[start.unwrap_or(arguments.len())..]))
            }
            ("eval", _) => self.evaluate(&texts.join(" ")),
            ("sh" | "bash", ["-c", script]) => self.evaluate(script),
            ("test", _) => Ok(test(arguments, false)),
            ("[", [.., "]"]) => Ok(test(&arguments[..arguments.len() - 1], false)),
            ("false" | "getopts", _) => Ok(Some(false)),
            (name @ ("exit" | "return" | "break" | "continue"), _) => {
                self.leave(name, texts.first().copied())
            }
            ("echo", ["-n", rest @ ..]) => self.print(Some(rest.join(" "))),
            ("echo", ["-e", rest @ ..]) => self.print(Some(rest.join(" ").replace("\\n", "\n") + "\n")),
            ("echo", _) => self.print(Some(texts.join(" ") + "\n")),
            ("printf", ["-v", name, format, ..]) => {
                self.assign(name, formatted(format, &arguments[3..]).map(|text| vec![text]), false);
                Ok(Some(true))
            }
            ("printf", [format, ..]) => self.print(formatted(format, &arguments[1..])),
            ("cat", []) if self.doubt.is_none() && self.input.is_some() => {
                let lines = self.input.take().unwrap_or_default();
                self.spend(lines.iter().map(|(_, text)| text.len() + 8).sum())?;
                self.output.iter_mut().for_each(|output| output.extend_from_slice(&lines));
                Ok(Some(true))
            }
            ("bc", []) => {
                let sum: String = self.input.take().into_iter().flatten().map(|(_, text)| text).collect();
                self.print_sum(&sum)
            }
            ("seq", _) => self.sequence(&texts),
            ("expr", _) => self.print_sum(&texts.join(" ")),
            ("let", _) => Ok(texts.iter().fold(None, |_, text| self.calculate(text)).map(|value| value != 0)),
            ("unset", _) => {
                texts.iter().for_each(|name| self.assign(name, Some(Vec::new()), false));
                Ok(Some(true))
            }
            ("read" | "mapfile" | "readarray", _) => {
                texts.iter().for_each(|name| self.assign(name, None, false));
                Ok(None)
            }
            ("shift" | "set", _) => self.set_arguments(first == "shift", &texts),
            ("ip", _) if !texts.iter().any(|word| ["add", "set", "del", "delete"].contains(word)) => {
                self.print(None)
            }
            (name, _) if name == "ip" || CHORES.contains(&name) => Ok(Some(true)),
            (name, _) if QUERIES.contains(&name) => self.print(None),
            _ if is_for_tc(words) => self.tc(words),
            _ if !is_known(first) && is_for_tc(arguments) => self.tc(arguments),
            (_, [next, ..]) if !is_known(first) && program(next) == "tc" => self.tc(&arguments[1..]),
            (name, _) => {
                self.tool.skip(self.line, not_run(name, &texts));
                self.print(None)
            }
        }
    }

    /// `expr` and `bc` agree with the shell on the four operations and on decimal whole numbers.
    fn print_sum(&mut self, sum: &str) -> Flow<Status> {
        let mut numbers = sum.split(|it: char| it.is_whitespace() || "+-*/%()".contains(it));
        let plain =
            numbers.all(|it| it.is_empty() || it.parse::<u64>().is_ok_and(|number| number.to_string() == it));
        let value = plain.then(|| self.calculate(sum)).flatten();
        self.print(value.map(|value| format!("{value}\n")))
    }

    fn evaluate(&mut self, script: &str) -> Flow<Status> {
        self.spend(16 * script.len())?;
        let list = Parser::new(script, self.line, self.depth).script()?;
        self.list(&list)
    }

    fn sequence(&mut self, arguments: &[&str]) -> Flow<Status> {
        let numbers: Option<Vec<i64>> = arguments.iter().map(|it| it.parse().ok()).collect();
        let numbers = match numbers.as_deref() {
            Some(&[last]) => self.count(1, 1, last, 0)?,
            Some(&[first, last]) => self.count(first, 1, last, 0)?,
            Some(&[first, step, last]) if step != 0 => self.count(first, step, last, 0)?,
            _ => return self.print(None),
        };
        self.print(Some(numbers.iter().map(|number| format!("{number}\n")).collect()))
    }

    fn set_arguments(&mut self, shift: bool, words: &[&str]) -> Flow<Status> {
        let new = match (shift, words, &self.arguments) {
            (true, _, Some(old)) => {
                let count = words.first().map_or(Some(1), |count| count.parse().ok());
                count.map(|count| old.get(count..).unwrap_or_default().to_vec())
            }
            (false, [first, ..], _) if *first == "--" || !first.starts_with(['-', '+']) => {
                Some(words[usize::from(*first == "--")..].iter().map(|&word| word.to_owned()).collect())
            }
            _ => return Ok(Some(true)),
        };
        self.spend(new.iter().flatten().map(|word: &String| word.len() + 8).sum())?;
        self.arguments = new.filter(|_| self.doubt.is_none());
        self.variables.changes += 1;
        Ok(Some(true))
    }

    fn leave(&mut self, how: &str, argument: Option<&str>) -> Flow<Status> {
        let number = argument.and_then(|text| text.parse::<u32>().ok());
        // A script that may give up, or would before it has done anything, is checking its machine.
        let is_guard = how == "exit" && self.tool.is_blank();
        if self.doubt.is_none() && !is_guard {
            self.status = argument.map_or(self.status, |_| number.map(|number| number == 0));
            return Err(match how {
                "exit" => Leave::Exit,
                "return" => Leave::Return,
                "break" => Leave::Break(number.unwrap_or(1)),
                _ => Leave::Continue(number.unwrap_or(1)),
            });
        }
        if self.doubt.is_none() || !self.tool.is_blank() && number.is_none_or(|number| number == 0) {
            let message = format!("what follows is read as if this `{how}` were not reached");
            self.tool.skip(
                self.line,
                Problem::new(message, "if it is reached on your machine, remove what it skips"),
            );
        }
        Ok(Some(true))
    }
}

fn not_run(name: &str, arguments: &[&str]) -> Problem {
    match (name, arguments) {
        ("." | "source", [file, ..]) => Problem::new(
            format!("the file {} is not read", quoted(&shown(file))),
            "if it sets rates or runs tc, paste it in here",
        ),
        ("iptables" | "ip6tables" | "nft" | "ebtables", _) => Problem::new(
            format!("the rules of `{name}` are left out"),
            "where one marks or classifies packets, add a `match` to the class",
        ),
        _ => Problem::new(
            format!("{} is not run, so whatever it does is left out", quoted(&shown(name))),
            "if it runs tc, import what `tc -d qdisc|class|filter show` prints afterwards",
        ),
    }
}
