//! The terms of the plans that are in use, each kept once.

use std::collections::HashMap;
use std::sync::Arc;

use fairlink::MAX_DEPTH;

use crate::replica::data::Limits;
use crate::state::{GroupId, Groups, ROOT, State, Terms};
use crate::{Error, Plan};

#[derive(Default)]
pub(super) struct Catalog {
    by_plan: HashMap<Plan, Arc<Terms>>,
    /// At this size the unused are dropped. It doubles, so that costs O(1) for each that is added.
    sweep_at: usize,
}

impl Catalog {
    /// The terms of a tenant on this plan.
    pub fn terms(&mut self, state: &State, plan: Plan) -> Result<Arc<Terms>, Error> {
        if let Some(terms) = self.by_plan.get(&plan) {
            return Ok(terms.clone());
        }
        let terms = resolve(state, &plan, Limits::of_plan(&plan, &state.settings)?)?;
        terms.allow_leases(state.groups.is_unlimited(terms.group));
        if self.by_plan.len() >= self.sweep_at {
            self.drop_unused();
            self.sweep_at = 2 * self.by_plan.len() + 16;
        }
        self.by_plan.insert(plan, terms.clone());
        Ok(terms)
    }

    /// How many references to these terms there are outside the catalog.
    pub fn holders(terms: &Arc<Terms>) -> usize {
        Arc::strong_count(terms) - 1
    }

    /// The groups that tenants are in, or that the default plan names.
    pub fn groups_in_use(&mut self) -> impl Iterator<Item = GroupId> {
        self.drop_unused();
        self.by_plan.values().map(|terms| terms.group)
    }

    /// To be called when groups have changed, while no lease is out.
    pub fn refresh(&mut self, groups: &Groups) {
        self.drop_unused();
        self.by_plan.values().for_each(|terms| terms.allow_leases(groups.is_unlimited(terms.group)));
    }

    /// Makes all terms anew, for another number of replicas. Returns them by their limits, which stay.
    pub fn renew(&mut self, state: &State) -> HashMap<*const Limits, Arc<Terms>> {
        for terms in self.by_plan.values_mut() {
            *terms = Arc::new(state.terms(terms.limits.clone(), terms.group));
            terms.allow_leases(state.groups.is_unlimited(terms.group));
        }
        self.by_plan.values().map(|terms| (Arc::as_ptr(&terms.limits), terms.clone())).collect()
    }

    fn drop_unused(&mut self) {
        self.by_plan.retain(|_, terms| Self::holders(terms) > 0);
    }
}

/// The terms of a group on this plan.
pub(super) fn group_terms(state: &State, plan: &Plan) -> Result<Arc<Terms>, Error> {
    resolve(state, plan, Limits::of_plan(plan, &state.settings)?.shared_by_tenants())
}

fn resolve(state: &State, plan: &Plan, limits: Limits) -> Result<Arc<Terms>, Error> {
    let group = plan.group.as_deref().map_or(Ok(ROOT), |name| state.groups.named(name))?;
    if state.groups.depth(group) >= MAX_DEPTH {
        return Err(Error::TooDeep);
    }
    Ok(Arc::new(state.terms(Arc::new(limits), group)))
}
