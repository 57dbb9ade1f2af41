//! Memory per idle class, and allocations per item.

use allocation_counter::measure;
use fairlink::{Buffer, Class, Dequeue, Discipline, Flow, FqCodel, Link, OnDemand, Rate, Scheduler, Time};

fn link() -> Link {
    Link::new(Rate::per_second(1_000_000).unwrap()).total_buffer(Buffer::Items(200))
}

fn capped() -> Class {
    Class::new().cap(Rate::per_second(9000).unwrap())
}

#[test]
fn a_class_that_has_fallen_idle_takes_at_most_192_bytes() {
    let mut scheduler = Scheduler::new(link());
    let mut held = 0;
    for count in 1..=70_000 {
        let now = Time::from_nanos(count * 1_000_000);
        let added = measure(|| {
            let class = scheduler.add_class(capped()).unwrap();
            scheduler.enqueue(now, class, 100, (), |_| ());
            assert!(matches!(scheduler.dequeue(now, |_| ()), Dequeue::Send(_)));
        });
        held += added.bytes_current;
        assert!(
            count < 1000 || (count..=192 * count).contains(&(held as u64)),
            "{held} bytes for {count} classes"
        );
    }
}

#[test]
fn classes_that_burst_in_turn_share_their_memory() {
    for discipline in [
        Discipline::Wf2qMPlus,
        Discipline::Wf2qMFast,
        Discipline::Wfq,
        Discipline::Scfq,
        Discipline::Drr,
        Discipline::Pdrr,
    ] {
        let mut scheduler =
            Scheduler::new(Link::new(Rate::per_second(1_000_000).unwrap()).discipline(discipline));
        let ids: Vec<_> = (0..200).map(|_| scheduler.add_class(Class::new()).unwrap()).collect();
        let mut now = Time::ZERO;
        let counts = measure(|| {
            for &class in &ids {
                for _ in 0..1000 {
                    scheduler.enqueue(now, class, 100, (), |_| ());
                }
                while let Dequeue::Send(sent) = scheduler.dequeue(now, |_| ()) {
                    now = sent.end;
                }
            }
        });
        assert_eq!(scheduler.len(), 0, "{discipline}");
        assert!(counts.bytes_current < 200_000, "{discipline}: {}", counts.bytes_current);
    }
}

#[test]
fn items_allocate_nothing_once_the_queues_have_grown() {
    for &discipline in Discipline::ALL {
        let mut scheduler = Scheduler::new(link().discipline(discipline));
        let ids = [capped(), Class::new()]
            .map(|class| [(); 32].map(|()| scheduler.add_class(class.clone()).unwrap()));
        let mut allocations = |steps: std::ops::Range<u64>| {
            let mut sent = 0;
            let mut lost = 0;
            let counts = measure(|| {
                for step in steps {
                    let now = Time::from_nanos(step * 500_000);
                    scheduler.enqueue(now, ids.as_flattened()[(step * 37 % 64) as usize], 1000, step, |_| {
                        lost += 1
                    });
                    sent += u32::from(matches!(scheduler.dequeue(now, |_| ()), Dequeue::Send(_)));
                }
            });
            assert!(sent > 0, "{discipline} sent nothing");
            assert!(lost > 0, "{discipline} dropped nothing");
            counts.count_total
        };
        assert!(allocations(0..50_000) > 0);
        assert_eq!(allocations(50_000..100_000), 0, "{discipline}");
    }
}

#[test]
fn flow_queues_take_memory_for_the_flows_that_wait_and_allocate_nothing_in_steady_state() {
    let mut scheduler = Scheduler::new(link());
    let class = Class::new().flow_queues(FqCodel::new());
    let mut ids = Vec::with_capacity(10_000);
    let idle = measure(|| ids.extend((0..10_000).map(|_| scheduler.add_class(class.clone()).unwrap())));
    assert!(idle.bytes_current < 10_000 * 300, "{}", idle.bytes_current);

    // Every item is of a new flow, and half are pushed out.
    let mut run = |steps: std::ops::Range<u32>| {
        measure(|| {
            for step in steps {
                let now = Time::from_nanos(u64::from(step) * 500_000);
                let class = ids[step as usize * 37 % 10_000];
                scheduler.enqueue_flow(now, class, Flow::new(step), 1000, step, drop);
                _ = scheduler.dequeue(now, drop);
            }
        })
    };
    let first = run(0..200_000).bytes_current;
    assert!((1..300_000).contains(&first), "{first}");
    run(200_000..600_000);
    assert_eq!(run(600_000..800_000).count_total, 0);
}

#[test]
fn endless_new_keys_take_bounded_memory() {
    let mut scheduler = Scheduler::new(link());
    let mut hosts = OnDemand::new(capped(), 100, std::hash::RandomState::new());
    let counts = measure(|| {
        for key in 0..300_000_u64 {
            let now = Time::from_nanos(key * 500_000);
            let class = hosts.class_for(&mut scheduler, now, &key).unwrap();
            scheduler.enqueue(now, class, 1000, (), drop);
            _ = scheduler.dequeue(now, drop);
        }
    });
    assert!(hosts.overflow().is_some());
    assert!(counts.bytes_max < 100_000, "{}", counts.bytes_max);
}
