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
}

/// One queue. Its items are in a [`Pool`]. Both its ends are [`NONE`] while it is empty.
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
    /// The size of the item that was behind it, if there was one.
    pub next_size: Option<u32>,
}

pub(super) struct Pool<T> {
    entries: Vec<Entry<T>>,
    /// By handle, the item before it in its list, as far as that has been [noted](Self::note_previous). Only
    /// [`pop_back`](Self::pop_back) needs it, so it is kept out of the entries, which are a third smaller for that.
    previous: Vec<u32>,
    /// The first entry of the free list, which is linked by `next`.
    unused: u32,
}

impl<T> Pool<T> {
    pub fn new() -> Self {
        Self { entries: Vec::new(), previous: Vec::new(), unused: NONE }
    }

    /// Appends an item to a list, and returns its handle.
    #[inline(always)]
    pub fn push_back(&mut self, list: &mut List, item: T, size: u32) -> u32 {
        let entry = Entry { item: Some(item), next: NONE, next_size: 0 };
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

    /// The fast path of [`push_back`](Self::push_back). It gives the item back if the list is empty, or the pool must grow.
    #[inline(always)]
    pub fn try_append(&mut self, list: &mut List, item: T, size: u32) -> Result<u32, T> {
        let handle = self.unused;
        let previous = list.last;
        let entries = &mut self.entries[..];
        if handle as usize >= entries.len() || previous as usize >= entries.len() {
            return Err(item);
        }
        let entry = Entry { item: Some(item), next: NONE, next_size: 0 };
        self.unused = core::mem::replace(&mut entries[handle as usize], entry).next;
        let last = &mut entries[previous as usize];
        last.next = handle;
        last.next_size = size;
        list.last = handle;
        Ok(handle)
    }

    #[inline]
    pub fn pop_front(&mut self, list: &mut List) -> Option<Unlinked<T>> {
        let List { first, last, first_size } = *list;
        let &Entry { next, next_size, .. } = self.entries.get(first as usize)?;
        *list = List { first: next, last: if next == NONE { NONE } else { last }, first_size: next_size };
        self.release(first, first_size, list.head_size())
    }

    /// [`pop_front`](Self::pop_front), which is `None` too for a list of one item.
    #[inline(always)]
    pub fn pop_front_unless_last(&mut self, list: &mut List) -> Option<Unlinked<T>> {
        let List { first, first_size, .. } = *list;
        let entry = self.entries.get_mut(first as usize).filter(|entry| entry.next != NONE)?;
        let item = entry.item.take()?;
        let next_size = entry.next_size;
        list.first = core::mem::replace(&mut entry.next, self.unused);
        list.first_size = next_size;
        self.unused = first;
        Some(Unlinked { item, size: first_size, handle: first, next_size: Some(next_size) })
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
    pub fn prefetch_second(&self, list: &List) {
        if let Some(first) = self.entries.get(list.first as usize) {
            prefetch(&self.entries, first.next as usize);
        }
    }

    #[inline]
    pub fn prefetch_back(&self, list: &List) {
        prefetch(&self.entries, list.last as usize);
    }

    /// Appends an item as [`push_back`](Self::push_back) does, such that [`pop_back`](Self::pop_back) finds the one before
    /// it at once.
    #[inline(always)]
    pub fn push_back_for_eviction(&mut self, list: &mut List, item: T, size: u32) -> u32 {
        let previous = list.last;
        let handle = self.push_back(list, item, size);
        self.note_previous(handle, previous);
        handle
    }

    /// Takes the last item. If that was not [pushed for eviction](Self::push_back_for_eviction), it first walks the list,
    /// after which all its items can be taken at once.
    pub fn pop_back(&mut self, list: &mut List) -> Option<Unlinked<T>> {
        if list.first == list.last {
            return self.pop_front(list);
        }
        let handle = list.last;
        let noted =
            self.previous.get(handle as usize).and_then(|&previous| self.entries.get(previous as usize));
        if noted.is_none_or(|previous| previous.next != handle) {
            let mut at = list.first;
            while at != handle {
                let next = self.entries[at as usize].next;
                self.note_previous(next, at);
                at = next;
            }
        }
        list.last = self.previous[handle as usize];
        let last = &mut self.entries[list.last as usize];
        last.next = NONE;
        let size = last.next_size;
        self.release(handle, size, None)
    }

    #[inline(always)]
    fn note_previous(&mut self, handle: u32, previous: u32) {
        if self.previous.len() <= handle as usize {
            self.previous.resize(handle as usize + 1, NONE);
        }
        self.previous[handle as usize] = previous;
    }

    /// Puts an unlinked entry on the free list, and returns its item.
    #[inline]
    fn release(&mut self, handle: u32, size: u32, next_size: Option<u32>) -> Option<Unlinked<T>> {
        let entry = &mut self.entries[handle as usize];
        entry.next = core::mem::replace(&mut self.unused, handle);
        Some(Unlinked { item: entry.item.take()?, size, handle, next_size })
    }
}
