//! The errors and warnings that reading a file has found so far. Reading goes on after an error, so that one run
//! reports them all.

use fairlink_text::{Diagnostic, Problem};

/// Reading stops after so many errors. More are mostly one mistake, repeated.
const MAX_ERRORS: usize = 50;

#[derive(Default)]
pub(super) struct Findings {
    errors: Vec<Diagnostic>,
    /// The lines that are not valid TOML. What the parser made of those is not worth another error.
    garbled_lines: Vec<u64>,
    warnings: Vec<Warning>,
}

/// The first warning of a kind.
struct Warning {
    kind: &'static str,
    diagnostic: Diagnostic,
    /// How many more there were of the same kind.
    repeats: usize,
}

impl Findings {
    /// Keeps an error, unless it is known already.
    pub fn add_error(&mut self, error: Diagnostic) {
        let is_garbled = error.line.is_some_and(|line| self.garbled_lines.contains(&line));
        if !self.is_full() && !is_garbled && !self.errors.contains(&error) {
            self.errors.push(error);
        }
    }

    /// Keeps an error of syntax, as the only one of its line.
    pub fn add_syntax_error(&mut self, error: Diagnostic) {
        let line = error.line;
        self.add_error(error);
        if !self.is_full() {
            self.garbled_lines.extend(line);
        }
    }

    pub fn last_error(&self) -> Option<Diagnostic> {
        self.errors.last().cloned()
    }

    /// Whether it is time to stop reading.
    pub fn is_full(&self) -> bool {
        self.errors.len() >= MAX_ERRORS
    }

    /// Keeps the first warning of each kind, and only counts the others.
    pub fn add_warning(&mut self, kind: &'static str, diagnostic: impl FnOnce() -> Diagnostic) {
        match self.warnings.iter_mut().find(|warning| warning.kind == kind) {
            Some(first) => first.repeats += 1,
            None => self.warnings.push(Warning { kind, diagnostic: diagnostic(), repeats: 0 }),
        }
    }

    /// The warnings, if there are no errors.
    ///
    /// # Errors
    /// All errors in the order of the file, each showing its line of `text`.
    pub fn finish(mut self, file: &str, text: &str) -> Result<Vec<Diagnostic>, Diagnostic> {
        let more = self.is_full().then(|| {
            let message = format!("reading stopped after {MAX_ERRORS} errors");
            Problem::new(message, "correct these, and check it again").at(file, None)
        });
        self.errors.sort_by_key(|error| error.line);
        let shown = self.errors.into_iter().map(|error| {
            match error.line.and_then(|line| text.lines().nth(line as usize - 1)) {
                Some(line) => error.showing(line.trim_start_matches('\u{feff}')),
                None => error,
            }
        });
        if let Some(errors) = Diagnostic::join(shown.chain(more)) {
            return Err(errors);
        }

        let mut warnings = Vec::new();
        for Warning { mut diagnostic, repeats, .. } in self.warnings {
            if repeats > 0 {
                diagnostic.problem.message += &format!(" (and {repeats} more like it)");
            }
            warnings.push(diagnostic);
        }
        Ok(warnings)
    }
}
