//! What a pipeline keeps for each class: its place in the scheduler, its hosts and its policer.

use std::hash::RandomState;

use fairlink::policing::Policer;
use fairlink::{ClassId, OnDemand, Time};

use super::Slot;
use super::regulators::RegulatorSettings;
use crate::runtime::settings::{ClassSettings, HostSettings};
use crate::{Class, Police};

pub(super) type Hosts = OnDemand<u128, RandomState>;

/// All that a policy says about how a class treats packets. Equal ones need no change on a reload.
#[derive(PartialEq)]
pub(super) struct ClassSpec {
    pub parent: Option<Slot>,
    /// `None` for an inner class under a discipline without trees.
    pub settings: Option<ClassSettings>,
    pub police: Option<Box<Police>>,
    pub regulator: Option<Box<RegulatorSettings>>,
    pub suspended: bool,
}

impl ClassSpec {
    pub fn new(class: &Class, parent: Option<Slot>, settings: Option<ClassSettings>) -> Self {
        Self {
            parent,
            settings,
            police: class.police.map(Box::new),
            regulator: class.regulate.map(|rate| Box::new(RegulatorSettings { rate, buffer: class.buffer })),
            suspended: class.suspended,
        }
    }

    pub fn hosts(&self) -> Option<&HostSettings> {
        self.settings.as_ref()?.hosts.as_deref()
    }
}

#[derive(Default)]
pub(super) struct ClassState {
    /// `None` in a vacant slot, and for an inner class under a discipline without trees.
    pub id: Option<ClassId>,
    /// The scheduler's class that `id` has replaced in the present update, until that removes it.
    pub replaced_id: Option<ClassId>,
    pub parent: Option<Slot>,
    pub hosts: Option<Box<Hosts>>,
    pub policer: Option<Box<ClassPolicer>>,
    pub suspended: bool,
}

pub(super) struct ClassPolicer {
    settings: Police,
    policer: Policer,
}

impl ClassState {
    /// A policer whose settings stay the same is kept, so that a reload refills no bucket.
    pub fn set_policer(&mut self, police: Option<Police>) {
        if self.policer.as_ref().map(|old| old.settings) == police {
            return;
        }
        self.policer = police
            .and_then(|settings| Some(Box::new(ClassPolicer { settings, policer: settings.policer()? })));
    }
}

/// A leaf and the classes above it, upwards.
fn path(classes: &[ClassState], leaf: Slot) -> impl Iterator<Item = &ClassState> {
    std::iter::successors(Some(&classes[leaf.index()]), |class| Some(&classes[class.parent?.index()]))
}

/// Whether a leaf or any class above it is suspended.
pub(super) fn is_suspended(classes: &[ClassState], leaf: Slot) -> bool {
    path(classes, leaf).any(|class| class.suspended)
}

/// Whether a packet passes the policers of its leaf and of all classes above it. If so they are all
/// charged, and otherwise none is.
pub(super) fn police(classes: &mut [ClassState], now: Time, leaf: Slot, size: u32) -> bool {
    let conforms = |own: &ClassPolicer| own.policer.conforms(now, size);
    if !path(classes, leaf).filter_map(|class| class.policer.as_deref()).all(conforms) {
        return false;
    }
    let mut next = Some(leaf);
    while let Some(slot) = next {
        let class = &mut classes[slot.index()];
        if let Some(own) = &mut class.policer {
            let admitted = own.policer.admit(now, size);
            debug_assert!(admitted);
        }
        next = class.parent;
    }
    true
}
