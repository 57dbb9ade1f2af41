//! A `tc filter` command: the filter, and where it is put.

use fairlink_text::{Problem, quoted};

use super::args::Args;
use super::filter::{Filter, Protocol, Test, Unsupported};
use super::u32::U32Handle;
use super::values::number;
use super::{flower, u32};
use crate::matching::{Mark, Match};

#[derive(Default)]
pub struct FilterCommand {
    /// The `prio` or `pref`. Lower ones are tried first.
    pub preference: Option<u32>,
    pub protocol: Option<Protocol>,
    pub chain: u32,
    pub handle: Option<String>,
    pub kind: String,
    pub slot: U32Handle,
    /// `None` if the command has no options, or only makes a table.
    pub filter: Option<Filter>,
}

/// The test of a `fw` filter, whose handle is a mark and perhaps a mask.
fn mark_test(handle: &str) -> Result<Test, Problem> {
    let (value, mask) = handle.split_once('/').unwrap_or((handle, "0xffffffff"));
    let Some((value, mask)) = number(value).zip(number(mask)) else {
        return Err(Problem::new(
            format!("{} is not a mark", quoted(handle)),
            "write it like 7 or 0x100/0xff00",
        ));
    };
    Ok(match value {
        0 => Test::Unsupported(Unsupported::new("a `fw` filter that has no mark")),
        _ if value & !mask != 0 => Test::Unsupported(Unsupported::new("a mark with bits outside its mask")),
        _ => Test::Fields(Match::marked(Mark { value, mask })),
    })
}

impl FilterCommand {
    /// Parses the options that follow the filter's `kind`.
    pub fn with_filter(mut self, line: u64, kind: &str, mut args: Args<'_>) -> Result<Self, Problem> {
        let mut filter = Filter {
            line,
            test: Test::Fields(Match::default()),
            untested: None,
            class: None,
            link: None,
            actions: Vec::new(),
        };
        let has_options = !args.rest.is_empty();
        match kind {
            "u32" => self.slot = u32::parse(self.handle.as_deref(), &mut filter, args)?,
            "flower" | "matchall" => flower::parse(&mut filter, args)?,
            "fw" => {
                filter.test = mark_test(self.handle.as_deref().unwrap_or("0"))?;
                while let Some(word) = args.next() {
                    if !filter.common_option(word, &mut args)? {
                        filter.test = Test::Unsupported(Unsupported::new(quoted(word)));
                        args.next();
                    }
                }
            }
            _ => {
                filter.test =
                    Test::Unsupported(Unsupported::new(format!("what a {} filter tests", quoted(kind))));
                while let Some(word) = args.next() {
                    filter.common_option(word, &mut args)?;
                }
            }
        }
        if kind != "u32" {
            self.slot.node = self.handle.as_deref().and_then(|it| number(it.split('/').next()?)).unwrap_or(0);
        }
        self.filter = (self.slot.divisor.is_none() && has_options).then_some(filter);
        Ok(Self { kind: kind.to_owned(), ..self })
    }
}
