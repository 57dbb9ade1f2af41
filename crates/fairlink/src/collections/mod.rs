//! The data structures that the disciplines share.

pub(crate) mod calendar_queue;
pub(crate) mod deadline_set;
pub(crate) mod prefetch;
pub(crate) mod table;
pub(crate) mod winner_tree;
