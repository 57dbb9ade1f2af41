//! A new policy for a scheduler in which packets wait.

use std::collections::HashMap;

use fairlink::{Dequeue, Discipline, Flow, Time};
use fairlink_policy::{CompiledPolicy, Policy, PolicyScheduler};
use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{Rng, SeedableRng};

const SECOND: u64 = 1_000_000_000;

/// A packet is its class's name and its number. The link sends 1,000 a second.
struct Link {
    policy: Policy,
    running: PolicyScheduler<(String, u64)>,
    now: u64,
    numbers: u64,
}

fn policy(classes: &str) -> Policy {
    let link = "link = { rate = '8Mbit', max_packet = 1000, buffer = 'unlimited', codel.target = '1h' }";
    Policy::parse("p.toml", &format!("{link}\nclass = [{classes}]")).unwrap()
}

impl Link {
    fn new(policy: Policy) -> Self {
        Self {
            running: PolicyScheduler::new(&policy, &CompiledPolicy::new(&policy, Discipline::Wf2qMPlus)),
            policy,
            now: 0,
            numbers: 0,
        }
    }

    fn apply(&mut self, policy: Policy) {
        let compiled = CompiledPolicy::new(&policy, Discipline::Wf2qMPlus);
        self.running.apply(Time::from_nanos(self.now), &policy, &compiled).unwrap();
        self.policy = policy;
    }

    fn offer(&mut self, name: &str, host: u128, count: usize) {
        let now = Time::from_nanos(self.now);
        for _ in 0..count {
            let (class, _) = self.running.class_for(now, self.policy.leaf_named(name).unwrap(), host);
            self.numbers += 1;
            let packet = (name.to_owned(), self.numbers);
            self.running
                .scheduler
                .enqueue_flow(now, class, Flow::new(1), 1000, packet, |lost| panic!("{lost:?}"));
        }
    }

    /// What is sent in so many nanoseconds, with the scheduler's class for each.
    fn run(&mut self, time: u64) -> Vec<(fairlink::ClassId, (String, u64))> {
        let (end, mut sent) = (self.now + time, Vec::new());
        while self.now < end {
            match self.running.scheduler.dequeue(Time::from_nanos(self.now), |lost| panic!("{lost:?}")) {
                Dequeue::Send(packet) => sent.push((packet.class, packet.item)),
                Dequeue::Wait(until) => self.now = until.as_nanos().min(end),
                Dequeue::Empty => self.now = end,
            }
        }
        sent
    }

    /// How many packets each of these sends in ten seconds, in tens.
    fn rates<const N: usize>(&mut self, names: [&str; N]) -> [usize; N] {
        let sent = self.run(10 * SECOND);
        names.map(|name| (sent.iter().filter(|(_, packet)| packet.0 == name).count() + 5) / 10)
    }
}

#[test]
fn a_class_of_the_same_name_keeps_its_packets_and_takes_its_new_terms() {
    let mut link = Link::new(policy("{ name = 'a', max = '800kbit' }, { name = 'b' }"));
    ["a", "b"].into_iter().for_each(|name| link.offer(name, 0, 30_000));
    assert_eq!(link.rates(["a", "b"]), [100, 900]);

    link.apply(policy(
        "{ name = 'c', min = '4Mbit', priority = 7 }, { name = 'b', parent = 'site', queue = 'fq-codel' },
         { name = 'a', parent = 'site', max = '1600kbit' }, { name = 'site' }",
    ));
    link.offer("c", 0, 5000);
    assert_eq!(link.rates(["a", "b", "c"]), [200, 300, 500]);
}

#[test]
fn a_removed_class_drains_on_its_old_terms() {
    let mut link = Link::new(policy("{ name = 'site', max = '800kbit' }, { name = 'a', parent = 'site' }"));
    link.offer("a", 0, 1500);
    link.apply(policy("{ name = 'site' }"));
    link.offer("site", 0, 30_000);
    assert_eq!([link.rates(["a", "site"]), link.rates(["a", "site"])], [[100, 900], [50, 950]]);
}

#[test]
fn hosts_keep_their_classes_and_take_the_new_cap() {
    let mut link = Link::new(policy("{ name = 'guests', per = 'src', max = '800kbit' }"));
    (0..2).for_each(|host| link.offer("guests", host, 10_000));
    link.run(SECOND);
    assert_eq!(link.rates(["guests"]), [200]);
    link.apply(policy("{ name = 'x' }, { name = 'guests', per = 'src', max = '400kbit' }"));
    (0..2).for_each(|host| link.offer("guests", host, 1));
    assert_eq!(link.rates(["guests"]), [100]);
}

#[test]
fn reloading_gives_no_fresh_burst() {
    let same = || policy("{ name = 'a', max = '800kbit', burst = '50kB' }");
    let mut link = Link::new(same());
    link.offer("a", 0, 5000);
    let sent: usize = (0..1000).map(|_| (link.apply(same()), link.run(SECOND / 100).len()).1).sum();
    assert!((1050..=1053).contains(&sent), "{sent}");
}

#[test]
fn a_change_of_discipline_is_refused_and_changes_nothing() {
    let mut link = Link::new(policy("{ name = 'a', max = '800kbit' }"));
    link.offer("a", 0, 5000);
    let other = policy("{ name = 'b' }, { name = 'a' }");
    let refusal =
        link.running.apply(Time::ZERO, &other, &CompiledPolicy::new(&other, Discipline::Drr)).unwrap_err();
    assert!(refusal.message.contains("drr") && link.rates(["a"]) == [100]);
}

#[test]
fn a_chain_as_deep_as_the_limit_can_be_turned_upside_down() {
    let chain = |names: Vec<usize>| {
        let below =
            names.windows(2).map(|pair| format!(", {{ name = '{}', parent = '{}' }}", pair[1], pair[0]));
        policy(&format!("{{ name = '{}' }}{}", names[0], below.collect::<String>()))
    };
    let mut link = Link::new(chain((0..32).collect()));
    link.offer("31", 0, 10);
    link.apply(chain([99].into_iter().chain((0..30).rev()).chain([31]).collect()));
    link.offer("31", 0, 10);
    assert!(link.run(SECOND).into_iter().map(|(_, packet)| packet.1).eq(1..=20));
}

fn random_policy(below: &mut impl FnMut(u64) -> u64) -> Policy {
    let mut names: Vec<u64> = (0..8).filter(|&name| name == 0 || below(4) > 0).collect();
    names.sort_by_cached_key(|_| below(100));
    let parents: Vec<_> = (0..names.len() as u64)
        .map(|at| (at > 0 && below(2) == 0).then(|| names[below(at) as usize]))
        .collect();
    let class = |(name, parent): (&u64, &Option<u64>)| {
        let mut keys = format!("{{ name = '{name}', weight = {}, priority = {}", 1 + below(99), 3 + below(2));
        keys.extend(parent.map(|parent| format!(", parent = '{parent}'")));
        let optional = [", max = '3Mbit'", ", min = '1Mbit'", ", queue = 'fq-codel'", ", burst = 9000"];
        keys.extend(optional.into_iter().filter(|_| below(3) == 0));
        keys.extend(
            (below(4) == 0 && !parents.contains(&Some(*name))).then_some(", per = 'dst', max_hosts = 2"),
        );
        keys + " },"
    };
    policy(&names.iter().zip(&parents).map(class).collect::<String>())
}

#[test]
fn no_series_of_policies_loses_or_reorders_a_packet() {
    for seed in 0..300 {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        let mut below = move |limit: u64| random.next_u64() % limit;
        let (mut link, mut sent) = (Link::new(random_policy(&mut below)), Vec::new());
        for _ in 0..20 {
            let leaves = link.policy.classes.iter().filter(|class| class.is_leaf());
            for name in leaves.map(|class| class.name.clone()).collect::<Vec<_>>() {
                link.offer(&name, below(4).into(), below(12) as usize);
            }
            sent.extend(link.run(below(30_000_000)));
            link.apply(random_policy(&mut below));
        }
        sent.extend(link.run(100 * SECOND));
        let mut last = HashMap::new();
        assert_eq!(sent.len() as u64, link.numbers, "seed {seed}");
        assert!(
            sent.into_iter().all(|(class, (_, number))| last.insert(class, number) < Some(number)),
            "seed {seed}"
        );
    }
}
