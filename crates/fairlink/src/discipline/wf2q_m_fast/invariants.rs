//! Checks that a band's records agree with its members' nodes, for the fuzzer and the tests.

use alloc::vec;

use super::Node;
use super::band::{Place, Strata};
use super::group::LANES;
use super::tags::{HALF, VACANT, octave};

impl Strata {
    /// Panics if anything is wrong in the band that has this index.
    pub(super) fn check_members(&self, nodes: &[Node], band: u32, max_size: u32) {
        let mut active_weight = 0;
        let mut total_weight = 0;
        let mut members = vec![0; self.strata.len()];
        let mut lingering = vec![[0; 2]; self.strata.len()];
        for (class, node) in (0..).zip(nodes).filter(|(_, node)| node.band == band) {
            let Place { stratum: index, seat } = Place::of(node);
            let stratum = &self.strata[index];
            let width = self.group_of(index).widths[index % LANES];
            assert_eq!(stratum.member(seat as usize), Some(class), "class {class} is in another's seat");
            assert_eq!(
                octave(node.weight),
                octave(stratum.least_weight),
                "class {class} is in another octave"
            );
            assert_eq!(node.stride, self.scale.stride(node.weight), "class {class} has a stale stride");
            assert!(node.stride * u64::from(max_size) <= width, "class {class} would be eligible late");
            members[index] += 1;
            total_weight += node.weight;
            active_weight += if self.counts(node) { node.weight } else { 0 };

            let key = self.seated_key(Place::of(node));
            if node.ready {
                assert_eq!(
                    key,
                    self.key(node, class, node.next_size(max_size)),
                    "class {class} is sorted under another tag"
                );
                assert!((width..2 * HALF).contains(&key), "the tag of class {class} is out of range");
                continue;
            }
            assert!(key >= VACANT, "class {class} is not ready, but could win");
            if self.counts(node) {
                let batch = stratum.batch_of(key) as usize;
                lingering[index][batch] += node.weight;
                let start = self.virtual_time.saturating_add_signed(self.offset(node));
                assert!(
                    start <= stratum.batches[batch].end.max(self.virtual_time),
                    "class {class} leaves W early"
                );
                assert!(
                    self.next_event <= stratum.batches[0].end,
                    "the batch of class {class} would be skipped"
                );
            }
        }
        self.weights.check(active_weight, total_weight);

        for (index, stratum) in self.strata.iter().enumerate() {
            assert_eq!(stratum.len(), members[index], "stratum {index} has members of another band");
            assert_eq!(
                stratum.batches.map(|batch| batch.weight),
                lingering[index],
                "a batch's weight is wrong"
            );
            self.tournament(index).check(self.flip());
            let group = self.group_of(index);
            let winner = group.eligible_from[index % LANES] + group.widths[index % LANES];
            let expected = self.tournament(index).winner(self.flip());
            assert_eq!(winner.min(VACANT), expected.min(VACANT), "stratum {index} offers another winner");
        }
    }
}
