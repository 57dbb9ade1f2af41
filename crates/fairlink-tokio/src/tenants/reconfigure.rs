//! Changes of plans and groups. Each is checked in full before any of it is made, and a rule runs only in the check.

use std::borrow::Borrow;
use std::collections::HashMap;
use std::hash::Hash;
use std::mem::{replace, swap};
use std::sync::Arc;

use fairlink::{MAX_DEPTH, Rate};

use super::catalog::{Catalog, group_terms};
use super::shards::{Entry, Place, Shards};
use super::totals::Totals;
use super::{Rule, Tenants};
use crate::state::{Address, Change, GroupId, TenantId, Terms};
use crate::{Error, Plan, Plans};

impl<K: Hash + Eq> Tenants<K> {
    pub fn set_total(&mut self, total: Rate) {
        self.recall_leases();
        self.state.change(|change| change.set_total(total));
    }

    pub fn set_plan<Q>(&mut self, hash: u64, key: &Q, own: Option<Plan>) -> Result<(), Error>
    where
        K: Borrow<Q>,
        Q: Eq + ToOwned<Owned = K> + ?Sized,
    {
        let is_pinned = own.is_some();
        let known = self.shards.find(hash, key);
        let terms = match own {
            Some(plan) => self.catalog.terms(&self.state, plan)?,
            None if known.is_some() => self.terms_by_rule(&key.to_owned())?,
            None => return Ok(()),
        };
        let Some(address) = known else { return self.insert(hash, key.to_owned(), terms, true).map(drop) };
        let was_pinned = self.shards.with_entry(address, |entry| replace(&mut entry.is_pinned, is_pinned));
        self.pinned = self.pinned + usize::from(is_pinned) - usize::from(was_pinned);
        let id = self.activate_at(address);
        self.set_active_terms(id, terms);
        Ok(())
    }

    pub fn set_default_plan(&mut self, plan: Plan) -> Result<(), Error> {
        let default_terms = self.catalog.terms(&self.state, plan)?;
        self.revise_unpinned(None, default_terms)
    }

    /// Leaves the rule that is not in force in `rule`, to be dropped when the lock is free.
    pub fn swap_rule(&mut self, rule: &mut Rule<K>) -> Result<(), Error> {
        self.revise_unpinned(Some(rule), self.default_terms.clone())?;
        swap(&mut self.rule, rule);
        Ok(())
    }

    pub fn set_group(&mut self, name: &str, plan: &Plan) -> Result<(), Error> {
        let terms = group_terms(&self.state, plan)?;
        let Ok(group) = self.state.groups.named(name) else {
            self.state.add_group(name, terms);
            return Ok(());
        };
        self.check_move(group, terms.group)?;
        self.recall_leases();
        self.state.change(|change| change.set_group(name, terms));
        self.catalog.refresh(&self.state.groups);
        self.renew_parts();
        Ok(())
    }

    pub fn remove_group(&mut self, name: &str) -> Result<(), Error> {
        let groups = &self.state.groups;
        let group = groups.named(name)?;
        let parents = groups.names().map(|(_, inner)| groups[inner].terms.group);
        if parents.chain(self.catalog.groups_in_use()).any(|used| used == group) {
            return Err(Error::GroupInUse(name.into()));
        }
        self.totals.note_removal(group, groups[group].terms.group);
        self.state.change(|change| change.remove_group(name));
        Ok(())
    }

    pub fn apply(&mut self, plans: Plans<K>) -> Result<(), Error> {
        let settings = self.state.settings.clone();
        let depths = plans.check(&settings)?;
        let mut listed: HashMap<K, Plan> = plans.tenants.into_iter().collect();
        let mut revised = Vec::with_capacity(self.addresses.len());
        for &address in &self.addresses {
            let (own, by_rule) = self.shards.with_entry(address, |entry| match listed.remove(&entry.key) {
                Some(own) => (Some(own), None),
                None => (None, (self.rule)(&entry.key)),
            });
            if let Some(plan) = &by_rule {
                depths.check("a plan that the rule gives", plan, &settings)?;
            }
            revised.push((address, own.is_some(), own.or(by_rule)));
        }
        if self.addresses.len() + listed.len() > fairlink::MAX_CLASSES {
            return Err(Error::TooMany);
        }

        self.recall_leases();
        let Self { state, shards, catalog, totals, default_terms, overflows, pinned, .. } = self;
        state.change(|change| {
            if let Some(total) = plans.total {
                change.set_total(total);
            }
            // From the top down, so that no group is in itself even for a moment.
            for name in depths.top_down() {
                let terms = group_terms(change.state(), &plans.groups[name]).expect("the plans were checked");
                change.set_group(name, terms);
            }
            *default_terms = checked_terms(catalog, change, plans.default_plan);
            *pinned = revised.iter().filter(|(_, is_pinned, _)| *is_pinned).count();
            for (address, is_pinned, plan) in revised {
                let terms = plan.map_or(default_terms.clone(), |plan| checked_terms(catalog, change, plan));
                shards.with_entry(address, |entry| {
                    entry.is_pinned = is_pinned;
                    revise_entry(change, totals, entry, terms);
                });
            }
            overflows.iter().for_each(|&id| revise_active(change, totals, id, default_terms.clone()));
            remove_groups(change, totals, |name| !plans.groups.contains_key(name));
        });
        self.catalog.refresh(&self.state.groups);
        self.renew_parts();
        for (key, plan) in listed {
            let terms = self.catalog.terms(&self.state, plan)?;
            self.insert(self.shards.hash(&key), key, terms, true)?;
        }
        Ok(())
    }

    /// Whether a group, with all that is in it, can go under another.
    fn check_move(&mut self, group: GroupId, parent: GroupId) -> Result<(), Error> {
        let groups = &self.state.groups;
        if groups.parent(group) == Some(parent) {
            return Ok(());
        }
        if groups.path(parent).any(|above| above == group) {
            return Err(Error::Cycle);
        }
        let parents = groups.names().map(|(_, inner)| groups[inner].terms.group);
        let in_use = parents.chain(self.catalog.groups_in_use());
        let deepest = in_use.filter_map(|used| groups.path(used).position(|above| above == group)).max();
        let height = deepest.map_or(1, |levels_below| levels_below + 2);
        if groups.depth(parent) + height > MAX_DEPTH { Err(Error::TooDeep) } else { Ok(()) }
    }

    /// Gives all tenants that have no plan of their own the one that a rule, by default the present one, gives them.
    fn revise_unpinned(&mut self, rule: Option<&Rule<K>>, default_terms: Arc<Terms>) -> Result<(), Error> {
        let rule = rule.unwrap_or(&self.rule);
        let mut revised = Vec::with_capacity(self.unpinned());
        for &address in &self.addresses {
            match self.shards.with_entry(address, |entry| (!entry.is_pinned).then(|| rule(&entry.key))) {
                Some(Some(plan)) => revised.push((address, self.catalog.terms(&self.state, plan)?)),
                Some(None) => revised.push((address, default_terms.clone())),
                None => {}
            }
        }
        self.state.change(|change| {
            revise_entries(change, &mut self.totals, &self.shards, revised);
            self.overflows
                .iter()
                .for_each(|&id| revise_active(change, &mut self.totals, id, default_terms.clone()));
        });
        self.default_terms = default_terms;
        Ok(())
    }
}

fn checked_terms(catalog: &mut Catalog, change: &Change<'_>, plan: Plan) -> Arc<Terms> {
    catalog.terms(change.state(), plan).expect("the plans were checked")
}

fn revise_entries<K>(
    change: &mut Change<'_>,
    totals: &mut Totals,
    shards: &Shards<K>,
    revised: Vec<(Address, Arc<Terms>)>,
) {
    for (address, terms) in revised {
        shards.with_entry(address, |entry| revise_entry(change, totals, entry, terms));
    }
}

fn revise_entry<K>(change: &mut Change<'_>, totals: &mut Totals, entry: &mut Entry<K>, terms: Arc<Terms>) {
    match &mut entry.place {
        Place::Active(id) => revise_active(change, totals, *id, terms),
        Place::Here(account) => {
            totals.note_move(&account.stats(), account.terms.group, terms.group);
            account.set_terms(change.state().now_nanos(), terms);
        }
    }
}

fn revise_active(change: &mut Change<'_>, totals: &mut Totals, id: TenantId, terms: Arc<Terms>) {
    totals.note_move(&change.state().stats(id), change.state().account(id).terms.group, terms.group);
    change.set_terms(id, terms);
}

/// Removes groups that nothing else is in, from the bottom up.
fn remove_groups(change: &mut Change<'_>, totals: &mut Totals, is_removed: impl Fn(&str) -> bool) {
    let groups = &change.state().groups;
    let removed = groups.names().filter(|(name, _)| is_removed(name));
    let mut removed: Vec<_> = removed
        .map(|(name, group)| (groups.depth(group), name.to_owned(), group, groups[group].terms.group))
        .collect();
    removed.sort_unstable();
    for (_, name, group, parent) in removed.into_iter().rev() {
        totals.note_removal(group, parent);
        change.remove_group(&name);
    }
}
