//! Checks that the scheduler's records agree with each other, for the fuzzer and the tests.
//!
//! The nodes are taken as the truth. Every count, sum and set is worked out afresh from them, and compared
//! with the one that was kept up step by step. The checks that need a type's private fields are beside it.

use alloc::collections::BTreeSet;

use super::ClassTree;
use super::bands::FLOOR_RANK;
use super::node::Node;
use super::rules::{Order, Rules, Throttled, Tolerance};
use crate::collections::table::NONE;

impl<R: Rules> ClassTree<R> {
    /// Panics if any invariant is broken. `has_items` says whether a leaf's queue holds anything.
    pub(super) fn check(&self, has_items: impl Fn(u32) -> bool) {
        let mut listed_bands = BTreeSet::new();
        self.check_list(NONE, self.bands.first_of_link(), &mut listed_bands);
        let classes = || (0..).zip(&self.nodes).filter(|(_, node)| node.is_in_use());
        let mut busy_leaves = 0;
        for (class, node) in classes() {
            let backlogged = if node.is_inner() {
                self.check_list(class, node.first_band(), &mut listed_bands);
                self.bands.list(node.first_band()).any(|(_, band)| band.backlogged > 0)
            } else {
                busy_leaves += u32::from(has_items(class));
                has_items(class)
            };
            assert_eq!(node.backlogged, backlogged, "class {class} is wrong about its backlog");
            check_readiness(class, node, self.bands.has_work(node));
            let depth = self.bands.depth(&self.nodes, node.band);
            assert_eq!(node.tolerance.depth(), depth, "class {class} is wrong about its depth");
            self.bursts.check(class, &node.cap);
            if let Some(floor_node) = self.floors.floor_node(class) {
                self.check_floor_node(class, node, floor_node);
            }
        }
        assert_eq!(self.busy_leaves, busy_leaves, "n is wrong");

        let (floor_nodes, throttled_floors) = self.floors.nodes_and_throttled();
        for node in self.nodes.iter().chain(floor_nodes).filter(|node| node.is_in_use()) {
            assert!(listed_bands.contains(&node.band), "band {} has members, but is in no list", node.band);
        }
        self.throttled.check(&self.nodes, self.max_item);
        throttled_floors.check(floor_nodes, self.max_item);
    }

    /// Checks each band in the list of `parent`, and adds it to `listed`.
    fn check_list(&self, parent: u32, first: u32, listed: &mut BTreeSet<u32>) {
        let (floor_nodes, _) = self.floors.nodes_and_throttled();
        let mut previous_rank = None;
        for (index, band) in self.bands.list(first) {
            assert_eq!(band.parent, parent, "band {index} is in another parent's list");
            assert!(previous_rank < Some(band.rank), "band {index} is out of order");
            previous_rank = Some(band.rank);
            listed.insert(index);
            let nodes = if band.rank == FLOOR_RANK { floor_nodes } else { &self.nodes };
            let count = |counts: fn(&Node<R>) -> bool| {
                nodes.iter().filter(|node| node.band == index && counts(node)).count() as u32
            };
            assert_eq!(band.members, count(|_| true), "the count of members is wrong");
            assert_eq!(
                band.backlogged,
                count(|node| node.backlogged),
                "the count of backlogged members is wrong"
            );
            assert_eq!(band.order.ready(), count(|node| node.ready), "the count of ready members is wrong");
            band.order.check(nodes, index, self.max_item.size);
        }
    }

    /// Checks that a floor node follows its class's own `node`.
    fn check_floor_node(&self, class: u32, node: &Node<R>, floor_node: &Node<R>) {
        let parent = self.bands[node.band].parent;
        assert_eq!(
            self.bands[floor_node.band].parent, parent,
            "the floor of class {class} has another parent"
        );
        assert_eq!(
            floor_node.tolerance.depth(),
            node.tolerance.depth(),
            "the floor of class {class} has another depth"
        );
        check_readiness(class, floor_node, node.ready);
        if floor_node.ready {
            let max_size = self.max_item.size;
            let size = floor_node.next_size(max_size);
            assert_eq!(size, node.next_size(max_size), "the floor of class {class} expects another size");
        }
    }
}

/// A node with work is either ready or throttled, and one without is neither.
fn check_readiness<R: Rules>(class: u32, node: &Node<R>, has_work: bool) {
    let states = u32::from(node.ready) + u32::from(node.is_throttled());
    assert_eq!(states, u32::from(has_work), "the readiness of class {class} does not match its work");
}
