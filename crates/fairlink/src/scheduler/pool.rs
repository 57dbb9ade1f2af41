//! The built-in queues: linked lists through one pool, so memory follows the items that wait.

use alloc::vec::Vec;

use crate::collections::prefetch::prefetch;
use crate::collections::table::NONE;
use crate::discipline::WARMED;

const WARMED_DEPTH: usize = 8;

struct Entry<T> {
    item: Option<T>,
    next: u32,
    /// Kept here so that sending an item does not touch the one behind it.
    next_size: u32,
    previous: u32,
    size: u32,
}

#[derive(Clone, Copy)]
pub(super) struct List {
    first: u32,
    last: u32,
    first_size: u32,
}

impl List {
    pub const EMPTY: Self = Self { first: NONE, last: NONE, first_size: 0 };

    #[inline]
    pub fn head_size(&self) -> Option<u32> {
        (self.first != NONE).then_some(self.first_size)
    }
}

pub(super) struct Taken<T> {
    pub item: T,
    pub size: u32,
    pub handle: u32,
}

pub(super) struct Pool<T> {
    entries: Vec<Entry<T>>,
    /// Unused entries are linked by `next`.
    unused: u32,
}

impl<T> Pool<T> {
    pub fn new() -> Self {
        Self { entries: Vec::new(), unused: NONE }
    }

    /// Returns the item's handle.
    #[inline]
    pub fn push_back(&mut self, list: &mut List, item: T, size: u32) -> u32 {
        let entry = Entry { item: Some(item), next: NONE, next_size: 0, previous: list.last, size };
        // Read once, as the compiler cannot tell that writing an entry leaves the list alone.
        let (mut handle, List { first, last, .. }) = (self.unused, *list);
        if let Some(unused) = self.entries.get_mut(handle as usize) {
            self.unused = core::mem::replace(unused, entry).next;
        } else {
            handle = self.entries.len() as u32;
            self.entries.push(entry);
        }
        if first == NONE {
            (list.first, list.first_size) = (handle, size);
        } else {
            let last = &mut self.entries[last as usize];
            (last.next, last.next_size) = (handle, size);
        }
        list.last = handle;
        handle
    }

    #[inline]
    pub fn pop_front(&mut self, list: &mut List) -> Option<Taken<T>> {
        let handle = list.first;
        let entry = self.entries.get(handle as usize)?;
        let size = list.first_size;
        (list.first, list.first_size) = (entry.next, entry.next_size);
        self.release(handle, size)
    }

    #[inline]
    pub fn behind(&self, handle: u32) -> (u32, u32) {
        let entry = &self.entries[handle as usize];
        (entry.next, entry.next_size)
    }

    /// Each step along a list waits for the memory of the one before, so this steps along many side
    /// by side. One that ends goes on from the last entry, which does no harm and needs no branch.
    pub fn warm(&self, firsts: impl Iterator<Item = u32>) {
        let Some(last) = self.entries.len().checked_sub(1) else { return };
        let mut handles = [NONE; WARMED];
        handles.iter_mut().zip(firsts).for_each(|(handle, first)| *handle = first);
        for _ in 0..WARMED_DEPTH {
            handles.iter_mut().for_each(|handle| *handle = self.entries[last.min(*handle as usize)].next);
        }
        core::hint::black_box(handles);
    }

    #[inline]
    pub fn prefetch_front(&self, list: &List) {
        prefetch(&self.entries, list.first as usize);
    }

    #[inline]
    pub fn prefetch_back(&self, list: &List) {
        prefetch(&self.entries, list.last as usize);
    }

    pub fn pop_back(&mut self, list: &mut List) -> Option<Taken<T>> {
        if list.first == NONE || list.first == list.last {
            return self.pop_front(list);
        }
        let handle = list.last;
        let Entry { previous, size, .. } = self.entries[handle as usize];
        list.last = previous;
        self.entries[previous as usize].next = NONE;
        self.release(handle, size)
    }

    #[inline]
    fn release(&mut self, handle: u32, size: u32) -> Option<Taken<T>> {
        let entry = &mut self.entries[handle as usize];
        entry.next = core::mem::replace(&mut self.unused, handle);
        Some(Taken { item: entry.item.take()?, size, handle })
    }
}
