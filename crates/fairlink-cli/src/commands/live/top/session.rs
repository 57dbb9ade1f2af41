//! What `top` shows on a terminal, and what each key does to that.

use crossterm::event::KeyCode;

use super::rows::Arrangement;
use super::status;
use super::table::{COLUMNS, Line, Updates};

const KEYS: [(&str, &str); 11] = [
    ("arrows, PgUp, PgDn", "move; Home and End go to either end"),
    ("Tab", "go to the other direction"),
    ("Enter, left, right", "fold or unfold the class"),
    ("- +", "fold or unfold a whole level"),
    ("/", "search names, labels and addresses; Esc ends that"),
    ("s", "sort siblings by rate, load, delay, drops or policy"),
    ("f", "list leaves and hosts without the tree, to sort them all"),
    ("b", "show only what is busy"),
    ("u", "show only the busiest addresses that match no rule"),
    ("?", "show this, or go back"),
    ("q", "quit"),
];

/// The screen's rows that do not scroll: the headline, a title, headings and the keys.
const FIXED_ROWS: usize = 4;

#[derive(Clone, Copy, PartialEq)]
pub enum Style {
    Plain,
    Bold,
    Reverse,
}

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Watching,
    /// Keys go to the search.
    Typing,
    Help,
}

/// A line of the part that scrolls.
struct Placed {
    /// The index of its direction.
    section: usize,
    line: Line,
    style: Style,
}

pub struct Session {
    pub updates: Updates,
    pub arrangement: Arrangement,
    mode: Mode,
    /// Each direction's title and headings.
    headers: Vec<[String; 2]>,
    lines: Vec<Placed>,
    /// Indices into `lines`.
    cursor: usize,
    first_shown: usize,
    /// How many of `lines` fit on the screen.
    height: usize,
    width: usize,
}

impl Session {
    /// Unless a depth has been chosen, it folds as many levels as it takes for a direction to fit the screen.
    pub fn new(updates: Updates, mut arrangement: Arrangement, size: (usize, usize)) -> Self {
        let sides = &updates.now.directions;
        let fits = |depth| {
            let folded = Arrangement { depth, ..arrangement.clone() };
            sides.iter().all(|side| folded.rows(side).len() + FIXED_ROWS <= size.1)
        };
        if arrangement.depth == usize::MAX && !fits(usize::MAX) {
            arrangement.depth = (2..=deepest(&updates)).rev().find(|&depth| fits(depth)).unwrap_or(1);
        }
        let mut session = Self {
            updates,
            arrangement,
            mode: Mode::Watching,
            headers: Vec::new(),
            lines: Vec::new(),
            cursor: 0,
            first_shown: 0,
            height: 0,
            width: 0,
        };
        session.resize(size);
        session
    }

    /// Takes the terminal's columns and rows.
    pub fn resize(&mut self, (columns, rows): (usize, usize)) {
        self.width = columns;
        self.height = rows.saturating_sub(FIXED_ROWS).max(1);
        self.rebuild();
    }

    /// Makes the lines again. The cursor stays on its class, unless it is at the top, where the greatest should stay in view.
    pub fn rebuild(&mut self) {
        let identity = |placed: &Placed| Some((placed.section, placed.line.name.clone()?));
        let selected = if self.cursor == 0 { None } else { self.lines.get(self.cursor).and_then(identity) };
        self.headers.clear();
        self.lines.clear();
        for (index, section) in self.updates.sections(&self.arrangement, self.width).into_iter().enumerate() {
            let place = |line, style| Placed { section: index, line, style };
            if index > 0 {
                let header = [String::new(), section.title.clone(), section.headings.clone()];
                self.lines.extend(header.map(|text| place(Line { text, ..Line::default() }, Style::Bold)));
            }
            self.lines.extend(section.lines.into_iter().map(|line| place(line, Style::Plain)));
            self.headers.push([section.title, section.headings]);
        }
        let found = selected.and_then(|selected| {
            self.lines.iter().position(|placed| identity(placed).as_ref() == Some(&selected))
        });
        self.move_to(found.unwrap_or(self.cursor));
    }

    fn move_to(&mut self, line: usize) {
        self.cursor = line.min(self.lines.len().saturating_sub(1));
        let last_start = self.lines.len().saturating_sub(self.height).min(self.cursor);
        self.first_shown =
            self.first_shown.min(last_start).max((self.cursor + 1).saturating_sub(self.height));
    }

    /// Acts on a key. Returns whether to go on.
    pub fn press(&mut self, key: KeyCode) -> bool {
        match (self.mode, key) {
            (Mode::Typing, KeyCode::Char(letter)) => {
                self.rearrange(|it| it.search.extend(letter.to_lowercase()))
            }
            (Mode::Typing, KeyCode::Backspace) => self.rearrange(|it| _ = it.search.pop()),
            (_, KeyCode::Char('q')) => return false,
            (Mode::Help, _) | (Mode::Typing, KeyCode::Enter) => self.mode = Mode::Watching,
            (Mode::Watching, KeyCode::Esc) if self.arrangement.search.is_empty() => return false,
            (_, KeyCode::Esc) => {
                self.mode = Mode::Watching;
                self.rearrange(|it| it.search.clear());
            }
            (_, KeyCode::Char('/')) => {
                self.mode = Mode::Typing;
                self.rearrange(|it| it.search.clear());
            }
            (_, KeyCode::Char('?' | 'h')) => self.mode = Mode::Help,
            (_, KeyCode::Char('s')) => self.rearrange(|it| it.order = it.order.next()),
            (_, KeyCode::Char('f')) => self.rearrange(|it| it.is_flat = !it.is_flat),
            (_, KeyCode::Char('b')) => self.rearrange(|it| it.busy_only = !it.busy_only),
            (_, KeyCode::Char('u')) => self.rearrange(|it| it.unmatched_only = !it.unmatched_only),
            (_, KeyCode::Char('-')) => self.fold_levels(-1),
            (_, KeyCode::Char('+' | '=')) => self.fold_levels(1),
            (_, KeyCode::Enter) => self.toggle_if(|_| true),
            (_, KeyCode::Left) => self.toggle_if(|is_folded| !is_folded),
            (_, KeyCode::Right) => self.toggle_if(|is_folded| is_folded),
            (_, KeyCode::Tab) => self.go_to_next_direction(),
            (_, KeyCode::Down) => self.move_to(self.cursor + 1),
            (_, KeyCode::Up) => self.move_to(self.cursor.saturating_sub(1)),
            (_, KeyCode::PageDown | KeyCode::Char(' ')) => self.move_to(self.cursor + self.height),
            (_, KeyCode::PageUp) => self.move_to(self.cursor.saturating_sub(self.height)),
            (_, KeyCode::Home) => self.move_to(0),
            (_, KeyCode::End) => self.move_to(usize::MAX),
            _ => {}
        }
        true
    }

    /// Changes what is shown, and goes to the top of the present direction.
    fn rearrange(&mut self, change: impl FnOnce(&mut Arrangement)) {
        let section = self.section_at(self.cursor);
        change(&mut self.arrangement);
        self.rebuild();
        self.go_to(section);
    }

    fn fold_levels(&mut self, by: isize) {
        // The addresses are one level below the deepest class.
        let unfolded = deepest(&self.updates) + 1;
        self.rearrange(|it| {
            it.depth = it.depth.min(unfolded).saturating_add_signed(by).max(1);
            it.toggled.clear();
        });
    }

    /// Folds or unfolds the class at the cursor, if it `is_wanted` given whether it is folded.
    fn toggle_if(&mut self, is_wanted: impl FnOnce(bool) -> bool) {
        let Some(Placed { line: Line { name: Some(name), is_folded, .. }, .. }) = self.lines.get(self.cursor)
        else {
            return;
        };
        if is_folded.is_some_and(is_wanted) {
            if !self.arrangement.toggled.remove(name) {
                self.arrangement.toggled.insert(name.clone());
            }
            self.rebuild();
        }
    }

    fn go_to_next_direction(&mut self) {
        self.go_to((self.section_at(self.cursor) + 1) % self.headers.len().max(1));
    }

    fn go_to(&mut self, section: usize) {
        let is_row = |placed: &Placed| placed.section == section && placed.style == Style::Plain;
        self.first_shown = self.lines.iter().position(is_row).unwrap_or(0);
        self.move_to(self.first_shown);
    }

    fn section_at(&self, line: usize) -> usize {
        self.lines.get(line).map_or(0, |placed| placed.section)
    }

    /// The screen's rows, from the top.
    pub fn frame(&self) -> Vec<(String, Style)> {
        let mut rows = vec![(status::headline(&self.updates.now), Style::Plain)];
        if self.mode == Mode::Help {
            let columns = COLUMNS.iter().map(|column| (column.heading, column.meaning));
            rows.extend(
                columns.chain(KEYS).map(|(name, meaning)| (format!("{name:<19}{meaning}"), Style::Plain)),
            );
        } else {
            // While a direction's own header scrolls by, the one before it stays in place.
            let is_in_header =
                self.lines.get(self.first_shown).is_some_and(|placed| placed.style == Style::Bold);
            let section = self.section_at(self.first_shown) - usize::from(is_in_header);
            let header = self.headers.get(section).cloned().unwrap_or_default();
            rows.extend(header.map(|text| (text, Style::Bold)));
            for (index, placed) in self.lines.iter().enumerate().skip(self.first_shown).take(self.height) {
                let style = if index == self.cursor { Style::Reverse } else { placed.style };
                rows.push((placed.line.text.clone(), style));
            }
        }
        rows.resize(self.height + FIXED_ROWS - 1, (String::new(), Style::Plain));
        rows.push((self.footer(), Style::Reverse));
        rows
    }

    fn footer(&self) -> String {
        let Arrangement { order, search, is_flat, busy_only, unmatched_only, .. } = &self.arrangement;
        let search = fairlink_text::printable(search);
        let state = |is_on: &bool| if *is_on { "*" } else { "" };
        match self.mode {
            Mode::Typing => format!(" search: {search}_   Enter keeps it, Esc ends it "),
            Mode::Help => " any key goes back ".to_owned(),
            Mode::Watching => format!(
                " q quit  ? help  / {}  s by {}  +- fold  f flat{}  b busy{}  u unmatched{} ",
                if search.is_empty() { "search".to_owned() } else { format!("{search}*") },
                order.name(),
                state(is_flat),
                state(busy_only),
                state(unmatched_only),
            ),
        }
    }
}

/// The depth of the deepest class.
fn deepest(updates: &Updates) -> usize {
    let classes = updates.now.directions.iter().flat_map(|side| &side.classes);
    classes.map(|class| class.depth).max().unwrap_or(1)
}
