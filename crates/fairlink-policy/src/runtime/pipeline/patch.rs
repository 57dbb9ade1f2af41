//! Changing the rates of a running class or link in time that does not grow with the policy.
//!
//! A running [`Policy`] is shared among threads, and copying a large one takes tens of milliseconds. So the classes
//! that have changed are kept beside it, until there is time to make a copy that includes them.
//!
//! This is only a short cut. It takes a change if it can tell cheaply that reading the file again with that change
//! would accept it, and then gives the same policy. Any other change is left to that reading.

use std::collections::{BTreeMap, HashMap};

use fairlink::{Link, Rate};
use fairlink_text::{Diagnostic, Problem, quoted, show, units};

use super::LinkSpec;
use super::update::{Layout, Step, Update};
use crate::model::{implied_default_weight, top_weight};
use crate::parse::{MAX_WEIGHT_RATIO, with_rates};
use crate::runtime::settings::scaled_live;
use crate::{Changes, Class, DEFAULT, LinkSettings, Policy, Settings};

/// The least and the greatest of some numbers.
#[derive(Clone, Copy)]
struct Span {
    least: f64,
    greatest: f64,
}

impl Span {
    const EMPTY: Self = Self { least: f64::INFINITY, greatest: 0.0 };

    fn with(self, number: f64) -> Self {
        Self { least: self.least.min(number), greatest: self.greatest.max(number) }
    }

    /// Whether a number is within this ratio of all of them.
    fn is_near(self, number: f64, ratio: f64) -> bool {
        number <= self.least * ratio && self.greatest <= number * ratio
    }
}

/// What a change depends on in other classes than its own and its ancestors.
#[derive(Clone, Copy)]
struct Summary {
    top_weight: f64,
    /// Of all classes, and so of any class's siblings.
    weights: Span,
    floors: Span,
}

/// The differences between a policy and what is in force.
pub struct Patch {
    /// Each has the number of the edit that made it.
    link: Option<(u64, LinkSettings)>,
    classes: BTreeMap<usize, (u64, Class)>,
    edits: u64,
    /// The sum of the children's floors for each parent, in [millibits](units::millibits). `None` is the link.
    floor_sums: HashMap<Option<usize>, u128>,
    summary: Summary,
}

/// One change, worked out for a [`Patch`].
pub struct Edit {
    /// The link's new settings.
    pub link: Option<LinkSettings>,
    /// What the operator should know.
    pub warnings: Vec<Diagnostic>,
    classes: Vec<(usize, Class)>,
    floor_sums: Vec<(Option<usize>, u128)>,
    summary: Summary,
}

impl Patch {
    /// A patch with no differences. This takes time linear in the policy.
    pub fn new(policy: &Policy) -> Self {
        let mut floor_sums = HashMap::new();
        let mut summary =
            Summary { top_weight: top_weight(&policy.classes), weights: Span::EMPTY, floors: Span::EMPTY };
        for class in &policy.classes {
            summary.weights = summary.weights.with(class.weight);
            if let Some(floor) = class.floor {
                *floor_sums.entry(class.parent).or_default() += units::millibits(floor);
                summary.floors = summary.floors.with(floor.as_per_second());
            }
        }
        Self { link: None, classes: BTreeMap::new(), edits: 0, floor_sums, summary }
    }

    /// Whether there are no differences.
    pub fn is_empty(&self) -> bool {
        self.link.is_none() && self.classes.is_empty()
    }

    /// The link as it is in force.
    pub fn link<'a>(&'a self, policy: &'a Policy) -> &'a LinkSettings {
        self.link.as_ref().map_or(&policy.link, |(_, link)| link)
    }

    fn class<'a>(&'a self, policy: &'a Policy, index: usize) -> &'a Class {
        self.classes.get(&index).map_or(&policy.classes[index], |(_, class)| class)
    }

    fn floor_sum(&self, parent: Option<usize>) -> u128 {
        self.floor_sums.get(&parent).copied().unwrap_or(0)
    }

    /// Works out new settings for a class, or with `None` for the link. `changes` are those that are in force.
    ///
    /// `None` if the change has to be left to the file's reader.
    pub fn plan(
        &self,
        policy: &Policy,
        layout: &Layout,
        changes: &Changes,
        class: Option<usize>,
        settings: &Settings,
    ) -> Option<Edit> {
        if !policy.link.discipline.supports_trees() {
            return None;
        }
        let mut edit = Edit {
            link: None,
            warnings: Vec::new(),
            classes: Vec::new(),
            floor_sums: Vec::new(),
            summary: self.summary,
        };
        match class {
            Some(class) => {
                let changed = with_rates(self.class(policy, class), settings)?;
                self.plan_floors(policy, class, changed, &mut edit);
                self.plan_default(policy, changes, &mut edit);
                self.check_ranges(policy, layout, &mut edit)?;
            }
            None => {
                let rate = units::rate(settings.get("rate").filter(|_| settings.len() == 1)?).ok()?;
                let old = self.link(policy);
                let floors = self.floor_sum(None);
                edit.warn_if_oversold(policy, None, (floors, Some(old.rate)), (floors, Some(rate)));
                edit.link = Some(LinkSettings { rate, ..old.clone() });
            }
        }
        Some(edit)
    }

    /// Adds a changed class to an edit, and the ancestors whose floors follow from its own.
    fn plan_floors(&self, policy: &Policy, mut index: usize, mut class: Class, edit: &mut Edit) {
        let limit = |class: &Class| class.written_floor().or(class.cap);
        let mut children = self.floor_sum(Some(index));
        loop {
            let old = self.class(policy, index);
            let before = (self.floor_sum(Some(index)), limit(old));
            edit.warn_if_oversold(policy, Some(index), before, (children, limit(&class)));
            if !class.has_own_floor {
                class.floor = units::from_millibits(children).map(|sum| class.floor_from_children(sum));
            }
            let has_same_floor = class.floor == old.floor;
            let siblings = self.floor_sum(class.parent) + class.floor.map_or(0, units::millibits)
                - old.floor.map_or(0, units::millibits);
            edit.classes.push((index, class));
            if has_same_floor {
                return;
            }
            edit.floor_sums.push((old.parent, siblings));
            let Some(parent) = old.parent else {
                let rate = Some(self.link(policy).rate);
                return edit.warn_if_oversold(policy, None, (self.floor_sum(None), rate), (siblings, rate));
            };
            index = parent;
            class = self.class(policy, parent).clone();
            children = siblings;
        }
    }

    /// Has the weight of a `default` that was not declared follow its siblings'.
    fn plan_default(&self, policy: &Policy, changes: &Changes, edit: &mut Edit) {
        let (index, class) = &edit.classes[0];
        let gain = class.weight - self.class(policy, *index).weight;
        if gain == 0.0 || class.parent.is_some() || class.line.is_none() {
            return;
        }
        edit.summary.top_weight += gain;
        let has_own_weight = changes.classes.get(DEFAULT).is_some_and(|own| own.contains_key("weight"));
        if let Some(default) = policy.find(DEFAULT)
            && policy.classes[default].line.is_none()
            && !has_own_weight
        {
            let weight = implied_default_weight(edit.summary.top_weight);
            edit.classes.push((default, Class { weight, ..self.class(policy, default).clone() }));
        }
    }

    /// Makes sure that no new weight or floor is too far from a sibling's.
    fn check_ranges(&self, policy: &Policy, layout: &Layout, edit: &mut Edit) -> Option<()> {
        let link = &policy.link;
        let widest =
            Link::new(link.rate).discipline(link.discipline).max_size(link.max_packet).widest_ratio();
        let weight_ratio = widest.map_or(MAX_WEIGHT_RATIO, |widest| widest as f64);
        let Summary { weights, floors, .. } = &mut edit.summary;
        for (index, class) in &edit.classes {
            let old = self.class(policy, *index);
            // The discipline's range holds among the siblings of one priority.
            if class.weight != old.weight || class.priority != old.priority {
                scaled_live(class.weight, layout.weight_factor(*index))?;
                if !weights.is_near(class.weight, weight_ratio) {
                    return None;
                }
                *weights = weights.with(class.weight);
            }
            if let Some(floor) = class.floor.map(Rate::as_per_second)
                && class.floor != old.floor
            {
                if widest.is_some_and(|widest| !floors.is_near(floor, widest as f64)) {
                    return None;
                }
                *floors = floors.with(floor);
            }
        }
        Some(())
    }

    /// Takes in an edit that was planned on it as it is, and returns the steps for the pipeline.
    pub fn commit(&mut self, policy: &Policy, layout: &Layout, edit: Edit) -> Update {
        self.edits += 1;
        let mut steps = Vec::new();
        if let Some(link) = edit.link {
            steps.push(Step::Switch(LinkSpec::of(&link)));
            self.link = Some((self.edits, link));
        }
        for (index, class) in edit.classes {
            let slot = layout.slot(index);
            steps.push(Step::Change(slot, Box::new(layout.spec(index, &class, policy.link.discipline))));
            if class.per_host != self.class(policy, index).per_host {
                steps.push(Step::UpdateHosts(slot));
            }
            self.classes.insert(index, (self.edits, class));
        }
        self.floor_sums.extend(edit.floor_sums);
        self.summary = edit.summary;
        Update::of_settings(steps)
    }

    /// A copy of the present differences, which need no lock on the patch to be applied.
    pub fn differences(&self) -> Differences {
        Differences { link: self.link.clone(), classes: self.classes.clone(), edits: self.edits }
    }

    /// Forgets the differences that the policy now includes, unless they have been changed since.
    pub fn forget(&mut self, included: &Differences) {
        self.link.take_if(|(edit, _)| *edit <= included.edits);
        self.classes.retain(|_, (edit, _)| *edit > included.edits);
    }
}

/// What a [`Patch`] held at one time.
pub struct Differences {
    link: Option<(u64, LinkSettings)>,
    classes: BTreeMap<usize, (u64, Class)>,
    edits: u64,
}

impl Differences {
    /// A copy of the policy that includes them.
    pub fn applied_to(&self, policy: &Policy) -> Policy {
        let mut policy = policy.clone();
        if let Some((_, link)) = &self.link {
            policy.link = link.clone();
        }
        for (&index, (_, class)) in &self.classes {
            policy.classes[index] = class.clone();
        }
        policy
    }
}

impl Edit {
    /// Warns if the floors under a parent, or with `None` the link, come to exceed its rate. `before` and `after`
    /// each have their sum in millibits, and that rate if there is one.
    fn warn_if_oversold(
        &mut self,
        policy: &Policy,
        parent: Option<usize>,
        before: (u128, Option<Rate>),
        after: (u128, Option<Rate>),
    ) {
        let exceeded =
            |(floors, rate): (u128, Option<Rate>)| rate.filter(|&rate| floors > units::millibits(rate));
        let (None, Some(rate)) = (exceeded(before), exceeded(after)) else { return };
        let whose = parent.map_or("the link".to_owned(), |class| quoted(&policy.classes[class].name));
        let message = format!(
            "floors are oversold: they add up to {} under {whose}, which is sure of {}, so they shrink in proportion",
            show::rate(after.0 as f64 / 1000.0),
            show::rate(rate.as_bits_per_second()),
        );
        self.warnings.push(Problem::new(message, "if that is not meant, lower them").at(&policy.file, None));
    }
}
