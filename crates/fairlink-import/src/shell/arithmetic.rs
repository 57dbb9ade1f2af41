//! The integer arithmetic of `$((…))`, `let` and `expr`.

use super::syntax::name_at;
use super::{DEEPEST, Shell};

type Operation = fn(i64, i64) -> Option<i64>;

/// With their precedences. Each comes before any other that it begins with.
const OPERATORS: [(&str, u8, Operation); 19] = [
    ("||", 1, |a, b| Some((a != 0 || b != 0).into())),
    ("&&", 2, |a, b| Some((a != 0 && b != 0).into())),
    ("|", 3, |a, b| Some(a | b)),
    ("^", 4, |a, b| Some(a ^ b)),
    ("&", 5, |a, b| Some(a & b)),
    ("==", 6, |a, b| Some((a == b).into())),
    ("!=", 6, |a, b| Some((a != b).into())),
    ("<<", 8, |a, b| a.checked_shl(b.try_into().ok()?)),
    (">>", 8, |a, b| a.checked_shr(b.try_into().ok()?)),
    ("<=", 7, |a, b| Some((a <= b).into())),
    (">=", 7, |a, b| Some((a >= b).into())),
    ("<", 7, |a, b| Some((a < b).into())),
    (">", 7, |a, b| Some((a > b).into())),
    ("+", 9, i64::checked_add),
    ("-", 9, i64::checked_sub),
    ("**", 11, |a, b| a.checked_pow(b.try_into().ok()?)),
    ("*", 10, i64::checked_mul),
    ("/", 10, i64::checked_div),
    ("%", 10, i64::checked_rem),
];

/// Decimal, `0x1f`, `017` or `16#1f`.
pub fn integer(text: &str) -> Option<i64> {
    let (radix, digits) = match (text.split_once('#'), text.strip_prefix("0x")) {
        (Some((radix, digits)), _) => (radix.parse().ok().filter(|radix| (2..=36).contains(radix))?, digits),
        (_, Some(digits)) => (16, digits),
        _ => (if text.starts_with('0') { 8 } else { 10 }, text),
    };
    i64::from_str_radix(digits, radix).ok()
}

struct Calculation<'a, 'b> {
    shell: &'a mut Shell<'b>,
    rest: &'a str,
    depth: usize,
}

impl Shell<'_> {
    /// `None` if the expression is not valid, overflows, or needs a value that is unknown.
    pub fn calculate(&mut self, expression: &str) -> Option<i64> {
        let mut calculation = Calculation { shell: self, rest: expression, depth: 0 };
        let mut value = calculation.assignment();
        while calculation.eat(",") {
            value = value.and(calculation.assignment());
        }
        value.filter(|_| calculation.rest.is_empty())
    }
}

impl Calculation<'_, '_> {
    fn eat(&mut self, token: &str) -> bool {
        self.rest = self.rest.trim_start();
        self.rest.strip_prefix(token).map(|rest| self.rest = rest).is_some()
    }

    fn deeper(&mut self, read: impl FnOnce(&mut Self) -> Option<i64>) -> Option<i64> {
        self.depth += 1;
        let value = if self.depth > DEEPEST { None } else { read(self) };
        self.depth -= 1;
        value
    }

    fn variable(&self, name: &str) -> Option<i64> {
        match self.shell.variables.get(name)?.first().filter(|text| text.len() <= 80)?.trim() {
            "" => Some(0),
            text => integer(text),
        }
    }

    fn store(&mut self, name: &str, value: Option<i64>) -> Option<i64> {
        self.shell.assign(name, value.map(|value| vec![value.to_string()]), false);
        value
    }

    fn assignment(&mut self) -> Option<i64> {
        let start = self.rest.trim_start();
        let name = name_at(start);
        let after = start[name.len()..].trim_start();
        let compound = OPERATORS
            .iter()
            .find(|(operator, ..)| after.starts_with(operator))
            .filter(|it| !matches!(it.1, 6 | 7));
        let operand = after[compound.map_or(0, |it| it.0.len())..].strip_prefix('=');
        if let Some(operand) = operand.filter(|operand| !name.is_empty() && !operand.starts_with('=')) {
            self.rest = operand;
            let value = self.deeper(Self::assignment);
            let value = compound.map_or(value, |(.., operation)| operation(self.variable(name)?, value?));
            return self.store(name, value);
        }
        let value = self.binary(1)?;
        if !self.eat("?") {
            return Some(value);
        }
        let first = self.deeper(Self::assignment)?;
        let second = self.eat(":").then(|| self.deeper(Self::assignment))??;
        Some(if value != 0 { first } else { second })
    }

    fn binary(&mut self, least: u8) -> Option<i64> {
        let mut value = self.deeper(Self::operand)?;
        loop {
            self.rest = self.rest.trim_start();
            let next = OPERATORS.iter().find(|(operator, ..)| self.rest.starts_with(operator));
            let Some(&(operator, precedence, operation)) = next.filter(|it| it.1 >= least) else {
                return Some(value);
            };
            self.eat(operator);
            // Only the power groups from the right.
            value = operation(value, self.deeper(|it| it.binary(precedence + u8::from(operator != "**")))?)?;
        }
    }

    fn step(&mut self) -> Option<i64> {
        [("++", 1), ("--", -1)].into_iter().find(|(token, _)| self.eat(token)).map(|(_, step)| step)
    }

    fn operand(&mut self) -> Option<i64> {
        let before = self.step();
        if before.is_none() {
            if self.eat("(") {
                return self.assignment().filter(|_| self.eat(")"));
            }
            if let Some(sign) = ["-", "+", "!", "~"].into_iter().find(|sign| self.eat(sign)) {
                let value = self.deeper(Self::operand)?;
                return match sign {
                    "-" => value.checked_neg(),
                    "!" => Some((value == 0).into()),
                    "~" => Some(!value),
                    _ => Some(value),
                };
            }
        }
        let end = self.rest.find(|it: char| !it.is_ascii_alphanumeric() && !"_#".contains(it));
        let (token, rest) = self.rest.split_at(end.unwrap_or(self.rest.len()));
        self.rest = rest;
        if name_at(token).is_empty() {
            return integer(token);
        }
        let old = self.variable(token);
        match before.or_else(|| self.step()) {
            Some(step) => self
                .store(token, old.and_then(|old| old.checked_add(step)))
                .and_then(|new| before.map_or(old, |_| Some(new))),
            None => old,
        }
    }
}
