//! The parts that all pages are made of. `maud` escapes whatever is not marked as markup.

use fairlink_text::Table;
use maud::{DOCTYPE, Markup, PreEscaped, html};

use crate::chart::{Chart, shorten};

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

/// A pass or a failure, told by a sign as well as by colour.
pub(crate) fn verdict(is_good: bool, text: &str) -> Markup {
    html! { span.good[is_good].bad[!is_good] { (if is_good { "✓ " } else { "✗ " }) (text) } }
}

/// A grid of the charts that have something to show.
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
    let headings = &table.rows()[0];
    let rows = &table.rows()[1..];
    html! {
        div.table {
            table {
                thead {
                    tr {
                        @for (column, heading) in headings.iter().enumerate() {
                            th.words[table.holds_words(column)] { (heading) }
                        }
                    }
                }
                tbody {
                    @for row in rows {
                        tr {
                            @for column in 0..headings.len() {
                                @let cell = row.get(column).map_or("", String::as_str);
                                td.words[table.holds_words(column)] { (shorten(cell, 64)) }
                            }
                        }
                    }
                }
            }
        }
    }
}
