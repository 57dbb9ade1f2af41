//! The rows that a spreadsheet or a report adds to sum up the others.

use csv::StringRecord;

use super::columns::{Column, Layout};

/// How such a row is labelled, in the languages of common spreadsheets.
const LABELS: [&str; 10] =
    ["total", "totals", "subtotal", "sum", "summe", "gesamt", "gesamtergebnis", "totaal", "totale", "somme"];

/// Whether a row is a total. It has no address, and either a label or, if it is the last, another sign:
/// it has no id, or `adds_up` says that its rate is the sum of those above.
pub fn is_total(layout: &Layout, row: &StringRecord, is_last: bool, adds_up: impl FnOnce() -> bool) -> bool {
    let cell = |column| layout.cell(row, column);
    if [Column::Ipv4, Column::Ipv6].into_iter().any(|column| cell(column).contains(['.', ':'])) {
        return false;
    }
    let first = row.iter().find(|field| !field.trim().is_empty()).unwrap_or_default().to_lowercase();
    let is_labelled = first.split(|letter: char| !letter.is_alphabetic()).any(|word| LABELS.contains(&word));
    let is_named_so = LABELS.contains(&cell(Column::CircuitName).to_lowercase().as_str());
    is_labelled || is_last && (is_named_so || cell(Column::CircuitId).is_empty() || adds_up())
}
