//! A policy or a network: its diagnostics, its bounds, and the beginning of a run.

#![no_main]

use std::ops::Range;

use fairlink::Discipline;
use fairlink_fuzz::check;
use fairlink_policy::network::{Analysis, Network};
use fairlink_policy::{Classifier, CompiledPolicy, ConfigFile, Policy};
use fairlink_sim::report::{Origin, Report};
use fairlink_sim::{Departure, Packet, Sources, Traffic};
use fairlink_text::Diagnostic;

/// Sources that stop after so many packets.
struct Few(Sources, u32);

impl Traffic for Few {
    fn next_arrival(&self) -> Option<u64> {
        self.0.next_arrival().filter(|_| self.1 > 0)
    }

    fn take(&mut self) -> Result<Option<Packet>, Diagnostic> {
        self.1 -= 1;
        self.0.take()
    }

    fn sent(&mut self, departure: &Departure) {
        self.0.sent(departure);
    }

    fn dropped(&mut self, now: u64, packet: &Packet) {
        self.0.dropped(now, packet);
    }

    fn period(&self) -> Option<Range<u64>> {
        self.0.period()
    }

    fn progress(&self) -> Option<f64> {
        None
    }
}

fn on_a_link(policy: &Policy, discipline: Discipline) {
    let compiled = CompiledPolicy::new(policy, discipline);
    policy.warnings.iter().chain(&compiled.warnings).for_each(check);
    let bounds = compiled.bounds();
    for node in 0..compiled.nodes() {
        _ = (bounds.delay(node, 3000), bounds.burst(node, 9), bounds.fairness(node, 0));
        _ = (bounds.latency(node), bounds.backlog_latency(node), bounds.fair_index(node));
    }
    compiled.allocate(policy, |_| true);
    Classifier::new(policy);
    if policy.sources.len() < 100 {
        match fairlink_sim::run(policy, &compiled, &compiled, &mut Few(Sources::new(policy, 1), 60), &mut ())
        {
            Ok(outcome) => {
                let report = Report::new(policy, discipline, Origin::default(), &outcome);
                report.write(&mut std::io::sink(), &policy.outline()).unwrap();
            }
            Err(refusal) => check(&refusal),
        }
    }
}

fn on_a_network(network: &Network) {
    network.warnings.iter().for_each(check);
    let analysis = Analysis::new(network);
    assert_eq!(analysis.buffers().len(), network.hops.len());
    for flow in 0..network.flows.len() {
        _ = (analysis.delay_bound(flow).map(|bound| bound.total()), analysis.least_reservation(flow));
    }
}

libfuzzer_sys::fuzz_target!(|text: &str| {
    match ConfigFile::parse("p.toml", text) {
        Ok(ConfigFile::Policy(policy)) => {
            on_a_link(&policy, policy.link.discipline);
            on_a_link(&policy, Discipline::ALL[text.len() % Discipline::ALL.len()]);
        }
        Ok(ConfigFile::Network(network)) => on_a_network(&network),
        Err(refusal) => check(&refusal),
    }
});
