//! Warnings of what a policy asks for and will not get.

use fairlink::{Discipline, Priority};

use crate::{CompiledPolicy, Policy};
use fairlink_text::{Diagnostic, Problem, quoted, units};

/// A warning for each kind of thing that the discipline cannot honour, at the first class that has it.
pub fn unsupported_features(policy: &Policy, discipline: Discipline) -> Vec<Diagnostic> {
    let warn_with = |applies: &dyn Fn(&crate::Class) -> bool, message: &str, help: &str| {
        let mut classes = policy.classes.iter().filter(|class| class.line.is_some() && applies(class));
        let first = classes.next()?;
        let others = match classes.count() {
            0 => String::new(),
            count => format!(" and {count} more"),
        };
        let message = format!("{discipline} {message} (class {}{others})", quoted(&first.name));
        Some(Problem::new(message, help).at(&policy.file, first.line))
    };
    let warn = |applies: &dyn Fn(&crate::Class) -> bool, message: &str| {
        warn_with(applies, message, "the discipline wf2q-m+ honours this")
    };
    let levels = policy.link.levels.filter(|_| discipline != Discipline::Pdrr).map(|(_, line)| {
        let message = format!("{discipline} has no priority queues, so it ignores `levels`");
        Problem::new(message, "the discipline pdrr honours this").at(&policy.file, line)
    });
    let (weights, caps, trees) =
        (discipline.honours_weights(), discipline.honours_caps(), discipline.supports_trees());
    let (floors, flows) = (discipline.honours_floors(), discipline.supports_flow_queues());
    let warnings = [
        warn(&|class| !floors && class.floor.is_some(), "has no floors, so it ignores `min`"),
        warn(&|class| !floors && class.priority != Priority::NORMAL, "ignores `priority`"),
        warn(&|class| !floors && class.burst.is_some(), "ignores `burst`"),
        warn(
            &|class| !flows && class.flow_queues.is_some(),
            "has no flow queues, so it takes `fq-codel` as `fifo`",
        ),
        warn(&|class| !trees && class.per_host.is_some(), "ignores `per`, and the hosts' `max` with it"),
        warn(&|class| !weights && class.weight != 1.0, "ignores `weight`, except in dividing buffers"),
        warn(
            &|class| !caps && class.cap.is_some(),
            if policy.classes.iter().all(|class| class.is_leaf()) {
                "has no caps, so it ignores `max`"
            } else {
                "has no caps, so it ignores `max`, except in the guaranteed rates that it takes for weights"
            },
        ),
        warn(
            &|class| !trees && !class.is_leaf(),
            "is flat, so it takes the tree as its leaves, weighted by their guaranteed rates",
        ),
        warn(
            &|class| caps && !trees && !class.is_leaf() && class.cap.is_some(),
            "applies a parent's `max` to each leaf below it, not to their sum",
        ),
        warn_with(
            &|class| !discipline.has_quanta() && class.quantum.is_some(),
            "has no rounds, so it ignores `quantum`",
            "the disciplines drr and pdrr honour this",
        ),
        levels,
    ];
    warnings.into_iter().flatten().collect()
}

/// A warning of the first parent, from the top, that cannot be sure of covering its children's floors.
pub(crate) fn oversold(policy: &Policy, compiled: &CompiledPolicy) -> Option<Diagnostic> {
    policy.classes.iter().find(|class| class.floor.is_some() && compiled.discipline.honours_floors())?;
    let (bounds, top) = (compiled.bounds(), policy.top());
    let inner =
        (0..compiled.nodes()).map(|node| (Some(node), &policy.classes[compiled.class(node)].children));
    let mut short = std::iter::once((None, &top)).chain(inner).filter_map(|(parent, children)| {
        let floors = units::sum(children.iter().filter_map(|&child| policy.classes[child].floor))?;
        let sure = parent.map_or(Some(policy.link.rate), |node| bounds.guaranteed_rate(node));
        let part = sure.map_or(0.0, |sure| sure.as_per_second() / floors.as_per_second());
        let first = children.iter().find(|&&child| policy.classes[child].floor.is_some())?;
        (part < 1.0 - 1e-6).then_some((parent.map(|node| compiled.class(node)), *first, part))
    });
    let (parent, first, part) = short.next()?;
    let (whose, help) = match parent {
        Some(parent) => (
            format!("class {} is sure of", quoted(&policy.classes[parent].name)),
            "if that is not meant, lower them, or raise that class's `min` and `max`",
        ),
        None => ("the link has".to_owned(), "if that is not meant, lower them"),
    };
    let others = match short.count() {
        0 => String::new(),
        count => format!(" (and likewise under {count} more)"),
    };
    let percent = (part * 1e4).floor() / 100.0;
    let message = format!(
        "floors are oversold: {whose} only {percent}% of their sum, so they shrink in proportion{others}"
    );
    Some(Problem::new(message, help).at(&policy.file, policy.classes[parent.unwrap_or(first)].line))
}
