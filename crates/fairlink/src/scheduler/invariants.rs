//! The fuzzer's way in to the checks of the scheduler's invariants. Normal builds leave it out.

use super::Scheduler;

impl<T> Scheduler<T> {
    /// Panics if the records of `wf2q-m+` disagree with each other, or with the queues. It is slow.
    pub fn check_invariants(&self) {
        if let Some(algorithm) = self.algorithm.as_wf2q_m_plus() {
            algorithm.check_invariants(|class| self.queues.slots[class as usize].load().items > 0);
        }
    }
}

#[cfg(test)]
mod tests {
    use alloc::vec::Vec;

    use crate::collections::test_random::Random;
    use crate::{Class, Dequeue, Link, Priority, Rate, Scheduler, Time, Weight};

    /// The fuzzer runs with low thresholds. This has enough classes to reach the calendars at the real ones.
    #[test]
    fn invariants_hold_in_a_crowd_that_keeps_changing() {
        let mut random = Random::new(0);
        let rate = |per_second: usize| Rate::per_second(per_second as u64).unwrap();
        let mut scheduler = Scheduler::new(Link::new(rate(100_000_000)));
        let group = scheduler.add_class(Class::new().cap(rate(1_000_000)).burst(9000)).unwrap();
        let mut now = Time::ZERO;
        let mut leaves = Vec::new();
        for index in 0..9000 {
            let mut class = Class::new().parent((index < 50).then_some(group));
            if index % 3 == 0 {
                class = class.cap(rate(3000 + random.below(3000)));
            }
            let leaf = scheduler.add_class(class).unwrap();
            for _ in 0..2 {
                scheduler.enqueue(now, leaf, 64 + random.below(1400) as u32, (), |lost| panic!("{lost:?}"));
            }
            leaves.push(leaf);
        }

        for step in 0..100_000 {
            let size = 64 + random.below(1400) as u32;
            match scheduler.dequeue(now, |lost| panic!("{lost:?}")) {
                Dequeue::Send(sent) => {
                    now = sent.end;
                    scheduler.enqueue(now, sent.class, size, (), |lost| panic!("{lost:?}"));
                }
                Dequeue::Wait(until) => now = until,
                Dequeue::Empty => panic!("every item is replaced"),
            }
            let leaf = random.pick(&leaves);
            match random.below(200) {
                0 => scheduler.set_weight(now, leaf, Weight::new(f64::from(size) / 700.0).unwrap()).unwrap(),
                1 => scheduler.set_cap(now, leaf, Some(rate(10 * size as usize))).unwrap(),
                2 => scheduler.set_floor(now, leaf, Some(rate(size as usize))).unwrap(),
                3 => scheduler.set_priority(now, leaf, Priority::new(7).unwrap()).unwrap(),
                4 => scheduler.set_parent(now, leaf, random.pick(&[None, Some(group)])).unwrap(),
                5 => scheduler.correct(now, leaf, 700, size).unwrap(),
                6 => scheduler.purge(now, leaf, |_| {}),
                _ => {}
            }
            if step % 5000 == 0 {
                scheduler.check_invariants();
            }
        }
    }
}
