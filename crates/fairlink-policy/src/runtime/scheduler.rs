//! A scheduler that has a policy's classes, and can be given another policy while packets wait.

use std::collections::HashMap;
use std::hash::RandomState;

use fairlink::{ClassId, Discipline, OnDemand, Scheduler, Time};

use super::compiled::FITS;
use crate::{CompiledPolicy, Policy};
use fairlink_text::Problem;

type Hosts = OnDemand<u128, RandomState>;

enum Role {
    Leaf,
    Inner,
    PerHost(Box<Hosts>),
}

struct Member {
    name: String,
    id: ClassId,
    role: Role,
}

/// Classes are indices into the policy that it was given last.
pub struct PolicyScheduler<T> {
    /// Use it for packets, and leave its classes alone.
    pub scheduler: Scheduler<T>,
    discipline: Discipline,
    /// `None` for a class that the discipline leaves out.
    members: Vec<Option<Member>>,
    /// The classes in an order that has parents first.
    order: Vec<usize>,
}

impl<T> PolicyScheduler<T> {
    /// An empty scheduler with the plan's classes.
    pub fn new(policy: &Policy, compiled: &CompiledPolicy) -> Self {
        let scheduler = Scheduler::new(compiled.link());
        let mut running =
            Self { scheduler, discipline: compiled.discipline, members: Vec::new(), order: Vec::new() };
        running.build(Time::ZERO, policy, compiled);
        running
    }

    /// The scheduler's class for a packet of this leaf and [host](crate::PerHost::host_of), and whether
    /// that is the one which the hosts past the limit share. Enqueue the packet before asking again.
    #[inline(always)]
    pub fn class_for(&mut self, now: Time, leaf: usize, host: u128) -> (ClassId, bool) {
        let member = self.members[leaf].as_mut().expect("every plan has every leaf");
        match &mut member.role {
            Role::PerHost(hosts) => Self::class_of_host(hosts, &mut self.scheduler, now, host),
            _ => (member.id, false),
        }
    }

    #[inline(never)]
    fn class_of_host(
        hosts: &mut Hosts,
        scheduler: &mut Scheduler<T>,
        now: Time,
        host: u128,
    ) -> (ClassId, bool) {
        let class = hosts.class_for(scheduler, now, &host).expect(FITS);
        (class, hosts.overflow() == Some(class))
    }

    /// How many hosts have classes of their own, in a class per host.
    pub fn hosts(&self, class: usize) -> Option<usize> {
        let Role::PerHost(hosts) = &self.members[class].as_ref()?.role else { return None };
        Some(hosts.iter().len())
    }

    /// Whether a running policy for one discipline can give way to one for another.
    ///
    /// # Errors
    /// Unless both are `wf2q-m+`.
    pub fn can_change(from: Discipline, to: Discipline) -> Result<(), Problem> {
        let Some(other) = [from, to].into_iter().find(|it| !it.supports_trees()) else { return Ok(()) };
        let message = format!("a policy cannot be changed to or from {other} while it runs");
        Err(Problem::new(message, "restart with the new one, or use wf2q-m+ in both"))
    }

    /// Changes over to another policy. No packet is lost, and none that waits is reordered.
    ///
    /// A class of the same name keeps its packets and its debts, and takes its new terms. One that is gone
    /// takes no more packets, and sends those that wait on its old terms. So does one that has become, or
    /// is no longer, a parent or a class per host; a new class takes its place.
    ///
    /// # Errors
    /// As for [`can_change`](Self::can_change). Nothing is then changed.
    pub fn apply(&mut self, now: Time, policy: &Policy, compiled: &CompiledPolicy) -> Result<(), Problem> {
        Self::can_change(self.discipline, compiled.discipline)?;
        self.scheduler.set_rate(now, policy.link.rate);
        self.scheduler.set_max_size(now, policy.link.max_packet);
        self.scheduler.set_total_buffer(policy.link.total_buffer);
        self.build(now, policy, compiled);
        Ok(())
    }

    /// Parents are placed before their children, so no move can close a cycle.
    fn build(&mut self, now: Time, policy: &Policy, compiled: &CompiledPolicy) {
        let mut old = std::mem::replace(&mut self.members, policy.classes.iter().map(|_| None).collect());
        let old_order = std::mem::replace(
            &mut self.order,
            (0..compiled.nodes()).map(|node| compiled.class(node)).collect(),
        );
        let by_name: HashMap<String, usize> = old
            .iter_mut()
            .enumerate()
            .filter_map(|(at, it)| Some((std::mem::take(&mut it.as_mut()?.name), at)))
            .collect();

        for node in 0..compiled.nodes() {
            let (index, (parent, settings, host)) = (compiled.class(node), compiled.settings(node));
            let (class, scheduler) = (&policy.classes[index], &mut self.scheduler);
            let settings =
                settings.clone().parent(parent.and_then(|parent| Some(self.members[parent].as_ref()?.id)));
            let same_role = |member: &Member| match member.role {
                Role::Leaf => class.is_leaf() && host.is_none(),
                Role::Inner => !class.is_leaf(),
                Role::PerHost(_) => host.is_some(),
            };
            // A move fails only if what is still below the class would then lie too deep.
            let kept = by_name.get(&class.name).and_then(|&at| {
                old[at].take_if(|member| {
                    same_role(member) && scheduler.update_class(now, member.id, &settings).is_ok()
                })
            });
            let id =
                kept.as_ref().map_or_else(|| scheduler.add_class(settings).expect(FITS), |member| member.id);
            let host = host.map(|(template, limit)| (template.clone().parent(id), limit));
            let role = match (host, kept.map(|member| member.role)) {
                (Some((template, limit)), Some(Role::PerHost(mut hosts))) => {
                    hosts.update(scheduler, now, template, limit).expect(FITS);
                    Role::PerHost(hosts)
                }
                (Some((template, limit)), _) => {
                    Role::PerHost(Box::new(Hosts::new(template, limit, RandomState::new())))
                }
                (None, _) if class.is_leaf() => Role::Leaf,
                (None, _) => Role::Inner,
            };
            self.members[index] = Some(Member { name: class.name.clone(), id, role });
        }

        for mut gone in old_order.into_iter().rev().filter_map(|class| old[class].take()) {
            if let Role::PerHost(hosts) = &mut gone.role {
                hosts.remove_all(&mut self.scheduler);
            }
            self.scheduler.remove_class(gone.id).expect("its children have been moved or removed");
        }
    }
}
