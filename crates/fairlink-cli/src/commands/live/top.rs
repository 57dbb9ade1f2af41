//! `fairlink top`: a running shaper's rates, full screen on a terminal and otherwise as a stream of updates.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use crossterm::event::{self, Event, KeyCode, KeyModifiers};
use crossterm::style::{Attribute, Print, SetAttribute};
use crossterm::terminal::{self, Clear, ClearType};
use crossterm::{cursor, execute, queue};
use fairlink_policy::pipeline::DropCause;
use fairlink_shaper::control::Client;
use fairlink_shaper::status::{Class, Counts, Side, Status};
use fairlink_text::{Diagnostic, Problem, Table, show, units};

use super::{Target, status};
use crate::output;

/// The width of a class's bar, in characters.
const BAR_WIDTH: usize = 20;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    target: Target,

    /// The time between updates
    #[arg(long, value_name = "TIME", default_value = "1s")]
    interval: String,

    /// Print so many updates one after another, as is done without end where there is no terminal
    #[arg(long, value_name = "N")]
    count: Option<u64>,
}

fn parse_interval(text: &str) -> Result<Duration, Problem> {
    let interval = units::duration(text)?;
    match interval.as_millis() {
        100..=3_600_000 => Ok(interval),
        _ => Err(Problem::new("it is out of range", "give from 100ms to 1h")),
    }
}

pub fn run(arguments: &Arguments, json: bool) -> Result<(), Diagnostic> {
    let interval = parse_interval(&arguments.interval).map_err(|problem| problem.at("--interval", None))?;
    let client = arguments.target.client()?;
    let view = View { now: client.status()?, before: None, busy_only: false };
    if json || arguments.count.is_some() || !io::stdout().is_terminal() {
        return print_updates(&client, view, interval, arguments.count.unwrap_or(u64::MAX), json);
    }
    let _screen = Screen::enter().map_err(terminal_failed)?;
    watch(&client, view, interval)
}

fn terminal_failed(error: io::Error) -> Diagnostic {
    Problem::new(format!("cannot use the terminal: {error}"), "use `fairlink status`, or --count")
        .at("top", None)
}

/// Prints `count` updates one after another. In JSON, each is one line.
fn print_updates(
    client: &Client,
    mut view: View,
    interval: Duration,
    count: u64,
    json: bool,
) -> Result<(), Diagnostic> {
    for update in 0..count {
        if update > 0 {
            std::thread::sleep(interval);
            view.update(client)?;
        }
        let text = if json { output::json_line(&view.now) } else { view.lines().join("\n") + "\n" };
        match writeln!(io::stdout(), "{text}") {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => break,
            result => result.map_err(|error| output::unwritable("standard output", &error))?,
        }
    }
    Ok(())
}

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

/// The terminal's rows, less the one that lists the keys. One that gives no usable size is taken to have 24.
fn usable_rows() -> u16 {
    match terminal::size() {
        Ok((_, rows)) if rows > 1 => rows - 1,
        _ => 23,
    }
}

/// Redraws the screen at each interval and after each key, until the user quits.
fn watch(client: &Client, mut view: View, interval: Duration) -> Result<(), Diagnostic> {
    let mut lines = view.lines();
    let mut first: usize = 0;
    let mut due = Instant::now() + interval;
    loop {
        let height = usable_rows();
        first = first.min(lines.len().saturating_sub(height.into()));
        draw(&lines[first..], height).map_err(terminal_failed)?;
        if !event::poll(due.saturating_duration_since(Instant::now())).map_err(terminal_failed)? {
            view.update(client)?;
            lines = view.lines();
            due = Instant::now() + interval;
            continue;
        }
        let Event::Key(key) = event::read().map_err(terminal_failed)? else { continue };
        match key.code {
            KeyCode::Char('q') | KeyCode::Esc => return Ok(()),
            KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => return Ok(()),
            KeyCode::Char('b') => {
                view.busy_only = !view.busy_only;
                lines = view.lines();
            }
            KeyCode::Down => first += 1,
            KeyCode::Up => first = first.saturating_sub(1),
            KeyCode::PageDown | KeyCode::Char(' ') => first += usize::from(height),
            KeyCode::PageUp => first = first.saturating_sub(height.into()),
            KeyCode::Home => first = 0,
            KeyCode::End => first = lines.len(),
            _ => {}
        }
    }
}

fn draw(lines: &[String], height: u16) -> io::Result<()> {
    let mut out = io::BufWriter::new(io::stdout().lock());
    for row in 0..height {
        let line = lines.get(usize::from(row)).map_or("", String::as_str);
        queue!(out, cursor::MoveTo(0, row), Clear(ClearType::CurrentLine), Print(line))?;
    }
    let keys = " q quit   b busy classes only   arrows scroll   bar: rate up to the cap, | is the floor ";
    queue!(
        out,
        cursor::MoveTo(0, height),
        Clear(ClearType::CurrentLine),
        SetAttribute(Attribute::Reverse),
        Print(keys)
    )?;
    execute!(out, SetAttribute(Attribute::Reset))
}

/// A class's drops between two updates.
struct RecentDrops {
    per_second: f64,
    /// The names of their causes, the most frequent first.
    causes: String,
}

impl RecentDrops {
    fn new(earlier: &Counts, later: &Counts, seconds: f64) -> Self {
        let count = |cause| later.dropped_by[cause].saturating_sub(earlier.dropped_by[cause]);
        let mut causes: Vec<DropCause> =
            DropCause::ALL.into_iter().filter(|&cause| count(cause) > 0).collect();
        causes.sort_by_key(|&cause| Reverse(count(cause)));
        let names: Vec<&str> = causes.into_iter().map(DropCause::name).collect();
        let dropped = later.dropped_packets.saturating_sub(earlier.dropped_packets);
        Self { per_second: (dropped as f64 / seconds).round(), causes: names.join(", ") }
    }
}

/// What is shown: the latest status, and the one before it, from which drop rates are worked out.
struct View {
    now: Status,
    before: Option<Status>,
    busy_only: bool,
}

impl View {
    fn update(&mut self, client: &Client) -> Result<(), Diagnostic> {
        self.before = Some(std::mem::replace(&mut self.now, client.status()?));
        Ok(())
    }

    fn lines(&self) -> Vec<String> {
        let mut lines = vec![status::headline(&self.now)];
        for (index, side) in self.now.directions.iter().enumerate() {
            let mut text = Vec::new();
            _ = self.table(side, &self.recent_drops(index)).write(&mut text);
            lines.extend([String::new(), status::side_headline(side)]);
            lines.extend(String::from_utf8_lossy(&text).lines().map(str::to_owned));
            lines.extend(status::remarks(side));
        }
        lines
    }

    /// Each class's drops since the previous status, in the direction with this index.
    /// A class that the previous status lacks is left out.
    fn recent_drops(&self, direction: usize) -> HashMap<&str, RecentDrops> {
        let mut drops = HashMap::new();
        let Some(before) = &self.before else { return drops };
        let Some(earlier) = before.directions.get(direction) else { return drops };
        let earlier_counts: HashMap<&str, &Counts> =
            earlier.classes.iter().map(|class| (class.name.as_str(), &class.counts)).collect();
        let seconds = self.now.uptime_s - before.uptime_s;
        for class in &self.now.directions[direction].classes {
            if let Some(earlier) = earlier_counts.get(class.name.as_str()) {
                drops.insert(class.name.as_str(), RecentDrops::new(earlier, &class.counts, seconds));
            }
        }
        drops
    }

    fn table(&self, side: &Side, recent_drops: &HashMap<&str, RecentDrops>) -> Table {
        let mut table = Table::new(&["class", "rate", "", "floor", "cap", "delay", "drops/s", ""]);
        // For each depth, the least cap on the path from the link to the class at that depth.
        let mut least_caps = vec![side.link_bps];
        for class in &side.classes {
            least_caps.truncate(class.depth);
            let least_cap = least_caps[least_caps.len() - 1].min(class.cap_bps.unwrap_or(f64::INFINITY));
            least_caps.push(least_cap);

            let counts = &class.counts;
            let is_busy = counts.rate_bps > 0.0 || counts.queued_packets > 0;
            if self.busy_only && !is_busy {
                continue;
            }
            let [name, floor, cap] = status::terms(class);
            let drops = recent_drops.get(class.name.as_str());
            table.row([
                name,
                show::rate(counts.rate_bps),
                bar(class, least_cap),
                floor,
                cap,
                show::time(counts.max_delay_s),
                // A rate takes two updates. The dash of other columns would say that there are no drops.
                drops.map_or_else(|| "?".to_owned(), |drops| show::number(drops.per_second)),
                drops.map(|drops| drops.causes.clone()).unwrap_or_default(),
            ]);
        }
        table.ending_in_words().without_empty(3..5)
    }
}

/// A bar of the class's rate that is full at `full_bps`, with a mark at the class's floor.
fn bar(class: &Class, full_bps: f64) -> String {
    let cells = |rate: f64| ((rate / full_bps * BAR_WIDTH as f64).round() as usize).min(BAR_WIDTH);
    let mut bar = ['·'; BAR_WIDTH];
    bar[..cells(class.counts.rate_bps)].fill('█');
    if let Some(floor) = class.floor_bps {
        bar[cells(floor).saturating_sub(1)] = '|';
    }
    bar.iter().collect()
}
