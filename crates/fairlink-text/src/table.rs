//! Text in columns.

use std::io::{self, Write};

use unicode_width::UnicodeWidthStr;

use super::show::NOTHING;

/// A table of text. Words are aligned to the left and numbers to the right.
///
/// Unless it is told otherwise, the first column holds words and the others numbers.
#[derive(Clone)]
pub struct Table {
    /// The headings come first. A row may be shorter than they are.
    rows: Vec<Vec<String>>,
    /// How many of the leading columns hold words.
    leading_word_columns: usize,
    trailing_word_columns: usize,
}

impl Table {
    /// A table with no rows.
    pub fn new(headings: &[&str]) -> Self {
        Self {
            rows: vec![headings.iter().map(|&heading| heading.to_owned()).collect()],
            leading_word_columns: 1,
            trailing_word_columns: 0,
        }
    }

    /// Sets how many of the leading columns hold words.
    pub fn starting_with_words(self, columns: usize) -> Self {
        Self { leading_word_columns: columns, ..self }
    }

    /// Makes the last column that holds numbers one of words.
    pub fn ending_in_words(self) -> Self {
        Self { trailing_word_columns: self.trailing_word_columns + 1, ..self }
    }

    /// Adds a row.
    pub fn row(&mut self, cells: impl IntoIterator<Item = String>) {
        self.rows.push(cells.into_iter().collect());
    }

    /// Leaves out those of these `columns` in which no row has a value.
    pub fn without_empty(mut self, columns: std::ops::Range<usize>) -> Self {
        for column in columns.rev() {
            let mut cells = self.rows[1..].iter().filter_map(|row| row.get(column));
            if cells.all(|cell| cell.is_empty() || cell == NOTHING) {
                for row in self.rows.iter_mut().filter(|row| column < row.len()) {
                    row.remove(column);
                }
            }
        }
        self
    }

    /// The headings, and then each row. A row may be shorter than the headings.
    pub fn rows(&self) -> &[Vec<String>] {
        &self.rows
    }

    /// Whether the column holds words, which are aligned to the left.
    pub fn holds_words(&self, column: usize) -> bool {
        column < self.leading_word_columns || column + self.trailing_word_columns >= self.rows[0].len()
    }

    /// Writes it as plain text.
    pub fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        self.lines().try_for_each(|line| writeln!(out, "{line}"))
    }

    /// Its lines as plain text, the headings first.
    pub fn lines(&self) -> impl Iterator<Item = String> {
        let mut widths = vec![0; self.rows[0].len()];
        for row in &self.rows {
            for (width, cell) in widths.iter_mut().zip(row) {
                *width = cell.width().max(*width);
            }
        }
        self.rows.iter().map(move |row| {
            let cells = row.iter().zip(&widths).enumerate().map(|(column, (cell, width))| {
                let padding = " ".repeat(width - cell.width());
                if self.holds_words(column) { format!("{cell}{padding}") } else { format!("{padding}{cell}") }
            });
            cells.collect::<Vec<_>>().join("  ").trim_end().to_owned()
        })
    }
}
