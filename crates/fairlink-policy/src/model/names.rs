//! Finding classes by name.

use std::hash::{BuildHasher, RandomState};

use hashbrown::HashTable;

/// Numbers names in the order in which they are added, and finds the number of a name.
///
/// All names lie in one string. That takes a third of the memory of a `HashMap<String, usize>`, and
/// has no allocation for each name to free.
#[derive(Clone, Debug, Default)]
pub(crate) struct NameIndex {
    names: Names,
    numbers: HashTable<usize>,
    hasher: RandomState,
}

#[derive(Clone, Debug, Default)]
struct Names {
    text: String,
    /// Where each name ends in `text`. The next begins there.
    ends: Vec<u32>,
}

impl Names {
    fn get(&self, number: usize) -> &str {
        let start = if number == 0 { 0 } else { self.ends[number - 1] };
        &self.text[start as usize..self.ends[number] as usize]
    }
}

impl NameIndex {
    /// The number of a name, if it has been added.
    pub fn get(&self, name: &str) -> Option<&usize> {
        self.numbers.find(self.hasher.hash_one(name), |&number| self.names.get(number) == name)
    }

    /// The name that was given this number.
    pub fn name(&self, number: usize) -> &str {
        self.names.get(number)
    }

    /// Gives the next number to a name that has not been added before.
    pub fn push(&mut self, name: &str) {
        let number = self.names.ends.len();
        self.names.text.push_str(name);
        self.names.ends.push(self.names.text.len() as u32);
        let hash = |&number: &usize| self.hasher.hash_one(self.names.get(number));
        self.numbers.insert_unique(hash(&number), number, hash);
    }

    pub fn shrink_to_fit(&mut self) {
        self.names.text.shrink_to_fit();
        self.names.ends.shrink_to_fit();
    }
}
