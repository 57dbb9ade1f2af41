//! Any sequence of calls on a scheduler of any discipline, and then draining it.
//!
//! `cargo fuzz` builds with `--cfg fuzzing`. That lowers the library's thresholds, so that a dozen classes
//! reach its calendar queues, and adds the check of its invariants that follows each call here.

#![no_main]

use std::collections::BTreeMap;
use std::time::Duration;

use fairlink::{
    Buffer, Class, ClassId, Dequeue, Discipline, DropReason, Dropped, Flow, FqCodel, LeafQueue, Link, Offer,
    Popped, Priority, Rate, Scheduler, Sent, Time, Weight,
};

/// No crowd is added beyond this many classes, since each check of the invariants visits them all.
const MAX_CROWD: usize = 48;

/// The input as a series of choices. Once it has run out, each is the first.
struct Choices<'a>(std::slice::Iter<'a, u8>);

impl Choices<'_> {
    fn byte(&mut self) -> u8 {
        self.0.next().copied().unwrap_or(0)
    }

    fn of<T: Copy>(&mut self, options: &[T]) -> T {
        options[usize::from(self.byte()) % options.len()]
    }

    fn maybe<T>(&mut self, choose: impl FnOnce(&mut Self) -> T) -> Option<T> {
        self.of(&[false, true]).then(|| choose(self))
    }

    fn size(&mut self) -> u32 {
        self.of(&[1500, 64, 1514, 577, 1, 0, 9000, 65_535, 1 << 30, u32::MAX])
    }

    fn time(&mut self) -> Duration {
        Duration::from_nanos(self.of(&[0, 1, 1000, 1_234_567, 100_000_000, 1 << 32, 1 << 50, u64::MAX]))
    }

    fn rate(&mut self) -> Rate {
        match self.of(&[1_250_000, 125_000, 333_333, 1000, 7, 1, 1 << 37, 10_u64.pow(13), 0]) {
            0 => Rate::new(1, Duration::from_secs(604_800)),
            amount => Rate::per_second(amount),
        }
        .unwrap()
    }

    fn weight(&mut self) -> Weight {
        Weight::new(self.of(&[1.0, 2.0, 3.0, 0.1, 1000.0, 1e-6, 1e6])).unwrap()
    }

    fn priority(&mut self) -> Priority {
        Priority::new(self.of(&[4, 0, 3, 7])).unwrap()
    }

    fn buffer(&mut self) -> Buffer {
        let amount = self.of(&[3, 0, 1, 3000, u64::MAX]);
        let time = self.time();
        self.of(&[Buffer::Unlimited, Buffer::Items(amount), Buffer::Size(amount), Buffer::Time(time)])
    }

    fn link(&mut self) -> Link {
        let link = Link::new(self.rate()).max_size(self.size());
        let link = link.discipline(self.maybe(|it| it.of(Discipline::ALL)).unwrap_or_default());
        let levels = self.maybe(|it| it.of(&[0, 1, 5, 4096, u32::MAX]));
        // `wf2q-m-fast` has no levels, so that choice serves for its own setting.
        let link = link.levels(levels).check_range(levels.is_none());
        link.total_buffer(self.buffer()).catch_up(self.time()).slack(self.time())
    }

    /// Each bit of the first byte says whether a setting is given.
    fn class(&mut self, parent: Option<ClassId>) -> Class {
        let given = self.byte();
        let class = Class::new().parent(parent).weight(self.weight());
        (0..8).filter(|bit| given >> bit & 1 == 1).fold(class, |class, bit| match bit {
            0 => class.cap(self.rate()),
            1 => class.floor(self.rate()),
            2 => class.priority(self.priority()),
            3 => class.burst(self.of(&[0, 1500, 100_000, u64::MAX])),
            4 => class.buffer(self.buffer()),
            5 => class.max_size(self.size()),
            6 => class.quantum(self.size()),
            _ => {
                let codel = FqCodel::new().target(self.time()).interval(self.time());
                class.flow_queues(codel.flows(self.of(&[1024, 0, 2])).quantum(self.maybe(Self::size)))
            }
        })
    }
}

/// Last in, first out; and every third item has given up.
struct Stack(Vec<(u32, u32)>);

impl LeafQueue<u32> for Stack {
    fn push(&mut self, _: Time, item: u32, size: u32) {
        self.0.push((item, size));
    }

    fn head_size(&self) -> Option<u32> {
        self.0.last().map(|&(_, size)| size)
    }

    fn pop(&mut self, _: Time) -> Option<Popped<u32>> {
        self.0.pop().map(|(item, size)| match item % 3 {
            0 => Popped::drop(item, size, DropReason::Cancelled),
            _ => Popped::send(item, size),
        })
    }

    fn evict(&mut self) -> Option<(u32, u32)> {
        self.0.pop()
    }
}

/// The items that have not come back.
#[derive(Default)]
struct Outstanding {
    /// Each item's class and size.
    items: BTreeMap<u32, (ClassId, u32)>,
    /// The number of items so far, which is also the latest one's name.
    issued: u32,
    /// The class that sent last.
    last_sender: Option<ClassId>,
}

impl Outstanding {
    /// Records a new item, and returns it.
    fn issue(&mut self, class: ClassId, size: u32) -> u32 {
        self.issued += 1;
        self.items.insert(self.issued, (class, size));
        self.issued
    }

    fn enqueue(&mut self, scheduler: &mut Scheduler<u32>, now: Time, class: ClassId, size: u32) {
        let item = self.issue(class, size);
        scheduler.enqueue(now, class, size, item, self.on_drop());
    }

    /// Panics unless the scheduler's counts, in all and for `class`, are those of the outstanding items.
    fn check_counts(&self, scheduler: &Scheduler<u32>, now: Time, class: ClassId) {
        let sizes = || self.items.values().filter(|(of, _)| *of == class).map(|&(_, size)| u64::from(size));
        assert_eq!(scheduler.len(), self.items.len());
        assert_eq!(scheduler.waiting_items(class), sizes().count());
        assert_eq!(scheduler.waiting_size(class), sizes().sum());
        if scheduler.is_at_rest(now, class) == Some(true) {
            assert_eq!(sizes().count(), 0);
        }
    }

    fn back(&mut self, item: u32, class: ClassId, size: u32) {
        assert_eq!(self.items.remove(&item), Some((class, size)), "item {item} came back twice, or changed");
    }

    fn on_drop(&mut self) -> impl FnMut(Dropped<u32>) {
        |lost| self.back(lost.item, lost.class, lost.size)
    }

    /// Takes what may start by `until` in one call, and then gives each sender another item in one call.
    fn circulate_burst(&mut self, scheduler: &mut Scheduler<u32>, now: Time, until: Time, limit: usize) {
        let mut sent = Vec::new();
        let next = scheduler.dequeue_burst(now, until, limit, |item| sent.push(item), self.on_drop());
        check_invariants(scheduler);
        assert!(sent.len() <= limit, "{} items in a burst of {limit}", sent.len());
        for item in &sent {
            self.back(item.item, item.class, item.size);
        }
        assert_eq!(next.is_none(), self.items.is_empty(), "told to ask again at {next:?}");
        let offer = |sent: Sent<u32>| Offer::new(sent.class, sent.size, self.issue(sent.class, sent.size));
        let offers: Vec<_> = sent.into_iter().map(offer).collect();
        scheduler.enqueue_burst(now, offers, self.on_drop());
    }

    /// Asks once, and returns when to ask again unless nothing waits.
    fn dequeue(&mut self, scheduler: &mut Scheduler<u32>, now: Time) -> Option<Time> {
        let answer = scheduler.dequeue(now, self.on_drop());
        check_invariants(scheduler);
        match answer {
            Dequeue::Send(sent) => {
                assert!(sent.start <= now, "{sent:?} at {now:?}");
                assert!(sent.start <= sent.end, "{sent:?}");
                self.last_sender = Some(sent.class);
                self.back(sent.item, sent.class, sent.size);
                Some(now)
            }
            Dequeue::Wait(until) => {
                assert!(until > now || now == Time::MAX, "told at {now:?} to wait until {until:?}");
                assert!(!self.items.is_empty(), "told to wait for nothing");
                Some(until)
            }
            Dequeue::Empty => {
                assert!(self.items.is_empty(), "items were lost: {:?}", self.items);
                None
            }
        }
    }
}

/// The library has this check only under `--cfg fuzzing`, and the targets are also linted without that.
fn check_invariants(_scheduler: &Scheduler<u32>) {
    #[cfg(fuzzing)]
    _scheduler.check_invariants();
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut choose = Choices(bytes.iter());
    let mut scheduler = Scheduler::new(choose.link());
    let mut outstanding = Outstanding::default();
    let mut now = Time::from_nanos(choose.of(&[0, 1 << 60, u64::MAX - (1 << 40)]));
    let mut classes = vec![scheduler.add_class(Class::new()).unwrap()];
    while choose.0.len() > 0 {
        let call = choose.byte() % 32;
        let class = choose.of(&classes);
        match call {
            0..=5 => {
                let size = choose.size();
                let flow = choose.byte();
                for _ in 0..if call == 0 { 6 } else { 1 } {
                    let item = outstanding.issue(class, size);
                    let flow = Flow::new(flow.into()).markable(flow > 127);
                    match call {
                        1 => scheduler.enqueue(now, class, size, item, outstanding.on_drop()),
                        _ => scheduler.enqueue_flow(now, class, flow, size, item, outstanding.on_drop()),
                    }
                }
            }
            8 => {
                let until = now + choose.time();
                outstanding.circulate_burst(&mut scheduler, now, until, choose.of(&[32, 0, 1, 5]));
                now = until;
            }
            6 | 7 => {
                now = outstanding.dequeue(&mut scheduler, now).filter(|&it| it < Time::MAX).unwrap_or(now)
            }
            9 => _ = outstanding.dequeue(&mut scheduler, now),
            10 => now = now + choose.time(),
            11 | 12 => classes.extend(scheduler.add_class(choose.class((call == 12).then_some(class)))),
            13 => _ = scheduler.remove_class(class),
            14 => _ = scheduler.set_weight(now, class, choose.weight()),
            15 => _ = scheduler.set_cap(now, class, choose.maybe(Choices::rate)),
            16 => _ = scheduler.set_floor(now, class, choose.maybe(Choices::rate)),
            17 => _ = scheduler.set_priority(now, class, choose.priority()),
            18 => {
                let parent = choose.maybe(|it| it.of(&classes));
                _ = scheduler.update_class(now, class, &choose.class(parent));
            }
            19 => _ = scheduler.set_parent(now, class, choose.maybe(|it| it.of(&classes))),
            20 => _ = scheduler.set_buffer(class, choose.buffer()),
            21 => _ = scheduler.set_queue(now, class, Stack(Vec::new()), outstanding.on_drop()),
            22 => {
                scheduler.purge(now, class, outstanding.on_drop());
                assert_eq!(scheduler.waiting_items(class), 0);
            }
            23 => _ = scheduler.correct(now, class, choose.size(), choose.size()),
            24 => _ = scheduler.send_now(now, class, choose.size()),
            25 => scheduler.bypass(now, choose.size()),
            26 => scheduler.set_rate(now, choose.rate()),
            // A crowd of busy siblings, large enough for a calendar queue.
            27 if classes.len() < MAX_CROWD => {
                let parent = choose.of(&[None, Some(class)]);
                let settings = choose.class(parent);
                for index in 0..12 {
                    let Ok(sibling) = scheduler.add_class(settings.clone()) else { break };
                    classes.push(sibling);
                    outstanding.enqueue(&mut scheduler, now, sibling, 1500 - 100 * index);
                    outstanding.enqueue(&mut scheduler, now, sibling, 1500);
                }
            }
            // A stretch of steady traffic, from which the sets learn how fast their clocks run.
            27..=29 => {
                let sizes = [choose.size(), choose.size(), choose.size()];
                for size in sizes.into_iter().cycle().take(24) {
                    outstanding.last_sender = None;
                    now =
                        outstanding.dequeue(&mut scheduler, now).filter(|&it| it < Time::MAX).unwrap_or(now);
                    if let Some(sender) = outstanding.last_sender {
                        outstanding.enqueue(&mut scheduler, now, sender, size);
                    }
                }
            }
            _ if choose.of(&[false, true]) => scheduler.set_max_size(now, choose.size()),
            _ => scheduler.set_total_buffer(choose.buffer()),
        }
        check_invariants(&scheduler);
        outstanding.check_counts(&scheduler, now, class);
        _ = (scheduler.busy_until(), scheduler.held_until(class));
    }

    // Slow rates and large items can outlast the clock.
    for _ in 0..100 * (outstanding.items.len() + classes.len()) {
        match outstanding.dequeue(&mut scheduler, now) {
            Some(next) if next < Time::MAX => now = next,
            _ => return,
        }
    }
    panic!("it does not drain: {scheduler:?} at {now:?}");
});
