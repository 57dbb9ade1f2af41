//! A binary max-heap whose members can be changed or removed, by their ids.
//!
//! The winner tree is faster, but rebuilds itself when it grows. Here no call takes more than O(log n) steps.

use alloc::vec::Vec;

#[derive(Clone, Copy)]
struct Member {
    key: u128,
    id: u32,
}

/// Each method that moves members takes `positions`, the index of each id in its heap. Heaps that have no
/// member in common can share that table.
#[derive(Default)]
pub(super) struct Heap {
    members: Vec<Member>,
}

impl Heap {
    /// The id with the greatest key.
    pub fn top(&self) -> Option<u32> {
        self.members.first().map(|member| member.id)
    }

    pub fn insert(&mut self, id: u32, key: u128, positions: &mut [u32]) {
        let member = Member { key, id };
        self.members.push(member);
        self.sift(self.members.len() - 1, member, positions);
    }

    pub fn change(&mut self, id: u32, key: u128, positions: &mut [u32]) {
        self.sift(positions[id as usize] as usize, Member { key, id }, positions);
    }

    pub fn remove(&mut self, id: u32, positions: &mut [u32]) {
        if let Some(last) = self.members.pop()
            && last.id != id
        {
            self.sift(positions[id as usize] as usize, last, positions);
        }
    }

    /// Overwrites position `at` with `member`, and moves that up or down to where it belongs.
    fn sift(&mut self, mut at: usize, member: Member, positions: &mut [u32]) {
        let members = &mut self.members[..];
        while at > 0 && members[(at - 1) / 2].key < member.key {
            let parent = (at - 1) / 2;
            members[at] = members[parent];
            positions[members[at].id as usize] = at as u32;
            at = parent;
        }
        loop {
            let mut child = 2 * at + 1;
            if child + 1 < members.len() && members[child + 1].key > members[child].key {
                child += 1;
            }
            if child >= members.len() || members[child].key <= member.key {
                break;
            }
            members[at] = members[child];
            positions[members[at].id as usize] = at as u32;
            at = child;
        }
        members[at] = member;
        positions[member.id as usize] = at as u32;
    }
}
