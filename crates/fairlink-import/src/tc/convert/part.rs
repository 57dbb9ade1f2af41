//! What one qdisc becomes: classes, and the routes by which packets get to them.

use std::collections::HashMap;

use fairlink_policy::DEFAULT;

use super::rules;
use crate::draft::{Class, Draft, Settings, UNCAPPED};
use crate::matching::Match;
use crate::notes::{LineProblem, Notes};
use crate::tc::attached::AttachedQdisc;
use crate::tc::values::Id;

/// Where a qdisc stands, which decides some of what it becomes.
#[derive(Clone, Copy)]
pub struct Place {
    /// Whether the link's rate will be this qdisc's own.
    pub sets_link: bool,
    /// Whether it is on a class of another qdisc.
    pub nested: bool,
    /// Whether it shapes what arrives.
    pub ingress: bool,
}

/// A rule, and the index of the class that it leads to. With `None`, its packets go with those that match nothing.
#[derive(Clone)]
pub struct Route {
    pub entry: Match,
    pub class: Option<usize>,
}

/// Why a qdisc has no class for the packets that match nothing.
pub struct NoDefault {
    pub line: u64,
    /// What the kernel does with them, as the start of a sentence.
    pub cause: String,
    /// Whether the kernel drops them. Otherwise it lets them pass.
    pub drops: bool,
}

#[derive(Default)]
pub struct Part {
    /// The most that it sends, in bits a second, if it has a limit.
    pub rate: Option<u64>,
    /// The keys that it needs in `[link]`.
    pub link: Settings,
    /// Parents come before their children.
    pub classes: Vec<Class>,
    /// The leaves that a further qdisc may be on, by their ids in tc and their indices here.
    pub leaves: Vec<(Id, usize)>,
    /// In the order in which the kernel tries them.
    pub routes: Vec<Route>,
    pub default: Option<usize>,
    pub no_default: Option<NoDefault>,
}

/// A class with no floor and no cap.
pub fn plain_class(name: String) -> Class {
    Class { name, max: UNCAPPED, weight: 1.0, ..Class::default() }
}

impl Part {
    /// Follows the qdisc's filters to the `leaves`.
    pub fn add_filters(&mut self, attached: &AttachedQdisc, notes: &mut Notes) -> Result<(), LineProblem> {
        let leaves: HashMap<u16, usize> = self.leaves.iter().map(|&(id, index)| (id.minor, index)).collect();
        for rule in rules::find(attached, &|minor| leaves.contains_key(&minor), notes)? {
            self.routes.push(Route { entry: rule.entry, class: rule.leaf.map(|minor| leaves[&minor]) });
        }
        Ok(())
    }

    /// Takes the leaf that the `default` of an HTB or HFSC names. `fate` says what happens without one.
    pub fn choose_default(&mut self, attached: &AttachedQdisc, fate: &str, drops: bool) {
        let qdisc = &attached.qdisc;
        let minor = qdisc.options.get("default").map_or(0, |&minor| minor as u16);
        let wanted = Id { major: qdisc.handle, minor };
        self.default = self.leaves.iter().find(|(id, _)| *id == wanted).map(|&(_, index)| index);
        let cause = match minor {
            0 => format!("there is no `default`, so {fate}"),
            _ => format!("the `default`, {wanted}, is no leaf, so {fate}"),
        };
        self.no_default = self.default.is_none().then_some(NoDefault { line: qdisc.line, cause, drops });
    }

    /// The class of the first route that every packet matches.
    pub fn catch_all(&self) -> Option<usize> {
        self.routes.iter().find(|route| route.entry == Match::default())?.class
    }

    /// Moves the classes of another part in, under `parent`. Returns its routes and its default, as indices here.
    pub fn adopt(&mut self, other: Self, parent: Option<usize>) -> (Vec<Route>, Option<usize>) {
        let offset = self.classes.len();
        let moved = |index: Option<usize>| index.map(|index| index + offset);
        let default = moved(other.default.or(other.catch_all()));
        for class in other.classes {
            self.classes.push(Class { parent: moved(class.parent).or(parent), ..class });
        }
        let routes = other.routes.into_iter();
        (routes.map(|route| Route { class: moved(route.class).or(default), ..route }).collect(), default)
    }

    /// Completes a `draft` that has its rate: gives each leaf its rules, and names the `default` class.
    pub fn fill(self, draft: &mut Draft) {
        let is_named = self.default.is_some();
        let mut default = self.default.or(self.catch_all());
        draft.link = self.link;
        draft.classes = self.classes;
        if let Some(class) = default.map(|index| &mut draft.classes[index]) {
            let name = std::mem::replace(&mut class.name, DEFAULT.to_owned());
            if class.comment.is_empty() {
                class.comment = format!("Class {name}");
            }
        }

        // A route that leads to no leaf still keeps its packets from later ones, so it is given to
        // `default`. Those that come after the last route to another class are not needed.
        let is_needed = |route: &Route| route.class.is_some() && (route.class != default || is_named);
        let count = self.routes.iter().rposition(is_needed).map_or(0, |last| last + 1);
        let mut placed = Vec::new();
        for Route { entry, class } in self.routes.into_iter().take(count) {
            let class = class.unwrap_or_else(|| *default.get_or_insert_with(|| draft.add_default()));
            placed.push(PlacedRule { class, entry });
        }
        let ordered = needs_order(&placed);
        for (order, run) in (1..).zip(placed.chunk_by(|one, next| one.class == next.class)) {
            for rule in run {
                let mut entry = rule.entry.clone();
                entry.order = ordered.then_some(order);
                draft.classes[rule.class].matches.push(entry);
            }
        }
    }
}

/// A rule, and the index in the draft of the class that it leads to.
struct PlacedRule {
    class: usize,
    entry: Match,
}

/// Whether the rules need an `order`. Without one, a policy tries them class by class, which is wrong if a
/// packet could also match a later rule of an earlier class.
fn needs_order(rules: &[PlacedRule]) -> bool {
    // The search is quadratic, and a needless `order` does no harm.
    const MAX_SEARCHED: usize = 256;
    if rules.is_sorted_by_key(|rule| rule.class) {
        return false;
    }
    if rules.len() > MAX_SEARCHED {
        return true;
    }
    rules.iter().enumerate().any(|(index, rule)| {
        rules[index..].iter().any(|later| later.class < rule.class && rule.entry.and(&later.entry).is_some())
    })
}
