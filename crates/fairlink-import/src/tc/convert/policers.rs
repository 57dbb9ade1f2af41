//! From the policers on ingress to capped classes.

use fairlink_text::Problem;

use super::part::{NoDefault, Part, Route, plain_class};
use crate::draft::{Class, HIGHEST_RATE};
use crate::literal::string;
use crate::matching::Match;
use crate::notes::{LineProblem, Notes};
use crate::tc::framing::FRAME;
use crate::tc::ingress::{Ingress, Policer};
use crate::tc::values::Id;

/// Makes a class of each policer that packets get to.
pub fn convert(ingress: &Ingress, notes: &mut Notes) -> Result<Part, LineProblem> {
    let leaves = (1..=u16::MAX).zip(0..ingress.policers.len());
    let leaves = leaves.map(|(minor, index)| (Id { minor, ..Id::INGRESS }, index)).collect();
    let mut found = Part { leaves, ..Part::default() };
    found.add_filters(&ingress.hook, notes)?;

    let mut part = Part::default();
    let mut classes = vec![None; ingress.policers.len()];
    let mut first: Option<&Policer> = None;
    for Route { entry, class } in found.routes {
        let is_last = entry == Match::default();
        let policed = class.and_then(|index| Some((index, ingress.policers[index].as_ref()?)));
        let class = policed.map(|(index, policer)| {
            let first = *first.get_or_insert(policer);
            *classes[index].get_or_insert_with(|| add_class(&mut part, policer, first, notes))
        });
        part.routes.push(Route { entry, class });
        if is_last {
            break;
        }
    }
    let Some(first) = first else {
        let line = ingress.lines.first().copied().unwrap_or(1);
        let message = "no policer on ingress is reached by a filter that a policy can match";
        return Err(LineProblem::new(line, message, "write a class with a `match` and a `max` for each"));
    };
    part.link = first.framing.settings(first.line, notes);
    let cause = "what meets no policer passes unshaped".to_owned();
    // What a filter exempts must not share the class of a policer that takes all the rest.
    if part.catch_all().is_some() && part.routes.iter().any(|route| route.class.is_none()) {
        let exempt = part.classes.len();
        part.classes.push(plain_class("exempt".to_owned()));
        for route in &mut part.routes {
            route.class.get_or_insert(exempt);
        }
        let message =
            "what a filter exempts from the policers is in the class `exempt`, within the link's rate";
        notes.add(first.line, Problem::new(message, "give the line's rate with --rate"));
    }
    part.no_default = Some(NoDefault { line: first.line, cause, drops: false });
    Ok(part)
}

/// Adds the class of a policer, and returns its index. The `first` policer gives the link its framing.
fn add_class(part: &mut Part, policer: &Policer, first: &Policer, notes: &mut Notes) -> usize {
    let mut note = |message: String, help: &str| notes.add(policer.line, Problem::new(message, help));
    let message = "the policer becomes a `max`, so its burst waits in a buffer and is not sent at once";
    note(message.to_owned(), "shape with --ingress; for a policer that holds nothing back, write `police`");
    if !policer.others.is_empty() {
        note(format!("the policer's `{}` is left out", policer.others.join(" ")), "its `rate` alone applies");
    }
    if policer.framing != first.framing {
        let message = format!("this policer's framing gives way to that of line {}", first.line);
        note(message, "a policy has one framing, in [link]");
    }
    part.rate = Some((part.rate.unwrap_or(0) + policer.rate).min(HIGHEST_RATE));
    part.classes.push(Class {
        min: Some(policer.rate),
        max: policer.rate,
        // A queue of this size drops the same packets as a bucket of this size.
        queue: vec![("buffer", string(&format!("{}B", policer.burst.max(FRAME))))],
        ..plain_class(format!("policer-{}", part.classes.len() + 1))
    });
    part.classes.len() - 1
}
