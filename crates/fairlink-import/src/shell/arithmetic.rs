//! The integer arithmetic of `$((…))`, `let` and `expr`.

use super::limits::MAX_DEPTH;
use super::state::Shell;
use super::syntax::name_at;

struct Operator {
    symbol: &'static str,
    /// A higher one binds more tightly.
    precedence: u8,
    /// Gives `None` on overflow or division by zero.
    apply: fn(i64, i64) -> Option<i64>,
}

impl Operator {
    const fn new(symbol: &'static str, precedence: u8, apply: fn(i64, i64) -> Option<i64>) -> Self {
        Self { symbol, precedence, apply }
    }

    /// The operator at the start of the text.
    fn at(text: &str) -> Option<&'static Self> {
        OPERATORS.iter().find(|operator| text.starts_with(operator.symbol))
    }

    /// Whether it compares, and so has no form like `+=`.
    fn is_comparison(&self) -> bool {
        ["==", "!=", "<=", ">=", "<", ">"].contains(&self.symbol)
    }
}

/// The binary operators. Each comes before any shorter one that it begins with.
static OPERATORS: [Operator; 19] = [
    Operator::new("||", 1, |a, b| Some((a != 0 || b != 0).into())),
    Operator::new("&&", 2, |a, b| Some((a != 0 && b != 0).into())),
    Operator::new("|", 3, |a, b| Some(a | b)),
    Operator::new("^", 4, |a, b| Some(a ^ b)),
    Operator::new("&", 5, |a, b| Some(a & b)),
    Operator::new("==", 6, |a, b| Some((a == b).into())),
    Operator::new("!=", 6, |a, b| Some((a != b).into())),
    Operator::new("<<", 8, |a, b| a.checked_shl(b.try_into().ok()?)),
    Operator::new(">>", 8, |a, b| a.checked_shr(b.try_into().ok()?)),
    Operator::new("<=", 7, |a, b| Some((a <= b).into())),
    Operator::new(">=", 7, |a, b| Some((a >= b).into())),
    Operator::new("<", 7, |a, b| Some((a < b).into())),
    Operator::new(">", 7, |a, b| Some((a > b).into())),
    Operator::new("+", 9, i64::checked_add),
    Operator::new("-", 9, i64::checked_sub),
    Operator::new("**", 11, |a, b| a.checked_pow(b.try_into().ok()?)),
    Operator::new("*", 10, i64::checked_mul),
    Operator::new("/", 10, i64::checked_div),
    Operator::new("%", 10, i64::checked_rem),
];

/// Reads an integer: decimal, `0x1f`, `017` or `16#1f`.
pub fn integer(text: &str) -> Option<i64> {
    let (radix, digits) = match (text.split_once('#'), text.strip_prefix("0x")) {
        (Some((radix, digits)), _) => (radix.parse().ok().filter(|radix| (2..=36).contains(radix))?, digits),
        (_, Some(digits)) => (16, digits),
        _ => (if text.starts_with('0') { 8 } else { 10 }, text),
    };
    i64::from_str_radix(digits, radix).ok()
}

/// Evaluates an expression while parsing it, by precedence climbing.
struct Calculation<'a, 'b> {
    shell: &'a mut Shell<'b>,
    rest: &'a str,
    depth: usize,
}

impl Shell<'_> {
    /// Evaluates an expression. `None` if it is not valid, overflows, or needs a value that is unknown.
    pub fn calculate(&mut self, expression: &str) -> Option<i64> {
        let mut calculation = Calculation { shell: self, rest: expression, depth: 0 };
        let mut value = calculation.assignment();
        while calculation.eat(",") {
            value = value.and(calculation.assignment());
        }
        if calculation.rest.is_empty() { value } else { None }
    }
}

impl Calculation<'_, '_> {
    fn eat(&mut self, token: &str) -> bool {
        self.rest = self.rest.trim_start();
        let Some(rest) = self.rest.strip_prefix(token) else { return false };
        self.rest = rest;
        true
    }

    fn nested(&mut self, read: impl FnOnce(&mut Self) -> Option<i64>) -> Option<i64> {
        self.depth += 1;
        let value = if self.depth > MAX_DEPTH { None } else { read(self) };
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

    /// Evaluates an assignment, a `?:` or anything that binds more tightly.
    fn assignment(&mut self) -> Option<i64> {
        let start = self.rest.trim_start();
        let name = name_at(start);
        let after = start[name.len()..].trim_start();
        let compound = Operator::at(after).filter(|operator| !operator.is_comparison());
        let after_operator = &after[compound.map_or(0, |operator| operator.symbol.len())..];
        if !name.is_empty()
            && let Some(operand) = after_operator.strip_prefix('=')
            && !operand.starts_with('=')
        {
            self.rest = operand;
            let mut value = self.nested(Self::assignment);
            if let Some(operator) = compound {
                value = self.variable(name).zip(value).and_then(|(old, new)| (operator.apply)(old, new));
            }
            return self.store(name, value);
        }
        let value = self.binary(1)?;
        if !self.eat("?") {
            return Some(value);
        }
        let first = self.nested(Self::assignment)?;
        if !self.eat(":") {
            return None;
        }
        let second = self.nested(Self::assignment)?;
        Some(if value != 0 { first } else { second })
    }

    /// Evaluates operands joined by operators whose precedence is `least` or higher.
    fn binary(&mut self, least: u8) -> Option<i64> {
        let mut value = self.nested(Self::operand)?;
        loop {
            self.rest = self.rest.trim_start();
            let Some(operator) = Operator::at(self.rest).filter(|operator| operator.precedence >= least)
            else {
                return Some(value);
            };
            self.eat(operator.symbol);
            // Only `**` associates to the right.
            let right_least =
                if operator.symbol == "**" { operator.precedence } else { operator.precedence + 1 };
            let right = self.nested(|calculation| calculation.binary(right_least))?;
            value = (operator.apply)(value, right)?;
        }
    }

    /// Takes a `++` or `--`, and returns what it adds.
    fn increment(&mut self) -> Option<i64> {
        if self.eat("++") {
            Some(1)
        } else if self.eat("--") {
            Some(-1)
        } else {
            None
        }
    }

    fn operand(&mut self) -> Option<i64> {
        let pre_increment = self.increment();
        if pre_increment.is_none() {
            if self.eat("(") {
                let value = self.assignment()?;
                return self.eat(")").then_some(value);
            }
            if let Some(sign) = ["-", "+", "!", "~"].into_iter().find(|sign| self.eat(sign)) {
                let value = self.nested(Self::operand)?;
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
        let Some(increment) = pre_increment.or_else(|| self.increment()) else { return old };
        let new = self.store(token, old.and_then(|old| old.checked_add(increment)))?;
        if pre_increment.is_some() { Some(new) } else { old }
    }
}
