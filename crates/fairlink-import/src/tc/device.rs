//! What the commands build on one device, by the kernel's rules (`net/sched/sch_api.c` and `sch_htb.c`).

use std::collections::{BTreeMap, BTreeSet};

use super::attached::{AttachedQdisc, ClassNode};
use super::class::Class;
use super::filter_command::FilterCommand;
use super::ingress::Ingress;
use super::qdisc::Qdisc;
use super::statement::{Object, Statement, Verb};
use super::tables::Refusal;
use super::values::Id;
use crate::notes::LineProblem;

/// The most levels in an HTB.
pub const MAX_LEVELS: usize = 8;

/// The most levels of HFSC that are read, which leaves a policy room for the qdiscs around it.
pub const MAX_HFSC_LEVELS: usize = 24;

/// The devices by name. The name is empty if a listing gives none.
pub type Devices = BTreeMap<String, Device>;

/// The traffic control state of one network interface.
#[derive(Default)]
pub struct Device {
    /// The line of every command that adds or changes something on it.
    pub lines: BTreeSet<u64>,
    /// The qdiscs by handle.
    pub qdiscs: BTreeMap<u16, AttachedQdisc>,
    handle_at: BTreeMap<Id, u16>,
    /// How many handles the kernel has chosen.
    auto_handles: u16,
    pub ingress: Ingress,
    /// The notes to give if this is the device that is imported.
    pub notes: Vec<LineProblem>,
    /// The first command that the kernel would refuse.
    pub first_refused: Option<LineProblem>,
    /// Whether it is known from a listing, and not from commands.
    pub listed: bool,
}

fn refused(line: u64, reason: Refusal) -> LineProblem {
    let message = format!("this is left out, as the kernel would refuse it: {reason}");
    LineProblem::new(
        line,
        message,
        "correct it or remove it; what follows it is imported, even under `set -e`",
    )
}

impl Device {
    pub fn listed() -> Self {
        Self { listed: true, ..Self::default() }
    }

    /// The handle of the qdisc on a class, or at the root.
    pub fn handle_at(&self, parent: Id) -> Option<u16> {
        self.handle_at.get(&parent).copied()
    }

    /// The qdiscs on the classes of this one.
    pub fn qdiscs_under(&self, major: u16) -> impl Iterator<Item = &AttachedQdisc> {
        let places = self.handle_at.range(Id { major, minor: 0 }..Id { major, minor: u16::MAX });
        places.filter_map(|(_, handle)| self.qdiscs.get(handle))
    }

    /// The qdisc to import, with all below it: that at the root, or else the first that is in no other shaper.
    pub fn shaper(&self) -> Option<&AttachedQdisc> {
        let is_imported = |attached: &&AttachedQdisc| match attached.qdisc.kind.as_str() {
            "mq" => self.qdiscs_under(attached.qdisc.handle).any(AttachedQdisc::shapes),
            _ => attached.shapes(),
        };
        let is_inner =
            |it: &AttachedQdisc| self.qdiscs.get(&it.parent.major).is_some_and(AttachedQdisc::shapes);
        let all = self.qdiscs.values().filter(is_imported);
        all.min_by_key(|attached| (attached.parent != Id::ROOT, is_inner(attached), attached.qdisc.line))
    }

    /// Whether a parent is the `ingress` or `clsact` hook. An ordinary qdisc may have their handle, `ffff:`, too.
    fn is_ingress(&self, parent: Id) -> bool {
        parent.major == Id::INGRESS.major && parent != Id::ROOT && !self.qdiscs.contains_key(&parent.major)
    }

    /// Applies a statement, and returns whether the kernel would accept it.
    pub fn apply(&mut self, Statement { line, verb, parent, object, .. }: Statement) -> bool {
        if verb != Verb::Delete {
            self.lines.insert(line);
        }
        if let Some(hook) = parent.filter(|&parent| self.is_ingress(parent)) {
            return self.apply_at_hook(line, verb, hook, object);
        }
        let result = match object {
            Object::Qdisc(qdisc) => self.apply_to_qdisc(verb, parent, qdisc),
            Object::Class(id, class) => self.apply_to_class(verb, parent, id, class),
            Object::Filter(command) => self.apply_to_filter(line, verb, parent, command),
        };
        let Err(reason) = result else { return true };
        // Scripts begin by deleting what an earlier run left, which this model does not have.
        if verb == Verb::Delete && self.qdiscs.is_empty() {
            return true;
        }
        let note = refused(line, reason);
        self.first_refused.get_or_insert_with(|| note.clone());
        self.notes.push(note);
        false
    }

    /// Applies a statement about the `ingress` or `clsact` qdisc, and returns whether the kernel would accept it.
    fn apply_at_hook(&mut self, line: u64, verb: Verb, hook: Id, object: Object) -> bool {
        match object {
            Object::Qdisc(_) if verb == Verb::Delete => self.ingress = Ingress::default(),
            Object::Filter(FilterCommand { filter: Some(_), .. }) if hook == Id::EGRESS => {
                let message = "a filter on the egress of `clsact` is left out";
                let help = "give its packets a class with a `match`, and a `max` in place of a policer";
                self.notes.push(LineProblem::new(line, message, help));
            }
            Object::Filter(command) if hook != Id::EGRESS => {
                if let Err(reason) = self.ingress.apply(line, verb, command, self.listed)
                    && verb != Verb::Delete
                {
                    self.ingress.notes.push(refused(line, reason));
                    return false;
                }
            }
            _ => {}
        }
        true
    }

    fn apply_to_qdisc(&mut self, verb: Verb, parent: Option<Id>, mut qdisc: Qdisc) -> Result<(), Refusal> {
        const ABSENT: Refusal = "there is no such qdisc";
        let mut parent = parent.or(self.qdiscs.get(&qdisc.handle).map(|it| it.parent)).ok_or(ABSENT)?;
        if parent.major == 0 {
            parent.major = self.handle_at(Id::ROOT).unwrap_or(0);
        }
        let old = self
            .handle_at
            .get(&parent)
            .and_then(|handle| self.qdiscs.get_mut(handle))
            .map(|it| &mut it.qdisc);
        match (verb, old) {
            (Verb::Add, Some(_)) => return Err("there is a qdisc there already"),
            (Verb::Change | Verb::Delete, None) => return Err(ABSENT),
            (Verb::Change | Verb::Replace, Some(old))
                if old.kind == qdisc.kind && [0, old.handle].contains(&qdisc.handle) =>
            {
                if old.kind == "htb" {
                    return Err("an HTB qdisc cannot be changed");
                }
                old.change(qdisc);
                return Ok(());
            }
            (Verb::Change, Some(_)) => return Err("the qdisc there has another kind or handle"),
            (Verb::Delete, Some(_)) => {
                self.detach(parent);
                return Ok(());
            }
            _ => {}
        }

        if self.qdiscs.contains_key(&qdisc.handle) {
            return Err("another qdisc has that handle");
        }
        if parent != Id::ROOT && !self.listed {
            let above = self.qdiscs.get(&parent.major).ok_or("its parent does not exist")?;
            if !above.has_leaf(parent.minor) {
                return Err("its parent is not a leaf class");
            }
        }
        self.detach(parent);
        if qdisc.handle == 0 {
            qdisc.handle = self.next_auto_handle()?;
        }
        self.handle_at.insert(parent, qdisc.handle);
        self.qdiscs.insert(qdisc.handle, AttachedQdisc::new(qdisc, parent));
        Ok(())
    }

    /// The handle that the kernel gives to a qdisc that names none: the next free one from `8001:`.
    fn next_auto_handle(&mut self) -> Result<u16, Refusal> {
        while self.auto_handles < 0x7ffe {
            self.auto_handles += 1;
            let handle = 0x8000 + self.auto_handles;
            if !self.qdiscs.contains_key(&handle) {
                return Ok(handle);
            }
        }
        Err("no handle is left")
    }

    /// Removes the qdisc at `parent`, and all below it.
    fn detach(&mut self, parent: Id) {
        let mut pending = vec![parent];
        while let Some(place) = pending.pop() {
            if let Some(handle) = self.handle_at.remove(&place) {
                self.qdiscs.remove(&handle);
                pending.extend(self.qdiscs_under(handle).map(|child| child.parent));
                if place == Id::ROOT {
                    self.auto_handles = 0;
                }
            }
        }
    }

    /// The qdisc that the first of these ids with a major number is in, or else the root.
    fn owner(&self, ids: &[Option<Id>]) -> Option<u16> {
        let named = ids.iter().flatten().find(|id| id.major != 0 && **id != Id::ROOT);
        named.map(|id| id.major).or(self.handle_at(Id::ROOT))
    }

    fn apply_to_class(
        &mut self,
        verb: Verb,
        parent: Option<Id>,
        id: Id,
        class: Option<Class>,
    ) -> Result<(), Refusal> {
        let major = match self.owner(&[parent, Some(id)]) {
            Some(major) if (id.major == 0 || id.major == major) && id.minor > 0 => major,
            _ => return Err("its `classid` is not one of its parent's qdisc"),
        };
        let is_for =
            |it: &AttachedQdisc| class.as_ref().map_or(it.is_tree(), |class| class.kind() == it.qdisc.kind);
        let owner = self.qdiscs.get_mut(&major).filter(|it| is_for(it));
        let owner = owner.ok_or("the device has no qdisc of its kind with that handle")?;
        let is_htb = owner.qdisc.kind == "htb";
        let classes = &mut owner.classes;
        match (class, classes.get_mut(&id.minor)) {
            (Some(_), Some(_)) if verb == Verb::Add => return Err("a class has that id already"),
            // `change` replaces all the settings of an HTB class, and the curves that it names, but never the parent.
            (Some(class), Some(old)) => {
                let curves = class.curves.zip(old.class.curves).map(|(new, old)| new.or(old));
                old.class = Class { curves, ..class };
            }
            (Some(class), None) if verb != Verb::Change => {
                let wanted = parent.filter(|&it| it != Id::ROOT && it.minor > 0).map(|it| it.minor);
                let above = wanted.and_then(|minor| classes.get_mut(&minor));
                let (parent, depth) = match above {
                    Some(above) if is_htb && above.depth == MAX_LEVELS => {
                        return Err("HTB has at most 8 levels");
                    }
                    Some(above) if above.depth == MAX_HFSC_LEVELS => return Err("it is over 24 levels deep"),
                    None if !is_htb && wanted.is_some() => return Err("its parent does not exist"),
                    Some(above) => {
                        above.children += 1;
                        (wanted, above.depth + 1)
                    }
                    None => (None, 1),
                };
                if let Some(minor) = wanted
                    && parent.is_none()
                {
                    let message = format!(
                        "there is no class {} yet, so HTB puts this one at the top",
                        Id { major, minor }
                    );
                    self.notes.push(LineProblem::new(
                        class.line,
                        message,
                        "add the parent first, or correct its id",
                    ));
                }
                classes.insert(id.minor, ClassNode { class, parent, depth, children: 0 });
            }
            (None, Some(old)) if old.children > 0 => return Err("the class has children"),
            (None, Some(_)) => {
                let parent = classes.remove(&id.minor).and_then(|old| old.parent);
                if let Some(above) = parent.and_then(|minor| classes.get_mut(&minor)) {
                    above.children -= 1;
                }
                self.detach(Id { major, ..id });
            }
            (_, None) => return Err("there is no such class"),
        }
        Ok(())
    }

    fn apply_to_filter(
        &mut self,
        line: u64,
        verb: Verb,
        parent: Option<Id>,
        command: FilterCommand,
    ) -> Result<(), Refusal> {
        let owner = self
            .owner(&[parent])
            .and_then(|major| self.qdiscs.get_mut(&major))
            .ok_or("its parent does not exist")?;
        let minor = parent.filter(|&parent| parent != Id::ROOT).map_or(0, |parent| parent.minor);
        if command.chain > 0 || !(owner.is_tree() || owner.qdisc.kind == "prio") {
            let message = "a filter is left out unless it is in chain 0 of an HTB, an HFSC or a `prio`";
            let help = "add a `match` to the class that its packets should go to";
            self.notes.push(LineProblem::new(line, message, help));
            return Ok(());
        }
        if self.listed && owner.filters.shares_tables(minor, &command) {
            let message = "tc lists the u32 filters of one `prio` together, so those of this class are taken \
                           to be the ones added later";
            self.notes.push(LineProblem::new(line, message, "check the rules of the classes below it"));
        }
        match verb {
            _ if minor > 0 && !owner.classes.contains_key(&minor) => Err("its parent does not exist"),
            Verb::Delete => owner.filters.delete(minor, &command),
            _ => owner.filters.put(minor, verb, command, self.listed),
        }
    }
}
