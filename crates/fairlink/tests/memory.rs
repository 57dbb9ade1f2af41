//! Memory per idle class, and allocations per item. One test, since the allocator's counts are global.

use std::alloc::System;

use fairlink::{Buffer, Class, Dequeue, Discipline, Link, Rate, Scheduler, Time};
use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

#[test]
fn idle_classes_are_small_and_items_allocate_nothing() {
    let link = Link::new(Rate::per_second(1_000_000).unwrap()).total_buffer(Buffer::Items(200));
    let capped = Class::new().cap(Rate::per_second(9000).unwrap());

    let region = Region::new(ALLOCATOR);
    let mut scheduler = Scheduler::new(link.clone());
    for count in 1..=70_000 {
        let class = scheduler.add_class(capped.clone()).unwrap();
        scheduler.enqueue(Time::from_nanos(count * 1_000_000), class, 100, (), |_| ());
        assert!(matches!(scheduler.dequeue(Time::from_nanos(count * 1_000_000), |_| ()), Dequeue::Send(_)));
        let held = region.change().bytes_allocated - region.change().bytes_deallocated;
        assert!(count < 1000 || held as u64 <= 192 * count, "{held} bytes for {count} classes");
    }

    for &discipline in Discipline::ALL {
        let mut scheduler = Scheduler::new(link.clone().discipline(discipline));
        let ids = [capped.clone(), Class::new()]
            .map(|class| [(); 32].map(|()| scheduler.add_class(class.clone()).unwrap()));
        let mut run = |steps: std::ops::Range<u64>| {
            let (region, mut sent, mut lost) = (Region::new(ALLOCATOR), 0, 0);
            for step in steps {
                let now = Time::from_nanos(step * 500_000);
                scheduler
                    .enqueue(now, ids.as_flattened()[(step * 37 % 64) as usize], 1000, step, |_| lost += 1);
                sent += u32::from(matches!(scheduler.dequeue(now, |_| ()), Dequeue::Send(_)));
            }
            assert!(sent > 0 && lost > 0);
            region.change().allocations + region.change().reallocations
        };
        assert!(run(0..50_000) > 0);
        assert_eq!(run(50_000..100_000), 0, "{discipline}");
    }
}
