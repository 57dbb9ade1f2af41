//! Where the policy would treat traffic otherwise than HTB does, found by working out both.

use fairlink::Discipline;

use super::convert::Conversion;
use super::loads::Loads;
use crate::notes::Notes;
use crate::text::rate;
use fairlink_policy::{CompiledPolicy, Policy};
use fairlink_text::{Diagnostic, Problem};

/// A full Ethernet frame, which is the policy's largest packet.
const FRAME: u64 = 1514;

/// tc's own choice of a burst is 1,600 bytes, and a little more at high rates.
const USUAL_BURST: u64 = 1700;

/// A difference in rates is worth a note from this part of the link.
const NOTICEABLE: f64 = 0.01;

/// Also sets the bursts, since the policy's own bounds decide which it can have.
pub fn find(conversion: &mut Conversion<'_>, listed: bool, notes: &mut Notes) -> Result<(), Diagnostic> {
    let policy = conversion.draft.policy()?;
    let plan = CompiledPolicy::new(&policy, Discipline::Wf2qMPlus);
    conversion.add_bursts(&plan, notes);
    conversion.check_quanta(listed, notes);
    let loads = Loads::new(&conversion.tree);
    conversion.check_turns(&loads, notes);
    conversion.compare_shares(&policy, &plan, &loads, notes);
    Ok(())
}

impl Conversion<'_> {
    /// A `burst` that is too small costs a class its delay bound, and then none is better.
    fn add_bursts(&mut self, plan: &CompiledPolicy, notes: &mut Notes) {
        let (bounds, mut lateness) = (plan.bounds(), vec![0.0_f64; self.tree.0.len()]);
        for (index, node) in self.tree.0.iter().enumerate().rev() {
            let class = index.checked_sub(self.first);
            let own = class.and_then(|class| bounds.lateness(plan.node(class)?)).unwrap_or_default();
            lateness[index] =
                node.children.iter().fold(own.as_secs_f64(), |most, &child| most.max(lateness[child]));

            let mut note =
                |message: &str, help: &str| notes.add(node.class.line, Problem::new(message, help));
            if node.class.burst > USUAL_BURST {
                note(
                    "`burst` is left out, since a floor saves nothing up",
                    "a class may still send at its `max` when there is room",
                );
            }
            let (cburst, class) = (node.class.cburst, class.map(|class| &mut self.draft.classes[class]));
            match class.filter(|_| node.parent.is_some()) {
                _ if cburst <= USUAL_BURST => {}
                Some(class)
                    if cburst as f64 >= (2 * FRAME) as f64 + class.max as f64 / 8.0 * lateness[index] =>
                {
                    class.burst = Some(cburst);
                }
                Some(_) => note(
                    "`cburst` is left out, since one so small would cost the class its delay bound",
                    "a cap has the slack that it needs without it",
                ),
                None => note(
                    "`cburst` is left out on a class at the top",
                    "nothing is sent faster than the link's `rate`",
                ),
            }
        }
    }

    fn check_quanta(&self, listed: bool, notes: &mut Notes) {
        let borrowers = || {
            self.tree
                .0
                .iter()
                .filter(|it| it.children.is_empty() && it.parent.is_some() && it.class.ceil > it.class.rate)
        };
        if let Some(node) =
            borrowers().find(|node| listed && node.class.quantum == 0).filter(|_| borrowers().count() > 1)
        {
            let message = "the listing shows no quanta, so they are taken to follow from the rates";
            notes.add(
                node.class.line,
                Problem::new(message, "if any class was given a `quantum`, list them with `tc -d`"),
            );
        }
        let mut most = [0.0_f64; 8];
        borrowers()
            .for_each(|node| most[usize::from(node.prio)] = most[usize::from(node.prio)].max(node.quantum));
        for node in borrowers().filter(|node| node.quantum < most[usize::from(node.prio)].min(1500.0)) {
            let message =
                "the quantum is less than a full packet, and HTB sends a packet in each turn all the same";
            notes.add(
                node.class.line,
                Problem::new(message, "if the class sends full packets, give it a weight of 1514"),
            );
        }
    }

    /// The loss is only an estimate, so half as much of it is worth a note.
    fn check_turns(&self, loads: &Loads, notes: &mut Notes) {
        let mut loses = vec![false; self.tree.0.len()];
        for load in loads.all() {
            let lost = self.tree.lost_to_short_turns(|node| loads.is_busy(load, node));
            loses
                .iter_mut()
                .zip(lost)
                .for_each(|(loses, lost)| *loses |= lost > NOTICEABLE / 2.0 * self.draft.rate as f64);
        }
        for (node, _) in self.tree.0.iter().zip(loses).filter(|&(_, loses)| loses) {
            let message =
                "HTB may give the class less than its quantum's share, since its `ceil` cuts its turns short";
            notes.add(
                node.class.line,
                Problem::new(message, "here it gets the whole share; to keep it lower, lower its `weight`"),
            );
        }
    }

    /// Notes, for each inner class, the load under which it or one of its leaves is furthest off.
    fn compare_shares(&self, policy: &Policy, plan: &CompiledPolicy, loads: &Loads, notes: &mut Notes) {
        let nodes = &self.tree.0;
        if nodes[self.first..].iter().all(|node| node.children.is_empty()) {
            return;
        }

        // The difference, its load, the class, and its rates there and here.
        let mut worst = vec![(NOTICEABLE * self.draft.rate as f64, None); nodes.len()];
        for load in loads.all() {
            let theirs = self.tree.shares(|node| loads.is_busy(load, node));
            // Rates that exceed a ceil have a note of their own.
            if nodes.iter().zip(&theirs).any(|(node, &share)| share > node.class.ceil as f64 * 1.000_001) {
                continue;
            }
            let ours = plan.allocate(policy, |class| loads.is_busy(load, class + self.first));
            for (index, node) in nodes.iter().enumerate().skip(self.first) {
                let ours = ours[index - self.first].map_or(0.0, |share| share.rate.as_bits_per_second());
                let owner = if node.children.is_empty() { node.parent } else { Some(index) };
                let (difference, worst) = ((ours - theirs[index]).abs(), &mut worst[owner.unwrap_or(index)]);
                if difference > worst.0 * 1.000_001 && owner.is_some_and(|owner| owner >= self.first) {
                    *worst = (difference, Some((load, index, [theirs[index], ours])));
                }
            }
        }

        for (node, (_, found)) in nodes.iter().zip(worst) {
            let Some((load, class, rates)) = found else { continue };
            let [theirs, ours] = rates.map(|bits| rate((bits / 1000.0).round() as u64 * 1000));
            let load = loads.describe(load, &self.tree);
            let message = format!(
                "with {load} busy, HTB gives {} {theirs} and this policy gives it {ours}",
                nodes[class].id
            );
            let help = format!(
                "HTB lends to leaves across subtrees, and here {} competes as one class; adjust its `priority` and `weight`, or move its children up",
                node.id
            );
            notes.add(node.class.line, Problem::new(message, help));
        }
    }
}
