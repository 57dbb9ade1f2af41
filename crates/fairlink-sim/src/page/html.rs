//! The parts that all pages are made of. `maud` escapes whatever is not marked as markup.

use maud::{DOCTYPE, Markup, PreEscaped, html};

use crate::chart::{Chart, shorten};
use fairlink_text::Table;

/// A page that needs no other file, and lets the browser fetch and run nothing.
pub(crate) fn document(title: &str, body: &Markup) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'";
                title { (title) }
                style { (PreEscaped(include_str!("style.css"))) }
            }
            body { main { h1 { (title) } (body) } }
        }
    };
    page.into_string()
}

pub(crate) fn verdict(is_good: bool, text: &str) -> Markup {
    html! { span.good[is_good].bad[!is_good] { (if is_good { "✓ " } else { "✗ " }) (text) } }
}

pub(crate) fn charts<'a>(charts: impl IntoIterator<Item = &'a Chart>) -> Markup {
    html! {
        div.charts {
            @for chart in charts.into_iter().filter(|chart| !chart.is_empty()) {
                figure.wide[chart.is_wide] {
                    figcaption { (chart.title) }
                    div role="img" aria-label=(chart.title) { (PreEscaped(chart.svg())) }
                }
            }
        }
    }
}

pub(crate) fn table(table: &Table) -> Markup {
    let (headings, rows) = (&table.rows()[0], &table.rows()[1..]);
    html! {
        div.table {
            table {
                thead { tr { @for (at, heading) in headings.iter().enumerate() { th.words[table.holds_words(at)] { (heading) } } } }
                tbody {
                    @for row in rows {
                        tr {
                            @for at in 0..headings.len() {
                                td.words[table.holds_words(at)] { (row.get(at).map(|cell| shorten(cell, 64)).unwrap_or_default()) }
                            }
                        }
                    }
                }
            }
        }
    }
}
