//! The short cut for live changes gives what reading the file again does.

use fairlink_policy::pipeline::Patch;
use fairlink_policy::{Changes, Difference, Policy, PolicyText, Settings, Stream};
use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{Rng, SeedableRng};

use crate::link::Link;

const CLASSES: &str = "class = [
    { name = 'site', max = '6Mbit' },
    { name = 'ap', parent = 'site', burst = '9kB' },
    { name = 'a', parent = 'ap', min = '1Mbit', max = '2Mbit' },
    { name = 'b', parent = 'ap', weight = 3, priority = 2 },
    { name = 'hosts', parent = 'site', per = 'dst', max_hosts = 2, max = '1Mbit' },
    { name = 'alone', min = '2Mbit', suspended = true },
]";

const NAMES: [&str; 7] = ["site", "ap", "a", "b", "hosts", "alone", "default"];
const RATES: &[&str] = &["none", "0.01bit", "500kbit", "2Mbit", "5Mbit", "50Mbit", "5"];
const VALUES: [(&str, &[&str]); 6] = [
    ("min", RATES),
    ("max", RATES),
    ("weight", &["none", "0.5", "2", "40", "0", "1e-8", "1e10"]),
    ("burst", &["none", "0", "20kB", "much"]),
    ("priority", &["none", "0", "2", "8"]),
    ("suspended", &["none", "true", "false", "yes"]),
];

fn read(text: &PolicyText, changes: &Changes) -> Option<Policy> {
    let mut policy = text.read(Stream::Down, changes).ok()?;
    policy.check_range(policy.link.discipline).ok()?;
    policy.ensure_default();
    Some(policy)
}

fn pick<T: Copy>(random: &mut impl Rng, choices: &[T]) -> T {
    choices[random.next_u32() as usize % choices.len()]
}

#[test]
fn each_change_that_the_short_cut_takes_is_valid_and_gives_the_same_policy() {
    let mut taken = 0;
    for seed in 0..200 {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        let discipline = pick(&mut random, &["wf2q-m+", "wf2q-m-fast"]);
        let text = format!("link = {{ rate = '8Mbit', discipline = '{discipline}' }}\n{CLASSES}");
        let text = PolicyText { file: "p.toml".to_owned(), text };
        let mut changes = Changes::default();
        let mut policy = read(&text, &changes).unwrap();
        let layout = Link::new(policy.clone()).layout;
        let mut patch = Patch::new(&policy);

        for _ in 0..30 {
            let name = pick(&mut random, &NAMES);
            let mut settings = Settings::new();
            for _ in 0..=random.next_u32() % 2 {
                let (key, values) = pick(&mut random, &VALUES);
                settings.insert(key.to_owned(), pick(&mut random, values).to_owned());
            }
            // The policy is brought up to date a change late, as when one comes during that work.
            let earlier = patch.differences();
            let Some(edit) = patch.plan(&policy, &layout, &changes, policy.find(name), &settings) else {
                continue;
            };
            patch.commit(&policy, &layout, edit);
            changes.set(Some(name), settings);
            if random.next_u32() % 3 == 0 {
                policy = earlier.applied_to(&policy);
                patch.forget(&earlier);
            }
            taken += 1;

            let quick = patch.differences().applied_to(&policy);
            let whole =
                read(&text, &changes).unwrap_or_else(|| panic!("seed {seed}: {changes:?} is not valid"));
            assert_eq!(
                Difference::between(&quick, &whole),
                Difference::default(),
                "seed {seed}: {changes:?}"
            );
            for (quick, whole) in quick.classes.iter().zip(&whole.classes) {
                assert_eq!((quick.floor, quick.cap), (whole.floor, whole.cap), "seed {seed}: {changes:?}");
                assert_eq!(
                    (quick.burst, quick.per_host),
                    (whole.burst, whole.per_host),
                    "seed {seed}: {changes:?}"
                );
                assert!((quick.weight / whole.weight - 1.0).abs() < 1e-9, "seed {seed}: {changes:?}");
            }
        }
    }
    assert!(taken > 2000, "only {taken} changes were taken");
}

#[test]
fn the_usual_changes_among_a_crowd_of_equals_take_the_short_cut() {
    let class =
        |number| format!("[[class]]\nname = 's{number}'\nparent = 'top'\nmin = '1kbit'\nmax = '9Mbit'\n");
    let text = "link.rate = '1Gbit'\n[[class]]\nname = 'top'\n".to_owned()
        + &(0..20_000).map(class).collect::<String>();
    let policy = read(&PolicyText { file: "p.toml".to_owned(), text }, &Changes::default()).unwrap();
    let layout = Link::new(policy.clone()).layout;
    let patch = Patch::new(&policy);
    for (key, value) in
        [("weight", "500"), ("weight", "0.1"), ("max", "none"), ("min", "5Mbit"), ("priority", "0")]
    {
        let settings = Settings::from([(key.to_owned(), value.to_owned())]);
        assert!(
            patch.plan(&policy, &layout, &Changes::default(), Some(7), &settings).is_some(),
            "{key}={value}"
        );
    }
}
