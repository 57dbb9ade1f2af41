//! `fairlink top`

use std::collections::HashMap;
use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use crossterm::event::{self, Event, KeyCode, KeyModifiers};
use crossterm::style::{Attribute, Print, SetAttribute};
use crossterm::terminal::{self, Clear, ClearType};
use crossterm::{cursor, execute, queue};
use fairlink_shaper::control::Client;
use fairlink_shaper::status::{Class, Side, Status};
use fairlink_text::{Diagnostic, Problem, units};
use fairlink_text::{Table, show};

use super::{Target, status};
use crate::output;

const BAR: usize = 20;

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

pub fn run(arguments: &Arguments, json: bool) -> Result<(), Diagnostic> {
    let interval = units::duration(&arguments.interval).and_then(|time| match time.as_millis() {
        100..=3_600_000 => Ok(time),
        _ => Err(Problem::new("it is out of range", "give from 100ms to 1h")),
    });
    let interval = interval.map_err(|problem| problem.at("--interval", None))?;
    let client = arguments.target.client()?;
    let view = View { now: client.status()?, before: None, busy_only: false };
    if json || arguments.count.is_some() || !io::stdout().is_terminal() {
        return print_updates(&client, view, interval, arguments.count.unwrap_or(u64::MAX), json);
    }
    let _screen = Screen::enter().map_err(unusable)?;
    watch(&client, view, interval)
}

fn unusable(error: io::Error) -> Diagnostic {
    Problem::new(format!("cannot use the terminal: {error}"), "use `fairlink status`, or --count")
        .at("top", None)
}

/// JSON has one update on each line.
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

/// The terminal is put back when it is dropped.
struct Screen;

impl Screen {
    fn enter() -> io::Result<Self> {
        terminal::enable_raw_mode()?;
        let screen = Self;
        execute!(io::stdout(), terminal::EnterAlternateScreen, terminal::DisableLineWrap, cursor::Hide)
            .map(|()| screen)
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        _ = execute!(io::stdout(), cursor::Show, terminal::EnableLineWrap, terminal::LeaveAlternateScreen);
        _ = terminal::disable_raw_mode();
    }
}

fn watch(client: &Client, mut view: View, interval: Duration) -> Result<(), Diagnostic> {
    let (mut lines, mut first, mut due) = (view.lines(), 0_usize, Instant::now() + interval);
    loop {
        let height = terminal::size().ok().filter(|size| size.1 > 1).map_or(24, |size| size.1) - 1;
        first = first.min(lines.len().saturating_sub(height.into()));
        draw(&lines[first..], height).map_err(unusable)?;
        if !event::poll(due.saturating_duration_since(Instant::now())).map_err(unusable)? {
            view.update(client)?;
            (lines, due) = (view.lines(), Instant::now() + interval);
            continue;
        }
        let Event::Key(key) = event::read().map_err(unusable)? else { continue };
        match key.code {
            KeyCode::Char('q') | KeyCode::Esc => return Ok(()),
            KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => return Ok(()),
            KeyCode::Char('b') => {
                view.busy_only ^= true;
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
        for (at, side) in self.now.directions.iter().enumerate() {
            let before = self
                .before
                .as_ref()
                .and_then(|it| Some((it.directions.get(at)?, self.now.uptime_s - it.uptime_s)));
            let mut text = Vec::new();
            _ = self.table(side, before).write(&mut text);
            lines.extend([String::new(), status::side_headline(side)]);
            lines.extend(String::from_utf8_lossy(&text).lines().map(str::to_owned));
            lines.extend(status::remarks(side));
        }
        lines
    }

    /// `before` is the same side so many seconds earlier.
    fn table(&self, side: &Side, before: Option<(&Side, f64)>) -> Table {
        let earlier = before.iter().flat_map(|(side, _)| &side.classes);
        let drops: HashMap<&str, u64> =
            earlier.map(|class| (class.name.as_str(), class.counts.dropped_packets)).collect();
        let mut table = Table::new(&["class", "rate", "", "floor", "cap", "delay", "drops/s"]);
        // The least cap on the path to each depth.
        let mut ceilings = vec![side.link_bps];
        for class in &side.classes {
            ceilings.truncate(class.depth);
            let ceiling = ceilings[ceilings.len() - 1].min(class.cap_bps.unwrap_or(f64::INFINITY));
            ceilings.push(ceiling);
            let (counts, [name, floor, cap]) = (class.counts, status::terms(class));
            let dropped =
                drops.get(class.name.as_str()).map(|&old| counts.dropped_packets.saturating_sub(old));
            let dropping =
                dropped.zip(before).map(|(dropped, (_, seconds))| (dropped as f64 / seconds).round());
            if !self.busy_only || counts.rate_bps > 0.0 || counts.queued_packets > 0 {
                let (rate, delay) = (show::rate(counts.rate_bps), show::time(counts.max_delay_s));
                table.row([
                    name,
                    rate,
                    bar(class, ceiling),
                    floor,
                    cap,
                    delay,
                    show::or_nothing(dropping, show::number),
                ]);
            }
        }
        table.without_empty(3..5)
    }
}

fn bar(class: &Class, ceiling: f64) -> String {
    let cells = |rate: f64| ((rate / ceiling * BAR as f64).round() as usize).min(BAR);
    let (filled, floor) =
        (cells(class.counts.rate_bps), class.floor_bps.map(|floor| cells(floor).max(1) - 1));
    (0..BAR)
        .map(|at| {
            if Some(at) == floor {
                '|'
            } else if at < filled {
                '█'
            } else {
                '·'
            }
        })
        .collect()
}
