//! Warnings about settings that will not have their full effect.

use fairlink::{Discipline, Priority, Rate};
use fairlink_text::{Diagnostic, Problem, quoted, units};

use crate::{Class, Policy};

/// A warning that can be given once for several disciplines.
#[derive(PartialEq)]
pub(super) enum Warning {
    /// Its message lacks its subject, which is the discipline.
    Unsupported(Diagnostic),
    Oversold(Diagnostic),
}

impl Warning {
    /// The warning as it is shown, for the disciplines to which it applies.
    pub fn for_disciplines(&self, disciplines: &[Discipline]) -> Diagnostic {
        let mut diagnostic = match self {
            Self::Unsupported(diagnostic) => diagnostic.clone(),
            Self::Oversold(diagnostic) => return diagnostic.clone(),
        };
        let names: Vec<&str> = disciplines.iter().map(|discipline| discipline.name()).collect();
        let each_of = if names.len() > 1 { "each of " } else { "" };
        diagnostic.problem.message = format!("{each_of}{} {}", names.join(", "), diagnostic.problem.message);
        diagnostic
    }
}

/// A warning for each kind of setting that the discipline cannot honour, at the first class that has it.
pub fn unsupported_features(policy: &Policy, discipline: Discipline) -> Vec<Diagnostic> {
    unsupported(policy, discipline).iter().map(|warning| warning.for_disciplines(&[discipline])).collect()
}

pub(super) fn unsupported(policy: &Policy, discipline: Discipline) -> Vec<Warning> {
    let mut warnings = Vec::new();
    let mut warn = |applies: fn(&Class) -> bool, message: &str| {
        let help = "the disciplines wf2q-m+ and wf2q-m-fast honour this";
        warnings.extend(at_first_class(policy, applies, message, help));
    };
    if !discipline.honours_floors() {
        warn(|class| class.floor.is_some(), "has no floors, so it ignores `min`");
        warn(|class| class.priority != Priority::NORMAL, "ignores `priority`");
        warn(|class| class.burst.is_some(), "ignores `burst`");
    }
    if !discipline.supports_flow_queues() {
        warn(|class| class.flow_queues.is_some(), "has no flow queues, so it takes `fq-codel` as `fifo`");
    }
    if !discipline.supports_trees() {
        warn(|class| class.per_host.is_some(), "ignores `per`, and the hosts' `max` with it");
    }
    if !discipline.honours_weights() {
        warn(|class| class.weight != 1.0, "ignores `weight`, except in dividing buffers");
    }
    if !discipline.honours_caps() {
        let message = if policy.classes.iter().all(Class::is_leaf) {
            "has no caps, so it ignores `max`"
        } else {
            "has no caps, so it ignores `max`, except in the guaranteed rates that it takes for weights"
        };
        warn(|class| class.cap.is_some(), message);
    }
    if !discipline.supports_trees() {
        warn(
            |class| !class.is_leaf(),
            "is flat, so it takes the tree as its leaves, weighted by their guaranteed rates",
        );
        if discipline.honours_caps() {
            warn(
                |class| !class.is_leaf() && class.cap.is_some(),
                "applies a parent's `max` to each leaf below it, not to their sum",
            );
        }
    }

    if !discipline.has_quanta() {
        let message = "has no rounds, so it ignores `quantum`";
        let help = "the disciplines drr and pdrr honour this";
        warnings.extend(at_first_class(policy, |class| class.quantum.is_some(), message, help));
    }
    if let Some((_, line)) = policy.link.levels
        && discipline != Discipline::Pdrr
    {
        let message = "has no priority queues, so it ignores `levels`";
        warnings.push(Problem::new(message, "the discipline pdrr honours this").at(&policy.file, line));
    }
    warnings.into_iter().map(Warning::Unsupported).collect()
}

/// One warning for all the declared classes to which it applies, if there are any.
fn at_first_class(
    policy: &Policy,
    applies: fn(&Class) -> bool,
    message: &str,
    help: &str,
) -> Option<Diagnostic> {
    let mut classes = policy.classes.iter().filter(|class| class.line.is_some() && applies(class));
    let first = classes.next()?;
    let others = match classes.count() {
        0 => String::new(),
        count => format!(" and {count} more"),
    };
    let message = format!("{message} (class {}{others})", quoted(&first.name));
    Some(Problem::new(message, help).at(&policy.file, first.line))
}

/// Siblings whose floors add up to more than their parent is guaranteed.
struct Oversold {
    /// `None` for the link.
    parent: Option<usize>,
    first_with_floor: usize,
    /// The part of their floors that the parent can cover.
    covered: f64,
}

/// A warning about the first parent, from the top, that is not guaranteed the sum of its children's floors.
pub(super) fn oversold_floors(
    policy: &Policy,
    guaranteed: impl Fn(usize) -> Option<Rate>,
) -> Option<Diagnostic> {
    let check = |parent: Option<usize>, children: &[usize]| {
        let floors = units::sum(children.iter().filter_map(|&child| policy.classes[child].floor))?;
        let available = parent.map_or(Some(policy.link.rate), &guaranteed);
        let covered = available.map_or(0.0, |rate| rate.as_per_second() / floors.as_per_second());
        let first_with_floor = *children.iter().find(|&&child| policy.classes[child].floor.is_some())?;
        (covered < 1.0 - 1e-6).then_some(Oversold { parent, first_with_floor, covered })
    };
    let mut oversold = Vec::from_iter(check(None, &policy.top()));
    for (class, _) in policy.outline() {
        oversold.extend(check(Some(class), &policy.classes[class].children));
    }

    let first = oversold.first()?;
    let (whose, help) = match first.parent {
        Some(parent) => (
            format!("class {} is sure of", quoted(&policy.classes[parent].name)),
            "if that is not meant, lower them, or raise that class's `min` and `max`",
        ),
        None => ("the link has".to_owned(), "if that is not meant, lower them"),
    };
    let others = match oversold.len() - 1 {
        0 => String::new(),
        count => format!(" (and likewise under {count} more)"),
    };
    let percent = (first.covered * 1e4).floor() / 100.0;
    let message = format!(
        "floors are oversold: {whose} only {percent}% of their sum, so they shrink in proportion{others}"
    );
    let line = policy.classes[first.parent.unwrap_or(first.first_with_floor)].line;
    Some(Problem::new(message, help).at(&policy.file, line))
}
