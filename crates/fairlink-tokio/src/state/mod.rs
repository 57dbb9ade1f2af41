//! All that lies under the lock. It reads no clock and wakes nobody.
//!
//! This file has the tenants' keys and plans. The [`Desk`] knows tenants only by their classes.

mod accounts;
mod bell;
mod desk;
mod tickets;
mod waiters;

use std::borrow::Borrow;
use std::collections::HashMap;
use std::hash::Hash;

use fairlink::{ClassId, Rate};
use hashbrown::HashTable;

use self::accounts::Tenure;
pub(crate) use self::bell::Term;
pub(crate) use self::desk::{Desk, Patience};
pub(crate) use self::waiters::Place;
use crate::builder::Settings;
use crate::{Error, Plan, Stats};

/// Each new key looks at so many tenants in turn, for those that can be forgotten; and at more if it finds no room.
const LOOKS: usize = 3;
const LOOKS_WHEN_FULL: usize = 32;

type Rule<K> = Box<dyn Fn(&K) -> Option<Plan> + Send>;

pub(crate) struct State<K> {
    pub desk: Desk,
    tenants: HashTable<(K, ClassId)>,
    /// How many have plans of their own.
    named: usize,
    overflow: Option<ClassId>,
    groups: HashMap<Box<str>, ClassId>,
    default_plan: Plan,
    rule: Rule<K>,
    next_look: usize,
}

impl<K: Hash + Eq> State<K> {
    pub fn new(total: Rate, settings: Settings) -> Self {
        Self {
            desk: Desk::new(total, settings),
            tenants: HashTable::new(),
            named: 0,
            overflow: None,
            groups: HashMap::new(),
            default_plan: Plan::new(),
            rule: Box::new(|_| None),
            next_look: 0,
        }
    }

    /// The key's class, which is made if need be.
    #[inline(always)]
    pub fn tenant<Q>(&mut self, hash: u64, key: &Q) -> Result<ClassId, Error>
    where
        K: Borrow<Q>,
        Q: Eq + ToOwned<Owned = K> + ?Sized,
    {
        match self.find(hash, key) {
            Some(tenant) => Ok(tenant),
            None => self.welcome(hash, key.to_owned()),
        }
    }

    pub fn stats<Q: Eq + ?Sized>(&self, hash: u64, key: &Q) -> Option<Stats>
    where
        K: Borrow<Q>,
    {
        self.find(hash, key).map(|tenant| self.desk.accounts.stats(tenant))
    }

    pub fn all_stats(&self) -> Vec<(Option<K>, Stats)>
    where
        K: Clone,
    {
        let own = self.tenants.iter().map(|(key, tenant)| (Some(key.clone()), *tenant));
        let all = own.chain(self.overflow.map(|tenant| (None, tenant)));
        all.map(|(key, tenant)| (key, self.desk.accounts.stats(tenant))).collect()
    }

    pub fn set_group(&mut self, name: &str, plan: &Plan) -> Result<(), Error> {
        let parent = self.group_of(plan)?;
        match self.groups.get(name) {
            Some(&group) => self.desk.revise(group, plan, parent),
            None => self
                .desk
                .open(plan, parent, Tenure::Fixed)
                .map(|group| _ = self.groups.insert(name.into(), group)),
        }
    }

    pub fn set_plan<Q>(&mut self, hash: u64, key: &Q, own: Option<Plan>) -> Result<(), Error>
    where
        K: Borrow<Q>,
        Q: Eq + ToOwned<Owned = K> + ?Sized,
    {
        let (known, key, is_named) = (self.find(hash, key), key.to_owned(), own.is_some());
        let plan = own.or_else(|| (self.rule)(&key)).unwrap_or_else(|| self.default_plan.clone());
        let tenant = match known {
            Some(tenant) => self.desk.revise(tenant, &plan, self.group_of(&plan)?).map(|()| tenant)?,
            None if is_named => self.add(hash, key, &plan)?,
            None => return Ok(()),
        };
        let tenure = if is_named { Tenure::Named(hash) } else { Tenure::Guest(hash) };
        let was = std::mem::replace(&mut self.desk.accounts[tenant].tenure, tenure);
        self.named = self.named + usize::from(is_named) - usize::from(matches!(was, Tenure::Named(_)));
        Ok(())
    }

    pub fn set_default_plan(&mut self, mut plan: Plan) -> Result<(), Error> {
        self.desk.check_parent(self.group_of(&plan)?)?;
        std::mem::swap(&mut self.default_plan, &mut plan);
        self.revise_all().inspect_err(|_| self.default_plan = plan)
    }

    /// Leaves the rule that is not in force in `rule`, to be dropped when the lock is free.
    pub fn swap_rule(&mut self, rule: &mut Rule<K>) -> Result<(), Error> {
        std::mem::swap(&mut self.rule, rule);
        self.revise_all().inspect_err(|_| std::mem::swap(&mut self.rule, rule))
    }

    /// Gives all tenants that have no plan of their own the one that is due to them; or none, if one cannot have it.
    fn revise_all(&mut self) -> Result<(), Error> {
        let guests = self
            .tenants
            .iter()
            .filter(|(_, tenant)| matches!(self.desk.accounts[*tenant].tenure, Tenure::Guest(_)));
        let due = guests
            .map(|(key, tenant)| (*tenant, (self.rule)(key)))
            .chain(self.overflow.map(|tenant| (tenant, None)));
        let checked = due.map(|(tenant, plan)| {
            let parent = self.group_of(plan.as_ref().unwrap_or(&self.default_plan))?;
            self.desk.check_parent(parent).map(|()| (tenant, plan, parent))
        });
        for (tenant, plan, parent) in checked.collect::<Result<Vec<_>, _>>()? {
            self.desk.revise(tenant, plan.as_ref().unwrap_or(&self.default_plan), parent)?;
        }
        Ok(())
    }

    #[inline(always)]
    fn find<Q: Eq + ?Sized>(&self, hash: u64, key: &Q) -> Option<ClassId>
    where
        K: Borrow<Q>,
    {
        self.tenants.find(hash, |(other, _)| other.borrow() == key).map(|&(_, tenant)| tenant)
    }

    fn group_of(&self, plan: &Plan) -> Result<Option<ClassId>, Error> {
        let find = |name: &str| self.groups.get(name).copied().ok_or_else(|| Error::NoSuchGroup(name.into()));
        plan.group.as_deref().map(find).transpose()
    }

    fn is_full(&self) -> bool {
        self.tenants.len() - self.named >= self.desk.settings.max_tenants
    }

    #[inline(never)]
    fn welcome(&mut self, hash: u64, key: K) -> Result<ClassId, Error> {
        for look in 0..LOOKS_WHEN_FULL.min(self.desk.accounts.len()) {
            if look < LOOKS || self.is_full() {
                self.look();
            }
        }
        if !self.is_full() {
            let plan = (self.rule)(&key).unwrap_or_else(|| self.default_plan.clone());
            return self.add(hash, key, &plan);
        }
        let overflow = match self.overflow {
            Some(overflow) => overflow,
            None => self.desk.open(&self.default_plan, self.group_of(&self.default_plan)?, Tenure::Fixed)?,
        };
        Ok(*self.overflow.insert(overflow))
    }

    fn add(&mut self, hash: u64, key: K, plan: &Plan) -> Result<ClassId, Error> {
        let tenant = self.desk.open(plan, self.group_of(plan)?, Tenure::Guest(hash))?;
        let accounts = &self.desk.accounts;
        self.tenants.insert_unique(hash, (key, tenant), |&(_, other)| accounts[other].tenure.hash());
        Ok(tenant)
    }

    fn look(&mut self) {
        self.next_look = (self.next_look + 1) % self.desk.accounts.len();
        if let Some((hash, tenant)) = self.desk.close_if_idle(self.next_look, self.is_full())
            && let Ok(entry) = self.tenants.find_entry(hash, |&(_, other)| other == tenant)
        {
            entry.remove();
        }
    }
}
