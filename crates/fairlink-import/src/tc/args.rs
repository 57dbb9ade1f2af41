//! The arguments of a `tc` command, and its abbreviated keywords.

use fairlink_text::{Problem, quoted};

/// The first of the `keywords` that `word` equals or abbreviates. One listed with `=` in front must be equal.
pub fn keyword(word: &str, keywords: &[&'static str]) -> Option<&'static str> {
    keywords.iter().find_map(|keyword| match keyword.strip_prefix('=') {
        Some(whole) => (whole == word).then_some(whole),
        None => (!word.is_empty() && keyword.starts_with(word)).then_some(keyword),
    })
}

/// The error for a `word` that is none of the `keywords` of a `thing`.
pub fn unknown(thing: &str, word: &str, keywords: &[&str]) -> Problem {
    Problem::unknown(thing, word, keywords.iter().map(|keyword| keyword.trim_start_matches('=')))
}

/// A way to read a value, and how to write one.
pub struct Syntax<T> {
    pub parse: fn(&str) -> Option<T>,
    pub help: &'static str,
}

/// A cursor over a command's words.
pub struct Args<'a> {
    pub rest: &'a [String],
}

impl<'a> Iterator for Args<'a> {
    type Item = &'a str;

    fn next(&mut self) -> Option<&'a str> {
        self.rest.split_off_first().map(String::as_str)
    }
}

impl<'a> Args<'a> {
    pub fn new(words: &'a [String]) -> Self {
        Self { rest: words }
    }

    pub fn peek(&self) -> Option<&'a str> {
        self.rest.first().map(String::as_str)
    }

    /// Takes the next word if it is one of these.
    pub fn keyword(&mut self, keywords: &[&'static str]) -> Option<&'static str> {
        let found = keyword(self.peek()?, keywords)?;
        self.next();
        Some(found)
    }

    /// Takes the value of `key`, which was the last word.
    pub fn text(&mut self, key: &str) -> Result<&'a str, Problem> {
        self.next()
            .ok_or_else(|| Problem::new(format!("the command ends after {}", quoted(key)), "give the value"))
    }

    /// Takes the value of `key`, and parses it.
    pub fn read<T>(&mut self, key: &str, Syntax { parse, help }: Syntax<T>) -> Result<T, Problem> {
        let text = self.text(key)?;
        parse(text).ok_or_else(|| Problem::new(format!("{} is not valid after `{key}`", quoted(text)), help))
    }
}
