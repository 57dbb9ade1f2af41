//! The fuzzer's way in to the checks of the scheduler's invariants. Normal builds leave it out.

use super::Scheduler;

impl<T> Scheduler<T> {
    /// Panics if the records of a discipline with trees disagree with each other, or with the queues. It is slow.
    pub fn check_invariants(&self) {
        if let Some(algorithm) = self.algorithm.as_tree() {
            algorithm.check_invariants(&|class| self.queues.slots[class as usize].load().items > 0);
        }
    }
}

#[cfg(test)]
mod tests {
    use alloc::vec::Vec;

    use crate::collections::test_random::Random;
    use crate::{Class, Dequeue, Discipline, FqCodel, Link, Priority, Rate, Scheduler, Time, Weight};

    fn rate(per_second: usize) -> Rate {
        Rate::per_second(per_second as u64).unwrap()
    }

    /// The fuzzer runs with low thresholds. This has enough classes to reach the calendars at the real ones.
    #[test]
    fn invariants_hold_in_a_crowd_that_keeps_changing() {
        change_a_crowd(Discipline::Wf2qMPlus);
        change_a_crowd(Discipline::Wf2qMFast);
    }

    /// Tags wrap every few dozen items, bands are rescaled, and the caller is often late.
    #[test]
    fn invariants_of_wf2q_m_fast_hold_after_each_call_at_the_extremes() {
        for seed in 0..300 {
            let mut random = Random::new(seed);
            let link = Link::new(rate(1_000_000)).discipline(Discipline::Wf2qMFast).check_range(false);
            let mut scheduler = Scheduler::new(link);
            let mut classes = alloc::vec![scheduler.add_class(Class::new()).unwrap()];
            let weights = random.pick(&[&[1.05, 2.0][..], &[1e-6, 0.1, 1.0, 3.0, 1e6]]);
            let sizes = random.pick(&[&[131_071, 65_535, 1][..], &[0, 64, 1514, 200_000, u32::MAX]]);
            let mut now = Time::ZERO;
            for _ in 0..1500 {
                let class = random.pick(&classes);
                let size = random.pick(sizes);
                let limit =
                    random.pick(&[None, None, Some(rate(1000)), Some(rate(400_000)), Some(rate(1 << 40))]);
                let settings = Class::new()
                    .parent(random.pick(&[None, None, Some(class)]))
                    .weight(Weight::new(random.pick(weights)).unwrap())
                    .cap(limit)
                    .floor(random.pick(&[None, None, limit]))
                    .burst(random.pick(&[None, None, Some(size.into())]))
                    .flow_queues(random.pick(&[None, None, Some(FqCodel::new())]));
                match random.below(60) {
                    0 if classes.len() < 12 => classes.extend(scheduler.add_class(settings)),
                    1 | 2 => _ = scheduler.update_class(now, random.pick(&classes), &settings),
                    3 if classes.len() > 6 && scheduler.remove_class(class).is_ok() => {
                        classes.retain(|&it| it != class)
                    }
                    4 => scheduler.purge(now, class, drop),
                    5 => scheduler.set_max_size(now, size),
                    6 => scheduler.set_rate(now, limit.unwrap_or(rate(1_000_000))),
                    7 => now = now + core::time::Duration::from_nanos(1 << random.below(45)),
                    8..35 => scheduler.enqueue(now, class, size, (), drop),
                    _ => match scheduler.dequeue(now, drop) {
                        Dequeue::Send(sent) => now = sent.end,
                        Dequeue::Wait(until) => now = until,
                        Dequeue::Empty => {}
                    },
                }
                scheduler.check_invariants();
            }
        }
    }

    fn change_a_crowd(discipline: Discipline) {
        let mut random = Random::new(0);
        let mut scheduler = Scheduler::new(Link::new(rate(100_000_000)).discipline(discipline));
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
                5 if discipline == Discipline::Wf2qMPlus => scheduler.correct(now, leaf, 700, size).unwrap(),
                6 => scheduler.purge(now, leaf, |_| {}),
                _ => {}
            }
            if step % 5000 == 0 {
                scheduler.check_invariants();
            }
        }
    }
}
