//! FIFO queues as linked lists through one pool, so memory follows the items that wait.

use alloc::vec::Vec;

use crate::collections::prefetch::prefetch;
use crate::collections::table::NONE;
use crate::discipline::WARMED;

/// How many items of each list [`Pool::warm`] loads.
const WARMED_DEPTH: usize = 8;

struct Entry<T> {
    item: Option<T>,
    next: u32,
    /// The size of the next item, kept here so that sending an item does not touch the one behind it.
    next_size: u32,
    previous: u32,
    size: u32,
}

/// One queue. Its items are in a [`Pool`]; `last` means nothing while it is empty.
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

/// An item that was taken out of a list, and the handle that it had there.
pub(super) struct Unlinked<T> {
    pub item: T,
    pub size: u32,
    pub handle: u32,
}

pub(super) struct Pool<T> {
    entries: Vec<Entry<T>>,
    /// The first entry of the free list, which is linked by `next`.
    unused: u32,
}

impl<T> Pool<T> {
    pub fn new() -> Self {
        Self { entries: Vec::new(), unused: NONE }
    }

    /// Appends an item to a list, and returns its handle.
    #[inline(always)]
    pub fn push_back(&mut self, list: &mut List, item: T, size: u32) -> u32 {
        let entry = Entry { item: Some(item), next: NONE, next_size: 0, previous: list.last, size };
        // Read once, as the compiler cannot tell that writing an entry leaves the list alone.
        let List { first, last, .. } = *list;
        let mut handle = self.unused;
        if let Some(unused) = self.entries.get_mut(handle as usize) {
            self.unused = core::mem::replace(unused, entry).next;
        } else {
            handle = self.entries.len() as u32;
            self.entries.push(entry);
        }
        if first == NONE {
            list.first = handle;
            list.first_size = size;
        } else {
            let last = &mut self.entries[last as usize];
            last.next = handle;
            last.next_size = size;
        }
        list.last = handle;
        handle
    }

    #[inline]
    pub fn pop_front(&mut self, list: &mut List) -> Option<Unlinked<T>> {
        let handle = list.first;
        let entry = self.entries.get(handle as usize)?;
        let size = list.first_size;
        list.first = entry.next;
        list.first_size = entry.next_size;
        self.release(handle, size)
    }

    /// The handle and the size of the item behind this one.
    #[inline]
    pub fn behind(&self, handle: u32) -> (u32, u32) {
        let entry = &self.entries[handle as usize];
        (entry.next, entry.next_size)
    }

    /// Loads into the cache the first few items of the lists that begin at these handles.
    ///
    /// Each step along a list waits for the memory of the one before, so this steps along many side
    /// by side. A list that ends goes on from the last entry, which does no harm and needs no branch.
    pub fn warm(&self, firsts: impl Iterator<Item = u32>) {
        let Some(last) = self.entries.len().checked_sub(1) else { return };
        let mut handles = [NONE; WARMED];
        for (handle, first) in handles.iter_mut().zip(firsts) {
            *handle = first;
        }
        for _ in 0..WARMED_DEPTH {
            for handle in &mut handles {
                *handle = self.entries[last.min(*handle as usize)].next;
            }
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

    pub fn pop_back(&mut self, list: &mut List) -> Option<Unlinked<T>> {
        if list.first == NONE || list.first == list.last {
            return self.pop_front(list);
        }
        let handle = list.last;
        let Entry { previous, size, .. } = self.entries[handle as usize];
        list.last = previous;
        self.entries[previous as usize].next = NONE;
        self.release(handle, size)
    }

    /// Puts an unlinked entry on the free list, and returns its item.
    #[inline]
    fn release(&mut self, handle: u32, size: u32) -> Option<Unlinked<T>> {
        let entry = &mut self.entries[handle as usize];
        entry.next = core::mem::replace(&mut self.unused, handle);
        Some(Unlinked { item: entry.item.take()?, size, handle })
    }
}
