//! W, the weight by which a band's virtual time moves.
//!
//! A member that is ahead has been sent bytes for which V has yet to move. If its weight left W at once, V would
//! run too fast, the members that wait would all fall due together, and a newcomer would wait for all of them. So
//! when such a member leaves or gets lighter, W is *held* at the weight of all members, with that one's, until no member
//! is behind. That takes no memory for the member, and W never exceeds what the band's members have weighed at one time,
//! however often they are replaced.

#[derive(Default)]
pub(crate) struct Weights {
    /// The sum of the weights of the members that are not idle.
    pub active: u64,
    /// The sum of the weights of all members.
    total: u64,
    /// The least that W counts as, or 0 while it is not held.
    held: u64,
}

impl Weights {
    /// W.
    #[inline(always)]
    pub fn counted(&self) -> u64 {
        self.active.max(self.held)
    }

    /// Replaces one member's part of the weight of all. `old` is 0 for one that joins, and `new` for one that leaves.
    pub fn change_total(&mut self, old: u64, new: u64) {
        self.total = self.total - old + new;
        if self.is_held() {
            self.hold();
        }
    }

    /// Keeps W from falling with the weight of a member that is about to leave or get lighter.
    pub fn hold(&mut self) {
        self.held = self.held.max(self.total);
    }

    #[inline]
    pub fn is_held(&self) -> bool {
        self.held > 0
    }

    #[inline]
    pub fn end_hold(&mut self) {
        self.held = 0;
    }

    /// Panics unless these are the sums.
    #[cfg(any(test, fuzzing))]
    pub fn check(&self, active: u64, total: u64) {
        assert_eq!(self.active, active, "W is wrong");
        assert_eq!(self.total, total, "the weight of all members is wrong");
    }
}
