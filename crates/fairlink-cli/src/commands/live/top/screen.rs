//! The terminal that `top` draws on and reads keys from.

use std::io::{self, Write};
use std::time::{Duration, Instant};

use crossterm::event::{self, Event, KeyCode, KeyModifiers};
use crossterm::style::{Attribute, Print, SetAttribute};
use crossterm::terminal::{self, Clear, ClearType};
use crossterm::{cursor, execute, queue};
use fairlink_shaper::control::Client;
use fairlink_text::{Diagnostic, Problem};
use unicode_width::UnicodeWidthChar;

use super::rows::Arrangement;
use super::session::{Session, Style};
use super::table::Updates;

/// Keeps the terminal in raw mode, on its alternate screen, until it is dropped.
struct Screen;

impl Screen {
    fn enter() -> io::Result<Self> {
        terminal::enable_raw_mode()?;
        // Made first, so that raw mode is left again if the next step fails.
        let screen = Self;
        execute!(io::stdout(), terminal::EnterAlternateScreen, terminal::DisableLineWrap, cursor::Hide)?;
        Ok(screen)
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        _ = execute!(io::stdout(), cursor::Show, terminal::EnableLineWrap, terminal::LeaveAlternateScreen);
        _ = terminal::disable_raw_mode();
    }
}

/// The terminal's columns and rows. One that gives no usable size is taken to have 80 and 24.
fn size() -> (usize, usize) {
    match terminal::size() {
        Ok((columns, rows)) if columns > 0 && rows > 1 => (columns.into(), rows.into()),
        _ => (80, 24),
    }
}

fn terminal_failed(error: io::Error) -> Diagnostic {
    Problem::new(format!("cannot use the terminal: {error}"), "use `fairlink status`, or --count")
        .at("top", None)
}

/// Redraws the screen at each interval and after each key, until the user quits.
pub fn watch(
    client: &Client,
    updates: Updates,
    arrangement: Arrangement,
    interval: Duration,
) -> Result<(), Diagnostic> {
    let _screen = Screen::enter().map_err(terminal_failed)?;
    let mut session = Session::new(updates, arrangement, size());
    let mut due = Instant::now() + interval;
    loop {
        draw(&session.frame(), size().0).map_err(terminal_failed)?;
        if !event::poll(due.saturating_duration_since(Instant::now())).map_err(terminal_failed)? {
            session.updates.push(client.status()?);
            session.rebuild();
            due = Instant::now() + interval;
            continue;
        }
        match event::read().map_err(terminal_failed)? {
            Event::Key(key) => {
                let is_interrupt =
                    key.code == KeyCode::Char('c') && key.modifiers.contains(KeyModifiers::CONTROL);
                let search = session.arrangement.search.clone();
                if is_interrupt || !session.press(key.code) {
                    return Ok(());
                }
                if session.arrangement.search != search {
                    session.arrangement.find_owners(client)?;
                    session.rebuild();
                }
            }
            Event::Resize(..) => session.resize(size()),
            _ => {}
        }
    }
}

fn draw(rows: &[(String, Style)], width: usize) -> io::Result<()> {
    let mut out = io::BufWriter::new(io::stdout().lock());
    for (number, (text, style)) in (0..).zip(rows) {
        let attribute = match style {
            Style::Plain => Attribute::Reset,
            Style::Bold => Attribute::Bold,
            Style::Reverse => Attribute::Reverse,
        };
        queue!(out, cursor::MoveTo(0, number), Clear(ClearType::CurrentLine), SetAttribute(attribute))?;
        queue!(out, Print(start_of(text, width)), SetAttribute(Attribute::Reset))?;
    }
    out.flush()
}

/// As much of a text as fits in so many columns. The terminal would put its last character in the last column.
fn start_of(text: &str, width: usize) -> &str {
    let mut used = 0;
    for (at, character) in text.char_indices() {
        used += character.width().unwrap_or(0);
        if used > width {
            return &text[..at];
        }
    }
    text
}
