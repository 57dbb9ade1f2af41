//! The combinations of busy leaves under which HTB and the policy are compared.

use std::hash::{DefaultHasher, Hash, Hasher};

use super::tree::Tree;

/// The classes of all loads come to at most this, though there are always two loads.
const WORK: usize = 100_000;

/// Up to 12 leaves go through every combination. More are all busy in load 0, and in the others
/// one in 2, 4 or 8 is, by a fixed hash.
pub struct Loads {
    leaves: Vec<usize>,
    count: usize,
}

impl Loads {
    pub fn new(Tree(nodes): &Tree<'_>) -> Self {
        let leaves: Vec<usize> = (0..nodes.len()).filter(|&node| nodes[node].children.is_empty()).collect();
        Self { count: (WORK / nodes.len()).max(2).min(1 << leaves.len().min(12)), leaves }
    }

    /// Those with few busy leaves tend to come first, since they make the plainest examples.
    pub fn all(&self) -> impl Iterator<Item = usize> {
        (0..self.count).rev()
    }

    pub fn is_busy(&self, load: usize, node: usize) -> bool {
        let Ok(leaf) = self.leaves.binary_search(&node) else { return false };
        if self.leaves.len() == self.count.ilog2() as usize {
            return load >> leaf & 1 == 0;
        }
        let mut hasher = DefaultHasher::new();
        (load, leaf).hash(&mut hasher);
        load == 0 || hasher.finish().is_multiple_of(2 << (load % 3))
    }

    /// Which leaves are busy, in words.
    pub fn describe(&self, load: usize, Tree(nodes): &Tree<'_>) -> String {
        const LISTED: usize = 8;
        let busy = self.leaves.iter().filter(|&&leaf| self.is_busy(load, leaf));
        match busy.take(LISTED + 1).map(|&leaf| nodes[leaf].id.to_string()).collect::<Vec<_>>() {
            _ if load == 0 => "all leaves".to_owned(),
            names if names.len() > LISTED => format!("{} and more", names[..LISTED].join(", ")),
            names => format!("only {}", names.join(", ")),
        }
    }
}
