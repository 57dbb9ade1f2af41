//! A qdisc's filters, kept and numbered as the kernel does (`net/sched/cls_api.c` and `cls_u32.c`).

use std::collections::{BTreeMap, HashMap};

use super::filter::{Filter, Protocol};
use super::filter_command::FilterCommand;
use super::statement::Verb;
use super::u32::U32Handle;

/// Why the kernel refuses a command.
pub type Refusal = &'static str;

/// The first number that the kernel gives to a `u32` table or filter that names none.
const FIRST_ID: u32 = 0x800;

/// The preference that the kernel gives to the first filter that names none. It counts down from there.
const FIRST_PREFERENCE: u32 = 0xc000;

/// The filters of one preference.
pub struct Group {
    pub protocol: Protocol,
    pub kind: String,
    /// The table that packets begin at.
    pub root: u32,
}

/// A `u32` hash table. A group of another kind has one with a single bucket.
#[derive(Default)]
pub struct Table {
    pub buckets: u32,
    /// The filters by bucket and number, which is the order in which they are tried.
    pub filters: BTreeMap<(u32, u32), Filter>,
    /// For each bucket, how many numbers are known to be taken.
    taken: HashMap<u32, u32>,
}

impl Table {
    fn new(buckets: u32) -> Self {
        Self { buckets, ..Self::default() }
    }

    /// The number for a filter that names none. `u32` goes from 0x800 to 0xfff and then begins at 1, so its 2,049th filter is tried first.
    fn free_number(&mut self, bucket: u32, is_u32: bool) -> u32 {
        let count = self.taken.entry(bucket).or_default();
        loop {
            let number = match *count {
                count @ ..FIRST_ID if is_u32 => FIRST_ID + count,
                count @ ..0xfff if is_u32 => count + 1 - FIRST_ID,
                count => count + 1,
            };
            if !self.filters.contains_key(&(bucket, number)) {
                return number;
            }
            *count += 1;
        }
    }
}

#[derive(Default)]
pub struct Filters {
    /// The groups by the minor number of the class that they are on, or 0 for the qdisc, and then by preference.
    pub groups: BTreeMap<(u16, u32), Group>,
    /// The tables by id. That of a group of another kind than `u32` has an id that no command can name.
    pub tables: BTreeMap<u32, Table>,
    /// How many ids have been chosen for `u32` tables, and for others.
    u32_tables: u32,
    other_tables: u32,
}

impl Filters {
    pub fn all(&self) -> impl Iterator<Item = &Filter> {
        self.tables.values().flat_map(|table| table.filters.values())
    }

    /// Whether a listed `u32` filter on a class is in a table that was listed for another parent already.
    pub fn shares_tables(&self, parent: u16, command: &FilterCommand) -> bool {
        let is_new = command.preference.is_some_and(|preference| {
            self.groups.get(&(parent, preference)).is_some_and(|group| group.root == u32::MAX)
        });
        is_new && command.slot.divisor.is_some() && self.tables.contains_key(&command.slot.table)
    }

    fn new_table(&mut self, is_u32: bool, buckets: u32) -> u32 {
        let count = if is_u32 { &mut self.u32_tables } else { &mut self.other_tables };
        loop {
            let id = *count + if is_u32 { FIRST_ID } else { 1 << 30 };
            *count += 1;
            if let std::collections::btree_map::Entry::Vacant(place) = self.tables.entry(id) {
                place.insert(Table::new(buckets));
                return id;
            }
        }
    }

    /// Adds or changes a filter or a table. In a `listing` the kernel has already given every table its id.
    pub fn put(
        &mut self,
        parent: u16,
        verb: Verb,
        command: FilterCommand,
        listing: bool,
    ) -> Result<(), Refusal> {
        let FilterCommand { preference, protocol, kind, slot, filter, .. } = command;
        let protocol = protocol.unwrap_or_default();
        let is_u32 = kind == "u32";
        let lowest = self.groups.range((parent, 0x8000)..=(parent, u32::MAX)).next();
        let automatic = lowest.map_or(FIRST_PREFERENCE, |(&(_, preference), _)| preference - 1);
        let key = (parent, preference.unwrap_or(automatic));
        if !self.groups.contains_key(&key) {
            let root = if listing && is_u32 { u32::MAX } else { self.new_table(is_u32, 1) };
            self.groups.insert(key, Group { protocol: protocol.clone(), kind: kind.clone(), root });
        }
        // The tables of one preference are listed for every parent that has that preference.
        let is_unclaimed =
            listing && slot.divisor.is_some() && self.groups.values().all(|group| group.root != slot.table);
        let group =
            self.groups.get_mut(&key).filter(|group| group.protocol == protocol && group.kind == kind);
        let group = group.ok_or("its `prio` is taken by filters of another protocol or kind")?;
        if listing && slot.table > 0 && !self.tables.contains_key(&slot.table) {
            // A group's own table is made before any other that the kernel numbers for it.
            if slot.table >= FIRST_ID {
                group.root = group.root.min(slot.table);
            }
            self.tables.insert(slot.table, Table::new(slot.divisor.unwrap_or(256)));
        }
        if is_unclaimed && slot.table >= FIRST_ID {
            group.root = group.root.min(slot.table);
        }
        let root = group.root;
        match (filter, slot.divisor) {
            (Some(filter), _) => return self.insert(root, slot, verb, filter, is_u32, listing),
            (None, Some(buckets)) if slot.table == 0 => {
                self.new_table(true, buckets);
            }
            (None, Some(_)) if listing => {}
            (None, Some(_)) if self.tables.contains_key(&slot.table) => {
                return Err("the table exists already");
            }
            (None, Some(buckets)) => {
                self.tables.insert(slot.table, Table::new(buckets));
            }
            (None, None) => {}
        }
        Ok(())
    }

    fn insert(
        &mut self,
        root: u32,
        slot: U32Handle,
        verb: Verb,
        filter: Filter,
        is_u32: bool,
        listing: bool,
    ) -> Result<(), Refusal> {
        if !listing && filter.link.is_some_and(|link| !self.tables.contains_key(&link.table)) {
            return Err("the table that it links to does not exist");
        }
        let table = self.tables.get_mut(if slot.table == 0 { &root } else { &slot.table });
        let table =
            table.filter(|table| slot.bucket < table.buckets).ok_or("its table or bucket does not exist")?;
        let number = if slot.node == 0 { table.free_number(slot.bucket, is_u32) } else { slot.node };
        match (table.filters.get_mut(&(slot.bucket, number)), verb) {
            (Some(_), Verb::Add) if listing => {}
            (Some(_), Verb::Add) => return Err("a filter has that handle already"),
            // The kernel keeps the selector of a `u32` filter, whatever the command says.
            (Some(old), _) if is_u32 => {
                old.line = filter.line;
                old.class = filter.class.or(old.class);
                old.actions = filter.actions;
            }
            (None, Verb::Change) => return Err("there is no such filter"),
            _ => {
                table.filters.insert((slot.bucket, number), filter);
            }
        }
        Ok(())
    }

    /// Deletes one filter or table by its handle, or else all filters of a preference, or else all on the `parent`.
    pub fn delete(
        &mut self,
        parent: u16,
        FilterCommand { preference, handle, slot, .. }: &FilterCommand,
    ) -> Result<(), Refusal> {
        const ABSENT: Refusal = "there is no such filter";
        let preferences =
            preference.map_or((parent, 0)..=(parent, u32::MAX), |it| (parent, it)..=(parent, it));
        if handle.is_some() {
            if preference.is_none() {
                return Err(ABSENT);
            }
            let (_, group) = self.groups.range(preferences).next().ok_or(ABSENT)?;
            let id = if slot.table == 0 { group.root } else { slot.table };
            if slot.node == 0 {
                return self.tables.remove(&id).map(drop).ok_or(ABSENT);
            }
            let table = self.tables.get_mut(&id).ok_or(ABSENT)?;
            // `u32` has only 0xfff numbers, so search from the start for the one that is freed.
            if let Some(count) = table.taken.get_mut(&slot.bucket)
                && *count <= 0xfff
            {
                *count = 0;
            }
            return table.filters.remove(&(slot.bucket, slot.node)).map(drop).ok_or(ABSENT);
        }
        let places: Vec<_> = self.groups.range(preferences).map(|(&place, _)| place).collect();
        for group in places.iter().filter_map(|place| self.groups.remove(place)) {
            self.tables.remove(&group.root);
        }
        if self.groups.is_empty() {
            *self = Self::default();
        }
        Ok(())
    }
}
