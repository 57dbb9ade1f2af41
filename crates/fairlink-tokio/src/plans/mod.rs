//! All of a limiter's plans as one value.

#[cfg(feature = "serde")]
mod deserialize;

use std::collections::BTreeMap;

use fairlink::{MAX_DEPTH, Rate};

use crate::state::Settings;
use crate::{Error, Plan};

/// The default plan, the groups and the tenants' own plans, for [`Limiter::apply`](crate::Limiter::apply).
///
/// With the `serde` feature it can be read from any format. Every key is optional, and an unknown one is an error.
///
/// ```
/// # #[cfg(feature = "serde")] {
/// use fairlink_tokio::{Limiter, Plans, Rate};
///
/// let plans: Plans<String> = toml::from_str(r#"
///     total = "1000000/min"
///     default = { group = "free", cap = "1000/min", exact_burst = 1000, max_in_flight = 2 }
///     groups.free = { cap = "200000/min" }
///     plans.pro = { weight = 4, floor = "50000/min", max_cost = 32000 }
///     tenants = { acme = "pro", globex = "pro" }
/// "#).unwrap();
/// let limiter = Limiter::new(Rate::per_second(1).unwrap());
/// limiter.apply(plans).unwrap();
/// assert_eq!(limiter.quota("a stranger").unwrap().remaining, 1000);
/// # }
/// ```
///
/// A plan's keys are the methods of [`Plan`], and `cap_of.requests = { cap = "60/min", burst = 10 }`. A rate is an
/// amount in each `s`, `min`, `h`, `day` or `week`, or in several, such as `100/10s`.
#[derive(Clone, Debug)]
#[must_use]
pub struct Plans<K> {
    pub(crate) total: Option<Rate>,
    pub(crate) default_plan: Plan,
    pub(crate) groups: BTreeMap<String, Plan>,
    pub(crate) tenants: Vec<(K, Plan)>,
    /// Those that a file gives to tenants by name. They are kept so that an error can name one.
    named: BTreeMap<String, Plan>,
}

impl<K> Plans<K> {
    /// No groups, no plans of tenants' own, and [`Plan::new`] as the default. The total stays as it is.
    pub fn new() -> Self {
        Self {
            total: None,
            default_plan: Plan::new(),
            groups: BTreeMap::new(),
            tenants: Vec::new(),
            named: BTreeMap::new(),
        }
    }

    /// Changes the total rate too.
    pub fn total(self, total: Rate) -> Self {
        Self { total: Some(total), ..self }
    }

    /// The plan of tenants that have no other.
    pub fn default_plan(self, plan: Plan) -> Self {
        Self { default_plan: plan, ..self }
    }

    /// Adds a group, or replaces the one of that name. Groups may be given in any order.
    pub fn group(mut self, name: &str, plan: Plan) -> Self {
        self.groups.insert(name.into(), plan);
        self
    }

    /// Gives a tenant a plan of its own, or replaces the one that it was given.
    pub fn tenant(mut self, key: K, plan: Plan) -> Self {
        self.tenants.push((key, plan));
        self
    }

    pub(crate) fn check(&self, settings: &Settings) -> Result<Depths, Error> {
        let mut depths = Depths(BTreeMap::new());
        for name in self.groups.keys() {
            let above = |name: &&str| self.groups.get(*name)?.group.as_deref();
            let path: Vec<_> =
                std::iter::successors(Some(name.as_str()), above).take(MAX_DEPTH + 1).collect();
            if path[1..].contains(&name.as_str()) {
                return Err(invalid(
                    &format!("the group {name:?}"),
                    "it is in itself; take it out of its `group`",
                ));
            }
            depths.0.insert(name.clone(), path.len());
        }
        for (name, plan) in &self.groups {
            depths.check(&format!("the group {name:?}"), plan, settings)?;
        }
        depths.check("the default plan", &self.default_plan, settings)?;
        for (name, plan) in &self.named {
            depths.check(&format!("the plan {name:?}"), plan, settings)?;
        }
        for (position, (_, plan)) in self.tenants.iter().enumerate() {
            depths.check(&format!("the plan of tenant number {}", position + 1), plan, settings)?;
        }
        Ok(depths)
    }
}

impl<K> Default for Plans<K> {
    fn default() -> Self {
        Self::new()
    }
}

/// How deep each group of a set of plans lies. One that is in no other has a depth of 1.
pub(crate) struct Depths(BTreeMap<String, usize>);

impl Depths {
    /// Whether a plan can be had among these groups. `place` says whose it is.
    pub fn check(&self, place: &str, plan: &Plan, settings: &Settings) -> Result<(), Error> {
        if let Some(name) = plan.group.as_deref() {
            match self.0.get(name) {
                None => {
                    return Err(invalid(place, format!("there is no group {name:?}; add it to the groups")));
                }
                Some(&depth) if depth >= MAX_DEPTH => return Err(invalid(place, Error::TooDeep)),
                Some(_) => {}
            }
        }
        plan.check().map_err(|cause| invalid(place, cause))?;
        let mut resources = plan.other_caps.keys();
        resources.try_for_each(|name| {
            settings.resource_named(name).map(drop).map_err(|cause| invalid(place, cause))
        })
    }

    /// The groups, each after the one that it is in.
    pub fn top_down(&self) -> Vec<&str> {
        let mut names: Vec<&str> = self.0.keys().map(String::as_str).collect();
        names.sort_by_key(|name| self.0[*name]);
        names
    }
}

fn invalid(place: &str, cause: impl std::fmt::Display) -> Error {
    Error::InvalidPlans(format!("in {place}: {cause}"))
}
