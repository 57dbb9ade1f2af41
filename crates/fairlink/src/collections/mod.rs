//! The data structures that the disciplines share.
//!
//! A fair queueing discipline spends most of its time finding the class with the least *tag*, which is a
//! point in real or virtual time. Three structures serve that:
//!
//! | Structure | Answers | Cost of a change |
//! |---|---|---|
//! | [`winner_tree`] | Which key is the least? | O(log n), with no unpredictable branch |
//! | [`deadline_set`] | Has a clock reached any tag? Which tag is the earliest? | A winner tree's, on one-word keys |
//! | [`calendar_queue`] | Which classes come next, in no order? | O(1) |
//!
//! The first two give exact answers, but slow down once they outgrow the cache. The third gives no answer
//! by itself: it holds the classes whose turns are far off, and feeds them to one of the others just in
//! time. `wf2q-m+` makes that combination in its `ordered_set` module.
//!
//! None of them can find a class by its index. The first two return a *slot* on insertion, which the caller
//! keeps with the class and gives back to remove it.

pub(crate) mod calendar_queue;
pub(crate) mod deadline_set;
pub(crate) mod prefetch;
pub(crate) mod table;
pub(crate) mod winner_tree;

#[cfg(test)]
pub(crate) mod test_random;

/// A size at which the code changes its method, with a lower one for the fuzzer, whose inputs are too short
/// to build thousands of classes.
macro_rules! threshold {
    ($normal:expr, fuzzing: $fuzzing:expr) => {
        if cfg!(fuzzing) { $fuzzing } else { $normal }
    };
}
pub(crate) use threshold;

/// Returns `condition`, and has the compiler lay out the code for it being false.
#[inline(always)]
pub(crate) fn rarely(condition: bool) -> bool {
    #[cold]
    fn rare() {}

    if condition {
        rare();
    }
    condition
}
