//! Writing a draft as TOML.

use std::fmt::{self, Write};

use fairlink_text::printable;

use super::{Class, Draft, Settings, UNCAPPED};
use crate::literal::{rate, string};
use crate::matching::Match;

pub(super) fn comment(text: &str) -> String {
    format!("# {}\n", printable(text).trim_end())
}

/// How the children of one parent differ from each other.
#[derive(Clone, Copy, Default)]
struct Children<'a> {
    first: Option<&'a Class>,
    weights_differ: bool,
    priorities_differ: bool,
}

impl<'a> Children<'a> {
    fn add(&mut self, class: &'a Class) {
        let first = self.first.get_or_insert(class);
        self.weights_differ |= first.weight != class.weight;
        self.priorities_differ |= first.priority != class.priority;
    }
}

/// Gives the keys of a draft's tables. A weight or priority that all siblings share is left out, and a queue that
/// all leaves share is given once.
struct Tables<'a> {
    draft: &'a Draft,
    top_level: Children<'a>,
    /// By parent.
    children: Vec<Children<'a>>,
    common_queue: Option<&'a Settings>,
}

impl<'a> Tables<'a> {
    fn new(draft: &'a Draft) -> Self {
        let mut top_level = Children::default();
        let mut children = vec![Children::default(); draft.classes.len()];
        for class in &draft.classes {
            match class.parent {
                Some(parent) => children[parent].add(class),
                None => top_level.add(class),
            }
        }
        let leaves = draft.classes.iter().zip(&children).filter(|(_, children)| children.first.is_none());
        let mut queues = leaves.map(|(leaf, _)| &leaf.queue);
        let common_queue = queues.next().filter(|&first| queues.all(|queue| queue == first));
        Self { draft, top_level, children, common_queue }
    }

    /// The keys of `[link]` but its rate.
    fn link(&self) -> Settings {
        self.draft.link.iter().chain(self.common_queue.into_iter().flatten()).cloned().collect()
    }

    fn class(&self, index: usize) -> Settings {
        let class = &self.draft.classes[index];
        let siblings = class.parent.map_or(self.top_level, |parent| self.children[parent]);
        let optional = [
            ("name", Some(string(&class.name))),
            ("label", class.label.as_deref().map(string)),
            ("parent", class.parent.map(|parent| string(&self.draft.classes[parent].name))),
            ("min", class.min.map(|min| string(&rate(min)))),
            ("max", (class.max != UNCAPPED).then(|| string(&rate(class.max)))),
            ("burst", class.burst.map(|burst| burst.to_string())),
            ("priority", siblings.priorities_differ.then(|| class.priority.to_string())),
            ("weight", siblings.weights_differ.then(|| class.weight.to_string())),
            ("per", class.per.map(string)),
            ("ipv6_prefix", class.per.map(|_| "128".to_owned())),
            ("suspended", class.suspended.then(|| "true".to_owned())),
        ];
        let mut settings: Settings =
            optional.into_iter().filter_map(|(key, value)| Some((key, value?))).collect();
        if self.common_queue.is_none() {
            settings.extend(class.queue.iter().cloned());
        }
        settings
    }
}

/// The keys of one table in both directions. A value that is the same in both is given once.
fn paired(down: Settings, up: Option<Settings>) -> Settings {
    let Some(mut up) = up else { return down };
    let mut settings = Settings::new();
    for (key, down) in down {
        let same_key = up.iter().position(|(other, _)| *other == key);
        settings.push(match same_key.map(|position| up.remove(position)) {
            Some((_, up)) if up == down => (key, down),
            Some((_, up)) => (key, format!("{{ down = {down}, up = {up} }}")),
            None => (key, format!("{{ down = {down} }}")),
        });
    }
    settings.extend(up.into_iter().map(|(key, up)| (key, format!("{{ up = {up} }}"))));
    settings
}

fn write_settings(f: &mut fmt::Formatter<'_>, settings: &Settings) -> fmt::Result {
    for (key, value) in settings {
        writeln!(f, "{key} = {value}")?;
    }
    Ok(())
}

fn write_matches(f: &mut fmt::Formatter<'_>, matches: &[Match]) -> fmt::Result {
    match matches {
        [] => Ok(()),
        [one] => writeln!(f, "match = [{one}]"),
        many => {
            f.write_str("match = [\n")?;
            for entry in many {
                writeln!(f, "  {entry},")?;
            }
            f.write_str("]\n")
        }
    }
}

impl fmt::Display for Draft {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let tables = Tables::new(self);
        let upstream = self.upstream.as_deref().map(Tables::new);
        let own_rate = string(&rate(self.rate));
        match &self.upstream {
            Some(up) => {
                writeln!(f, "[link]\nrate = {{ down = {own_rate}, up = {} }}", string(&rate(up.rate)))?
            }
            None => writeln!(f, "[link]\nrate = {own_rate}")?,
        }
        write_settings(f, &paired(tables.link(), upstream.as_ref().map(Tables::link)))?;
        for (index, class) in self.classes.iter().enumerate() {
            f.write_char('\n')?;
            if !class.comment.is_empty() {
                f.write_str(&comment(&class.comment))?;
            }
            f.write_str("[[class]]\n")?;
            write_settings(f, &paired(tables.class(index), upstream.as_ref().map(|up| up.class(index))))?;
            write_matches(f, &class.matches)?;
        }
        Ok(())
    }
}
