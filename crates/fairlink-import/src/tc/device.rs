//! What the commands build on one device, by the kernel's rules (`net/sched/sch_api.c` and `sch_htb.c`).

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::args::Id;
use super::class::Class;
use super::placement::Placement;
use super::qdisc::Qdisc;
use super::statement::{Object, Statement, Verb};
use super::tables::{Filters, Refusal};
use fairlink_text::{Problem, quoted};

/// The most levels in an HTB.
pub const LEVELS: usize = 8;

/// A class in its tree.
pub struct Branch {
    pub class: Class,
    /// A minor number.
    pub parent: Option<u16>,
    level: usize,
    children: usize,
}

/// A qdisc in its place.
pub struct Attached {
    pub qdisc: Qdisc,
    pub parent: Id,
    /// By minor number. Only HTB has them here.
    pub classes: BTreeMap<u16, Branch>,
    pub filters: Filters,
}

#[derive(Default)]
pub struct Device {
    /// Of every command that adds or changes something on it.
    pub lines: BTreeSet<u64>,
    /// By handle.
    pub qdiscs: BTreeMap<u16, Attached>,
    handle_at: HashMap<Id, u16>,
    /// How many handles the kernel has chosen.
    numbered: u16,
    /// Where its arriving packets are sent.
    pub redirects: BTreeSet<String>,
    /// What there is to say if it is the one that is imported.
    pub remarks: Vec<(u64, Problem)>,
    /// The first command that the kernel would refuse.
    pub refused: Option<(u64, Problem)>,
    /// Whether it is known from a listing, and not from commands.
    pub listed: bool,
}

impl Device {
    pub fn listed() -> Self {
        Self { listed: true, ..Self::default() }
    }

    /// The handle of the qdisc on a class, or at the root.
    pub fn handle_at(&self, parent: Id) -> Option<u16> {
        self.handle_at.get(&parent).copied()
    }

    /// The HTB to import: that at the root, or else the first.
    pub fn htb(&self) -> Option<&Attached> {
        let all = self.qdiscs.values().filter(|attached| attached.qdisc.kind == "htb");
        all.min_by_key(|attached| (attached.parent != Id::ROOT, attached.qdisc.line))
    }

    /// Tells whether the kernel would accept it.
    pub fn apply(&mut self, Statement { line, verb, parent, object, .. }: Statement) -> bool {
        self.lines.extend((verb != Verb::Delete).then_some(line));
        let result = match object {
            _ if parent.is_some_and(|it| {
                it.major == Id::INGRESS.major && it != Id::ROOT && !self.qdiscs.contains_key(&it.major)
            }) =>
            {
                self.at_ingress(line, verb, &object);
                Ok(())
            }
            Object::Qdisc(qdisc) => self.put_qdisc(verb, parent, qdisc),
            Object::Class(id, class) => self.put_class(verb, parent, id, class),
            Object::Filter(placement) => self.put_filter(line, verb, parent, placement),
        };
        // Scripts begin by deleting what an earlier run left, which we know nothing of.
        let Some(reason) = result.err().filter(|_| verb != Verb::Delete || !self.qdiscs.is_empty()) else {
            return true;
        };
        let message = format!("this is left out, as the kernel would refuse it: {reason}");
        let remark = (line, Problem::new(message, "correct it or remove it"));
        self.refused.get_or_insert_with(|| remark.clone());
        self.remarks.push(remark);
        false
    }

    fn at_ingress(&mut self, line: u64, verb: Verb, object: &Object) {
        let Object::Filter(Placement { filter: Some(filter), .. }) = object else { return };
        let problem = match filter.redirect() {
            _ if verb == Verb::Delete => return,
            Some(to) => {
                self.redirects.insert(to.to_owned());
                let message = format!("what arrives is sent to {}, and is not in this policy", quoted(to));
                Problem::new(message, "import that device too, with --dev")
            }
            None => Problem::new(
                "a filter on `ingress` or `clsact` is left out, since a policy is for one direction of one HTB",
                "write a second policy for what arrives, with a `max` in place of a policer",
            ),
        };
        self.remarks.push((line, problem));
    }

    fn put_qdisc(&mut self, verb: Verb, parent: Option<Id>, mut qdisc: Qdisc) -> Result<(), Refusal> {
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
                return (old.kind != "htb")
                    .then(|| old.change(qdisc))
                    .ok_or("an HTB qdisc cannot be changed");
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
            if above.qdisc.kind == "htb" && above.classes.get(&parent.minor).is_none_or(|it| it.children > 0)
            {
                return Err("its parent is not a leaf class");
            }
        }
        self.detach(parent);
        while qdisc.handle == 0 {
            self.numbered =
                self.numbered.checked_add(1).filter(|&count| count < 0x7fff).ok_or("no handle is left")?;
            qdisc.handle =
                Some(0x8000 + self.numbered).filter(|it| !self.qdiscs.contains_key(it)).unwrap_or(0);
        }
        self.handle_at.insert(parent, qdisc.handle);
        self.qdiscs.insert(
            qdisc.handle,
            Attached { qdisc, parent, classes: BTreeMap::new(), filters: Filters::default() },
        );
        Ok(())
    }

    fn detach(&mut self, parent: Id) {
        match self.handle_at.remove(&parent) {
            Some(_) if parent == Id::ROOT => {
                (self.qdiscs, self.handle_at, self.numbered) = Default::default()
            }
            Some(handle) => _ = self.qdiscs.remove(&handle),
            None => {}
        }
    }

    /// The qdisc that the first of these ids with a major number is in, or else the root.
    fn owner(&self, ids: &[Option<Id>]) -> Option<u16> {
        let named = ids.iter().flatten().find(|id| id.major != 0 && **id != Id::ROOT);
        named.map(|id| id.major).or(self.handle_at(Id::ROOT))
    }

    fn put_class(
        &mut self,
        verb: Verb,
        parent: Option<Id>,
        id: Id,
        class: Option<Class>,
    ) -> Result<(), Refusal> {
        let major =
            self.owner(&[parent, id.into()]).filter(|major| [0, *major].contains(&id.major) && id.minor > 0);
        let major = major.ok_or("its `classid` is not one of its parent's qdisc")?;
        let htb = self.qdiscs.get_mut(&major).filter(|it| it.qdisc.kind == "htb");
        let classes = &mut htb.ok_or("the device has no HTB with that handle")?.classes;
        match (class, classes.get_mut(&id.minor)) {
            (Some(_), Some(_)) if verb == Verb::Add => return Err("a class has that id already"),
            // A class is never moved, and all its settings are new.
            (Some(class), Some(old)) => old.class = class,
            (Some(class), None) if verb != Verb::Change => {
                let wanted = parent.filter(|&it| it != Id::ROOT && it.minor > 0).map(|it| it.minor);
                let above = wanted.and_then(|minor| classes.get_mut(&minor));
                let (parent, level) = match above {
                    Some(above) if above.level == LEVELS => return Err("HTB has at most 8 levels"),
                    Some(above) => {
                        above.children += 1;
                        (wanted, above.level + 1)
                    }
                    None => (None, 1),
                };
                if let Some(minor) = wanted.filter(|_| parent.is_none()) {
                    let message = format!(
                        "there is no class {} yet, so HTB puts this one at the top",
                        Id { major, minor }
                    );
                    self.remarks
                        .push((class.line, Problem::new(message, "add the parent first, or correct its id")));
                }
                classes.insert(id.minor, Branch { class, parent, level, children: 0 });
            }
            (None, Some(old)) if old.children > 0 => return Err("the class has children"),
            (None, Some(_)) => {
                let parent = classes.remove(&id.minor).and_then(|old| old.parent);
                parent
                    .and_then(|minor| classes.get_mut(&minor))
                    .into_iter()
                    .for_each(|above| above.children -= 1);
                self.detach(Id { major, ..id });
            }
            (_, None) => return Err("there is no such class"),
        }
        Ok(())
    }

    fn put_filter(
        &mut self,
        line: u64,
        verb: Verb,
        parent: Option<Id>,
        placement: Placement,
    ) -> Result<(), Refusal> {
        let owner = self
            .owner(&[parent])
            .and_then(|major| self.qdiscs.get_mut(&major))
            .ok_or("its parent does not exist")?;
        let minor = parent.filter(|&parent| parent != Id::ROOT).map_or(0, |parent| parent.minor);
        if placement.chain > 0 || owner.qdisc.kind != "htb" {
            let message = "a filter is left out unless it is in chain 0 of an HTB";
            self.remarks.push((
                line,
                Problem::new(message, "add a `match` to the class that its packets should go to"),
            ));
            return Ok(());
        }
        match verb {
            _ if minor > 0 && !owner.classes.contains_key(&minor) => Err("its parent does not exist"),
            Verb::Delete => owner.filters.delete(minor, &placement),
            _ => owner.filters.put(minor, verb, placement, self.listed),
        }
    }
}
