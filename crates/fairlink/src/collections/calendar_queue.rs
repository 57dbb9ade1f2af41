//! Where a large ordered set keeps the classes whose turns are far off.
//!
//! A tournament of 65,536 classes is deep, and every path through it misses the cache. So those classes are *filed*
//! unsorted, under the *day* in which their tags lie. A day is opened just before its first tag can matter, and its
//! classes go to the tournament, which stays small. What the next day's classes will need is fetched meanwhile.
//!
//! It decides no order. Its one promise is that no class that it holds has a tag below the [horizon](CalendarQueue::horizon). It may
//! decline a class, or give one back early or twice, and nothing is ever taken out of it. So a day of the wrong length, or a crowd
//! with one tag, costs time and changes nothing.

use alloc::boxed::Box;
use alloc::vec::Vec;

use crate::collections::prefetch::prefetch;
use crate::collections::table::{INDEX_BITS, NONE};

/// A set with fewer classes than this is quicker without. One that has begun goes on down to a quarter of it.
const LARGE: usize = 2048;

/// A day is as long as it takes for half to all of so many classes to enter the set.
const BUSY_DAY: u128 = 64;

/// No day takes more, so opening one is always quick.
const FULL_DAY: u32 = 256;

/// A cache line of classes.
const PAGE: usize = 16;

#[derive(Clone, Copy)]
#[repr(align(64))]
struct Page([u32; PAGE]);

#[derive(Clone, Copy)]
struct Day {
    /// Its newest page. The others are full.
    page: u32,
    count: u32,
}

impl Day {
    const EMPTY: Self = Self { page: NONE, count: 0 };
}

pub(crate) struct CalendarQueue {
    horizon: u128,
    /// It is kept when the set has shrunk, so that a crowd which comes back allocates nothing.
    book: Option<Box<Book>>,
}

#[derive(Default)]
struct Book {
    /// A ring, from `today`. Their number is a power of two.
    days: Vec<Day>,
    today: usize,
    /// A day is 2 to this power long, and begins at a multiple of that.
    shift: u32,
    pages: Vec<Page>,
    /// For each page, the one before it in its day.
    older: Vec<u32>,
    spare_pages: Vec<u32>,
    filed: usize,
    /// Classes that are being given back, or filed afresh, with their days.
    loose: Vec<(u32, u32)>,
}

impl Default for CalendarQueue {
    fn default() -> Self {
        Self { horizon: Self::CLOSED, book: None }
    }
}

impl CalendarQueue {
    const CLOSED: u128 = u128::MAX;

    /// No class that it holds has a tag below this. Its low [`INDEX_BITS`] are zero, unless it is the greatest number.
    #[inline]
    pub fn horizon(&self) -> u128 {
        self.horizon
    }

    /// Whether it takes classes at all.
    #[inline]
    pub fn is_in_use(&self) -> bool {
        (self.horizon >> 64) as u64 != u64::MAX
    }

    pub fn len(&self) -> usize {
        self.book.as_ref().map_or(0, |book| book.filed)
    }

    /// Returns whether it took the class.
    #[inline(always)]
    pub fn file(&mut self, class: u32, tag: u128) -> bool {
        let horizon = self.horizon;
        self.is_in_use()
            && tag >= horizon
            && self.book.as_mut().is_some_and(|book| book.file(class, tag - horizon))
    }

    /// Opens the next day, whose classes must then be [taken](Self::take). If none is filed, that is the day of `needed`.
    /// `fetch` is given the classes of the day after.
    #[inline]
    pub fn open(&mut self, needed: u128, mut fetch: impl FnMut(&[u32])) {
        let Some(book) = &mut self.book else { return };
        let from = if book.filed == 0 { needed >> book.shift << book.shift } else { self.horizon };
        self.horizon = from.saturating_add(1 << book.shift);
        book.loosen(0);
        book.today = (book.today + 1) & (book.days.len() - 1);
        book.pages_of(1).for_each(|(page, _)| prefetch(&book.pages, page));
        for (page, count) in book.pages_of(0) {
            fetch(&book.pages[page].0[..count]);
        }
        if !self.is_in_use() {
            self.close();
        }
    }

    /// Opens all days, and files no more.
    pub fn close(&mut self) {
        self.horizon = Self::CLOSED;
        if let Some(book) = &mut self.book {
            book.loosen_all();
        }
    }

    /// A class of a day that was opened.
    #[inline]
    pub fn take(&mut self) -> Option<u32> {
        Some(self.book.as_mut()?.loose.pop()?.0)
    }

    /// Fits the days to a set of `size` classes, into which `entries` have come while its clock moved on by `passed`.
    /// It may [close](Self::close).
    pub fn review(&mut self, size: usize, clock: u128, passed: u128, entries: usize) {
        let length = (passed / entries.max(1) as u128).saturating_mul(BUSY_DAY);
        let (shift, days) = (length.max(1 << INDEX_BITS).ilog2(), (size / 2).next_power_of_two());
        if self.len() == 0 {
            self.close();
        }
        match self.book.as_mut().filter(|_| self.horizon != Self::CLOSED) {
            Some(book)
                if size < LARGE / 4 || self.horizon.saturating_sub(clock) >> book.shift > days as u128 =>
            {
                self.close()
            }
            Some(book)
                if shift.abs_diff(book.shift) > 1
                    || days > 2 * book.days.len()
                    || 8 * days < book.days.len() =>
            {
                book.redraw(shift, days);
                self.horizon = self.horizon >> shift << shift;
            }
            None if size >= LARGE && (clock >> 64) as u64 != u64::MAX => {
                self.book.get_or_insert_default().redraw(shift, days);
                self.horizon = clock >> shift << shift;
            }
            _ => {}
        }
    }
}

impl Book {
    #[inline]
    fn file(&mut self, class: u32, distance: u128) -> bool {
        let (day, days) = (distance >> self.shift, self.days.len());
        let at = self.today.wrapping_add(day as usize) & days.wrapping_sub(1);
        // The last term bounds the memory of classes that left the set while they were filed.
        let fits = day < days as u128 && self.days[at].count < FULL_DAY && self.filed < 8 * days;
        if fits {
            self.write(at, class);
        }
        fits
    }

    #[inline]
    fn write(&mut self, at: usize, class: u32) {
        let Day { mut page, count } = self.days[at];
        let line = count as usize % PAGE;
        if line == 0 {
            let new = self.spare_pages.pop().unwrap_or_else(|| self.add_page());
            self.older[new as usize] = core::mem::replace(&mut page, new);
        }
        self.pages[page as usize].0[line] = class;
        self.days[at] = Day { page, count: count + 1 };
        self.filed += 1;
    }

    #[cold]
    fn add_page(&mut self) -> u32 {
        self.pages.push(Page([NONE; PAGE]));
        self.older.push(NONE);
        self.spare_pages.reserve(self.pages.len());
        self.pages.len() as u32 - 1
    }

    /// The pages of the day that is so many from today, with how many classes each has.
    #[inline]
    fn pages_of(&self, day: usize) -> impl Iterator<Item = (usize, usize)> {
        let Day { page, count } = self.days[(self.today + day) & (self.days.len() - 1)];
        let first = (page != NONE).then(|| (page as usize, (count as usize - 1) % PAGE + 1));
        core::iter::successors(first, |&(page, _)| {
            Some(self.older[page]).filter(|&older| older != NONE).map(|older| (older as usize, PAGE))
        })
    }

    #[inline]
    fn loosen(&mut self, day: usize) {
        let at = (self.today + day) & (self.days.len() - 1);
        let Day { mut page, mut count } = core::mem::replace(&mut self.days[at], Day::EMPTY);
        self.filed -= count as usize;
        while count > 0 {
            let lines = (count as usize - 1) % PAGE + 1;
            self.loose.extend(self.pages[page as usize].0[..lines].iter().map(|&class| (class, day as u32)));
            self.spare_pages.push(page);
            (page, count) = (self.older[page as usize], count - lines as u32);
        }
    }

    fn loosen_all(&mut self) {
        for day in 0..self.days.len() {
            if self.filed == 0 {
                break;
            }
            self.loosen(day);
        }
    }

    /// Changes the days' length and number. No class's new day begins later than its old one did, so no tag need be read.
    fn redraw(&mut self, shift: u32, days: usize) {
        self.loosen_all();
        let longer = shift.saturating_sub(self.shift);
        (self.today, self.shift) = (0, shift);
        self.days.resize(days, Day::EMPTY);
        while let Some((class, day)) = self.loose.pop() {
            self.write(day.unbounded_shr(longer) as usize & (days - 1), class);
        }
    }
}
