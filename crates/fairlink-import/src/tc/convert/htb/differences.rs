//! Where the policy would treat traffic otherwise than HTB does, found by working out both.

use fairlink::Discipline;
use fairlink_policy::{CompiledPolicy, Policy};
use fairlink_text::{Diagnostic, Problem};

use super::Conversion;
use super::loads::Loads;
use super::tree::{Node, PRIORITIES};
use crate::literal::rate;
use crate::notes::Notes;
use crate::tc::framing::FRAME;

/// tc's own choice of a burst is 1,600 bytes, and a little more at high rates.
const DEFAULT_BURST: u64 = 1700;

/// The least difference in rates that gets a note, as a fraction of the link's rate.
const NOTICEABLE: f64 = 0.01;

/// A class whose rate differs between HTB and the policy, and the load under which it does.
#[derive(Clone, Copy)]
struct Difference {
    load: usize,
    node: usize,
    htb_rate: f64,
    policy_rate: f64,
}

impl Difference {
    fn size(self) -> f64 {
        (self.policy_rate - self.htb_rate).abs()
    }
}

/// Notes the differences. It also sets the bursts, since the policy's own bounds decide which it can have.
pub(super) fn find(
    conversion: &mut Conversion<'_>,
    listed: bool,
    notes: &mut Notes,
) -> Result<(), Diagnostic> {
    let policy = conversion.draft.policy()?;
    let compiled = CompiledPolicy::new(&policy, Discipline::Wf2qMPlus);
    conversion.add_bursts(&compiled, notes);
    conversion.check_quanta(listed, notes);
    let loads = Loads::new(&conversion.tree);
    conversion.check_turns(&loads, notes);
    conversion.compare_shares(&policy, &compiled, &loads, notes);
    Ok(())
}

impl Conversion<'_> {
    /// Imports each `cburst` as a `burst`, unless it is so small that it would cost the class its delay bound.
    fn add_bursts(&mut self, compiled: &CompiledPolicy, notes: &mut Notes) {
        let bounds = compiled.bounds();
        // For each node, the largest bound on lateness in its subtree, in seconds.
        let mut lateness = vec![0.0_f64; self.tree.nodes.len()];
        for (index, node) in self.tree.nodes.iter().enumerate().rev() {
            let class = index.checked_sub(self.first);
            let own = class.and_then(|class| bounds.lateness(compiled.node(class)?)).unwrap_or_default();
            lateness[index] =
                node.children.iter().fold(own.as_secs_f64(), |most, &child| most.max(lateness[child]));

            let mut note =
                |message: &str, help: &str| notes.add(node.class.line, Problem::new(message, help));
            if node.class.burst > DEFAULT_BURST {
                note(
                    "`burst` is left out, since a floor saves nothing up",
                    "a class may still send at its `max` when there is room",
                );
            }
            let cburst = node.class.cburst;
            if cburst <= DEFAULT_BURST {
                continue;
            }
            let (Some(class), Some(_)) = (class, node.parent) else {
                note(
                    "`cburst` is left out on a class at the top",
                    "nothing is sent faster than the link's `rate`",
                );
                continue;
            };
            let class = &mut self.draft.classes[class];
            let least_burst = (2 * FRAME) as f64 + class.max as f64 / 8.0 * lateness[index];
            if cburst as f64 >= least_burst {
                class.burst = Some(cburst);
            } else {
                note(
                    "`cburst` is left out, since one so small would cost the class its delay bound",
                    "a cap has the slack that it needs without it",
                );
            }
        }
    }

    /// Notes quanta that a listing leaves out, and those too small for HTB to honour.
    fn check_quanta(&self, listed: bool, notes: &mut Notes) {
        let can_borrow =
            |node: &&Node<'_>| node.is_leaf() && node.parent.is_some() && node.class.ceil > node.class.rate;
        let borrowers: Vec<&Node<'_>> = self.tree.nodes.iter().filter(can_borrow).collect();
        if listed
            && borrowers.len() > 1
            && let Some(node) = borrowers.iter().find(|node| node.class.quantum == 0)
        {
            let message = "the listing shows no quanta, so they are taken to follow from the rates";
            let help = "if any class was given a `quantum`, list them with `tc -d`";
            notes.add(node.class.line, Problem::new(message, help));
        }
        let mut largest_by_prio = [0.0_f64; PRIORITIES as usize];
        for node in &borrowers {
            let largest = &mut largest_by_prio[usize::from(node.prio)];
            *largest = largest.max(node.quantum);
        }
        for node in borrowers {
            // Small quanta that are all equal still share equally.
            if node.quantum < largest_by_prio[usize::from(node.prio)].min(1500.0) {
                let message = "the quantum is less than a full packet, and HTB sends a packet in each turn all the same";
                let help = "if the class sends full packets, give it a weight of 1514";
                notes.add(node.class.line, Problem::new(message, help));
            }
        }
    }

    /// Notes the leaves whose `ceil` cuts their turns short.
    fn check_turns(&self, loads: &Loads, notes: &mut Notes) {
        // The loss is only an estimate, so the threshold is half the usual one.
        let threshold = NOTICEABLE / 2.0 * self.draft.rate as f64;
        let mut loses = vec![false; self.tree.nodes.len()];
        for load in loads.all() {
            let lost = self.tree.lost_to_short_turns(|node| loads.is_busy(load, node));
            for (loses, lost) in loses.iter_mut().zip(lost) {
                *loses |= lost > threshold;
            }
        }
        for (node, _) in self.tree.nodes.iter().zip(loses).filter(|&(_, loses)| loses) {
            let message =
                "HTB may give the class less than its quantum's share, since its `ceil` cuts its turns short";
            notes.add(
                node.class.line,
                Problem::new(message, "here it gets the whole share; to keep it lower, lower its `weight`"),
            );
        }
    }

    /// Notes, for each inner class, the load under which it or one of its leaves is furthest off.
    fn compare_shares(&self, policy: &Policy, compiled: &CompiledPolicy, loads: &Loads, notes: &mut Notes) {
        let nodes = &self.tree.nodes;
        if nodes[self.first..].iter().all(|node| node.is_leaf()) {
            return;
        }

        // A factor that keeps rounding errors from counting as differences.
        const ROUNDING: f64 = 1.000_001;
        let threshold = NOTICEABLE * self.draft.rate as f64;
        let mut worst: Vec<Option<Difference>> = vec![None; nodes.len()];
        for load in loads.all() {
            let htb_rates = self.tree.shares(|node| loads.is_busy(load, node));
            // Rates that exceed a ceil have a note of their own.
            if nodes.iter().zip(&htb_rates).any(|(node, &share)| share > node.class.ceil as f64 * ROUNDING) {
                continue;
            }
            let shares = compiled.allocate(policy, |class| loads.is_busy(load, class + self.first));
            for (index, node) in nodes.iter().enumerate().skip(self.first) {
                let inner = if node.is_leaf() { node.parent } else { Some(index) };
                let Some(inner) = inner.filter(|&inner| inner >= self.first) else { continue };
                let policy_rate =
                    shares[index - self.first].map_or(0.0, |share| share.rate.as_bits_per_second());
                let difference = Difference { load, node: index, htb_rate: htb_rates[index], policy_rate };
                if difference.size() > worst[inner].map_or(threshold, Difference::size) * ROUNDING {
                    worst[inner] = Some(difference);
                }
            }
        }

        let rounded = |bits: f64| rate((bits / 1000.0).round() as u64 * 1000);
        for (node, worst) in nodes.iter().zip(worst) {
            let Some(difference) = worst else { continue };
            let load = loads.describe(difference.load, &self.tree);
            let message = format!(
                "with {load} busy, HTB gives {} {} and this policy gives it {}",
                nodes[difference.node].id,
                rounded(difference.htb_rate),
                rounded(difference.policy_rate)
            );
            let help = format!(
                "HTB lends to leaves across subtrees, and here {} competes as one class; adjust its `priority` and `weight`, or move its children up",
                node.id
            );
            notes.add(node.class.line, Problem::new(message, help));
        }
    }
}
