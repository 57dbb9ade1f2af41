//! A run's memory does not grow with its length.

use allocation_counter::measure;
use fairlink_policy::{CompiledPolicy, Policy};
use fairlink_sim::{Sources, run};

#[test]
fn a_run_fifty_times_as_long_allocates_no_more() {
    let [short, long] = [20, 1000].map(|seconds| {
        let flow = |name: &str| {
            let source = format!("[[source]]\nclass = '{name}'\nrate = '5Mbit'\nstop = '{seconds}s'\n");
            format!("[[class]]\nname = '{name}'\nmax = '4Mbit'\nbuffer = '100 packets'\n{source}")
        };
        let policy =
            Policy::parse("p.toml", &format!("[link]\nrate = '10Mbit'\n{}{}", flow("a"), flow("b"))).unwrap();
        let compiled = CompiledPolicy::new(&policy, policy.link.discipline);
        let counts = measure(|| {
            let outcome = run(&policy, &compiled, &compiled, &mut Sources::new(&policy, 1), &mut ()).unwrap();
            assert!(outcome.tallies[0].sent_packets > 300 * seconds);
        });
        counts.bytes_total
    });
    assert!(long <= short, "{long} bytes against {short}");
}
