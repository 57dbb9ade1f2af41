//! The combinations of busy leaves under which HTB and the policy are compared.

use std::hash::{DefaultHasher, Hash, Hasher};

use super::tree::Tree;

/// The limit on the number of loads times the number of classes. A larger tree still gets two loads.
const WORK: usize = 100_000;

/// The most leaves for which every combination is tried.
const MAX_EXHAUSTIVE_LEAVES: usize = 12;

/// The loads to try. A load is a set of busy leaves, and is known by its number. In load 0 all are busy.
///
/// For a small tree, each bit of the number says that one leaf is idle. For a large one the loads are
/// samples, in which a fixed hash makes one leaf in 2, 4 or 8 busy.
pub struct Loads {
    leaves: Vec<usize>,
    count: usize,
}

impl Loads {
    pub fn new(Tree { nodes }: &Tree<'_>) -> Self {
        let leaves: Vec<usize> = (0..nodes.len()).filter(|&node| nodes[node].is_leaf()).collect();
        Self { count: (WORK / nodes.len()).max(2).min(1 << leaves.len().min(MAX_EXHAUSTIVE_LEAVES)), leaves }
    }

    /// The numbers of all loads. Those with few busy leaves tend to come first, since they make the plainest examples.
    pub fn all(&self) -> impl Iterator<Item = usize> {
        (0..self.count).rev()
    }

    pub fn is_busy(&self, load: usize, node: usize) -> bool {
        let Ok(leaf) = self.leaves.binary_search(&node) else { return false };
        let is_exhaustive = self.leaves.len() == self.count.ilog2() as usize;
        if is_exhaustive {
            return load >> leaf & 1 == 0;
        }
        let mut hasher = DefaultHasher::new();
        (load, leaf).hash(&mut hasher);
        load == 0 || hasher.finish().is_multiple_of(2 << (load % 3))
    }

    /// Which leaves are busy, in words.
    pub fn describe(&self, load: usize, Tree { nodes }: &Tree<'_>) -> String {
        const LISTED: usize = 8;
        let busy = self.leaves.iter().filter(|&&leaf| self.is_busy(load, leaf));
        match busy.take(LISTED + 1).map(|&leaf| nodes[leaf].id.to_string()).collect::<Vec<_>>() {
            _ if load == 0 => "all leaves".to_owned(),
            names if names.len() > LISTED => format!("{} and more", names[..LISTED].join(", ")),
            names => format!("only {}", names.join(", ")),
        }
    }
}
