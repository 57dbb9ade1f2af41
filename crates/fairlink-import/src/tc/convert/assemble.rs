//! From a device's tree of qdiscs to one draft. Each qdisc becomes a [`Part`], which is grafted on the leaf that it is on.

use std::collections::{HashMap, HashSet};

use fairlink_policy::DEFAULT;
use fairlink_text::{Diagnostic, Problem, quoted};

use super::part::{NoDefault, Part, Place, Route, plain_class};
use super::{cake, hfsc, htb, prio, tbf};
use crate::draft::{Draft, HIGHEST_RATE, Settings};
use crate::literal::rate;
use crate::notes::Notes;
use crate::tc::attached::AttachedQdisc;
use crate::tc::device::Device;
use crate::tc::qdisc::Shape;
use crate::tc::values::Id;

/// The most qdiscs inside each other that are followed. The kernel allows no more.
const MAX_NESTING: usize = 8;

/// The most rules that nested filters may multiply to.
const MAX_ROUTES: usize = 1 << 20;

pub struct Assembler<'a> {
    device: &'a Device,
    source: &'a str,
    notes: &'a mut Notes,
    /// The handles of the qdiscs that have been imported.
    used: HashSet<u16>,
}

impl<'a> Assembler<'a> {
    /// Converts the `top` qdisc and all below it, and notes the device's other qdiscs.
    pub fn run(
        device: &'a Device,
        top: &AttachedQdisc,
        place: Place,
        source: &'a str,
        notes: &'a mut Notes,
    ) -> Result<Part, Diagnostic> {
        let mut assembler = Self { device, source, notes, used: HashSet::new() };
        let part = assembler.convert(top, place, 1)?;
        assembler.note_unused(top);
        Ok(part)
    }

    fn convert(&mut self, attached: &AttachedQdisc, place: Place, depth: usize) -> Result<Part, Diagnostic> {
        let qdisc = &attached.qdisc;
        self.used.insert(qdisc.handle);
        let part = match (&qdisc.shape, qdisc.kind.as_str()) {
            (Shape::Cake(settings), _) => Ok(cake::convert(settings, qdisc, place, self.notes)),
            (Shape::Tbf(settings), _) => {
                // TBF takes any minor number for its one class.
                let child = self.device.qdiscs_under(qdisc.handle).next().map(|child| child.parent);
                Ok(tbf::convert(settings, qdisc, child, place, self.notes))
            }
            (Shape::Prio(settings), _) => prio::convert(settings, attached, self.notes),
            (_, "hfsc") => hfsc::convert(attached, place, self.notes),
            (_, "mq") => return self.convert_mq(attached, place, depth),
            _ => Ok(htb::convert(attached, place, self.device.listed, self.source, self.notes)?),
        };
        let mut part = part.map_err(|error| error.in_file(self.source))?;
        // HTB weighs its `stab` against the framing of its classes.
        if let Some(stab) = qdisc.stab.filter(|_| qdisc.kind != "htb") {
            let settings = stab.settings(qdisc.line, self.notes);
            self.share_link(&mut part, settings, qdisc.line);
        }
        self.graft_children(&mut part, qdisc.line, place, depth)?;
        Ok(part)
    }

    /// Converts a qdisc that is on a class of another, so that all its packets have a class to go to.
    fn convert_inner(
        &mut self,
        attached: &AttachedQdisc,
        place: Place,
        depth: usize,
    ) -> Result<Part, Diagnostic> {
        let mut part = self.convert(attached, Place { sets_link: false, ..place }, depth + 1)?;
        if let Some(NoDefault { line, cause, .. }) = part.no_default.take()
            && part.catch_all().is_none()
        {
            let name = Id { major: attached.qdisc.handle, minor: 0 }.to_string();
            let message = format!("{cause}; here it goes to {name}, which gets what the others leave");
            self.notes.add(line, Problem::new(message, "give that class a `min` to choose its share"));
            part.default = Some(part.classes.len());
            part.classes.push(plain_class(name));
        }
        Ok(part)
    }

    /// Puts the qdiscs of a device's queues side by side.
    fn convert_mq(&mut self, mq: &AttachedQdisc, place: Place, depth: usize) -> Result<Part, Diagnostic> {
        let mut part = Part { rate: Some(0), ..Part::default() };
        let device = self.device;
        for queue in device.qdiscs_under(mq.qdisc.handle).filter(|queue| queue.shapes()) {
            let mut inner = self.convert_inner(queue, place, depth)?;
            part.rate = part.rate.zip(inner.rate).map(|(sum, own)| (sum + own).min(HIGHEST_RATE));
            self.share_link(&mut part, std::mem::take(&mut inner.link), queue.qdisc.line);
            let (routes, default) = part.adopt(inner, None);
            part.routes.extend(routes);
            part.default = part.default.or(default);
        }
        let message = "a policy cannot match the queue of `mq` that the kernel picks for a packet, so the \
                       queues' filters are tried in turn, and what matches none goes to the first's default";
        let help =
            "if the queues are alike, keep one, with all their rates; a queue with no shaper is left out";
        self.notes.add(mq.qdisc.line, Problem::new(message, help));
        Ok(part)
    }

    /// Adds keys to `[link]`, unless it has other values for them.
    fn share_link(&mut self, part: &mut Part, settings: Settings, line: u64) {
        let is_framing = |key: &str| key != "nat";
        let framing =
            |all: &Settings| -> Settings { all.iter().filter(|(key, _)| is_framing(key)).cloned().collect() };
        let (old, new) = (framing(&part.link), framing(&settings));
        if old.is_empty() {
            part.link.extend(new);
        } else if !new.is_empty() && new != old {
            let message = "this framing gives way to that of another qdisc";
            self.notes.add(line, Problem::new(message, "a policy has one framing, in [link]"));
        }
        for setting in settings {
            if !is_framing(setting.0) && !part.link.contains(&setting) {
                part.link.push(setting);
            }
        }
    }

    /// Imports the qdiscs on the leaves of a part.
    fn graft_children(
        &mut self,
        part: &mut Part,
        line: u64,
        place: Place,
        depth: usize,
    ) -> Result<(), Diagnostic> {
        let device = self.device;
        let leaves = std::mem::take(&mut part.leaves);
        let mut grafts = HashMap::new();
        for &(id, index) in &leaves {
            let Some(child) = device.handle_at(id).and_then(|handle| device.qdiscs.get(&handle)) else {
                continue;
            };
            if !child.shapes() {
                part.classes[index].queue = child.qdisc.queue(self.notes);
                self.used.insert(child.qdisc.handle);
                continue;
            }
            if depth >= MAX_NESTING || self.used.contains(&child.qdisc.handle) {
                continue;
            }
            let mut inner = self.convert_inner(child, Place { nested: true, ..place }, depth)?;
            if leaves.len() > 1 && !inner.link.is_empty() && inner.link != part.link {
                let message = "this qdisc's framing or `nat` is for one class, and a policy's is for all";
                self.notes.add(child.qdisc.line, Problem::new(message, "check the keys of [link]"));
            }
            self.share_link(part, std::mem::take(&mut inner.link), child.qdisc.line);
            let leaf = &mut part.classes[index];
            leaf.queue = Settings::new();
            match inner.classes.as_mut_slice() {
                [only] if only.per.is_none() => {
                    if only.max < leaf.max {
                        leaf.max = only.max;
                        leaf.burst = only.burst;
                    }
                    leaf.min = leaf.min.map(|min| min.min(leaf.max));
                    leaf.queue = std::mem::take(&mut only.queue);
                }
                _ => {
                    grafts.insert(index, part.adopt(inner, Some(index)));
                }
            }
        }
        reroute(part, &grafts).map_err(|problem| problem.at(self.source, line))
    }

    fn note_unused(&mut self, top: &AttachedQdisc) {
        for other in self.device.qdiscs.values() {
            let is_used = self.used.contains(&other.qdisc.handle);
            if is_used && other.shapes() {
                continue;
            }
            let classes = other.classes.values().map(|node| node.class.line);
            let own = (!is_used).then_some(other.qdisc.line);
            for line in own.into_iter().chain(classes).chain(other.filters.all().map(|filter| filter.line)) {
                let message = format!("this is left out with its {} qdisc", quoted(&other.qdisc.kind));
                let help =
                    format!("the policy is made of the qdisc of line {}, and those below it", top.qdisc.line);
                self.notes.add(line, Problem::new(message, help));
            }
        }
    }
}

/// Leads the routes that end at a leaf on through the routes, and then to the default, of what was grafted on it.
fn reroute(part: &mut Part, grafts: &HashMap<usize, (Vec<Route>, Option<usize>)>) -> Result<(), Problem> {
    let mut routes = Vec::new();
    let mut work = 0;
    for route in std::mem::take(&mut part.routes) {
        let Some((inner, default)) = route.class.or(part.default).and_then(|class| grafts.get(&class)) else {
            routes.push(route);
            continue;
        };
        work += inner.len();
        if work > MAX_ROUTES {
            let message = "its filters and those of the qdiscs below it make over a million rules";
            return Err(Problem::new(message, "import it without the inner filters"));
        }
        for next in inner {
            routes.extend(route.entry.and(&next.entry).map(|entry| Route { entry, class: next.class }));
        }
        routes.push(Route { class: *default, ..route });
    }
    if let Some((inner, default)) = part.default.and_then(|class| grafts.get(&class)) {
        routes.extend(inner.iter().cloned());
        part.default = *default;
    }
    part.routes = routes;
    Ok(())
}

/// Completes a `draft` that has its rate with the part at the top. `rate_given` says that the rate is the line's.
pub fn complete(mut part: Part, draft: &mut Draft, rate_given: bool, notes: &mut Notes) {
    let no_default = part.no_default.take().filter(|_| part.catch_all().is_none());
    part.fill(draft);
    match no_default {
        None => {}
        Some(NoDefault { line, cause, drops: true }) => {
            let message = format!("{cause}; here it is sent, and gets little while the link is full");
            notes.add(
                line,
                Problem::new(message, "to drop it, add a class named `default` that is `suspended`"),
            );
        }
        Some(_) if rate_given && draft.classes.iter().any(|class| class.name == DEFAULT) => {}
        Some(_) if rate_given => _ = draft.add_default(),
        Some(NoDefault { line, cause, .. }) => {
            let message = format!(
                "{cause}; here everything is capped at {}, and such traffic gets little while that is in use",
                rate(draft.rate)
            );
            notes.add(line, Problem::new(message, "give the line's rate with --rate"));
        }
    }
    remove_needless_top(draft);
}

/// Removes a class that holds all the others and limits them no more than the link does.
fn remove_needless_top(draft: &mut Draft) {
    let [top, below @ ..] = draft.classes.as_slice() else { return };
    if below.is_empty() || top.max < draft.rate || below.iter().any(|class| class.parent.is_none()) {
        return;
    }
    draft.classes.remove(0);
    for class in &mut draft.classes {
        class.parent = class.parent.and_then(|parent| parent.checked_sub(1));
    }
}
