//! Whether a policy lies within a discipline's range.

use std::collections::HashMap;

use fairlink::{Discipline, Link, Priority, Rate};
use fairlink_text::{Diagnostic, Problem, quoted};

use super::class::Class;
use super::policy::Policy;

/// Gives the band in which a class competes with its siblings, which is a priority or that of the floors, and its weight there.
type BandAndAmount = fn(&Class) -> Option<(Option<Priority>, f64)>;

impl Policy {
    /// Checks that the discipline can tell the weights of all siblings apart, and their floors. Reading a policy does not
    /// check that, since it may be run under another discipline than its own.
    ///
    /// # Errors
    /// At the first class that is too light for a sibling.
    pub fn check_range(&self, discipline: Discipline) -> Result<(), Diagnostic> {
        let link = Link::new(self.link.rate).discipline(discipline).max_size(self.link.max_packet);
        let Some(widest) = link.widest_ratio() else { return Ok(()) };
        let weight = |class: &Class| Some((Some(class.priority), class.weight));
        let floor = |class: &Class| Some((None, class.floor.map(Rate::as_per_second)?));
        let is_narrowed = Link::new(self.link.rate).discipline(discipline).widest_ratio() != Some(widest);
        let limit = if is_narrowed { ", the most at this `max_packet`" } else { "" };
        let amounts =
            [("`weight`", weight as BandAndAmount), ("floor (its `min`, or its children's)", floor)];
        for (what, band_and_amount) in amounts {
            let Some((light, heavy)) = self.too_far_apart(band_and_amount, widest as f64) else { continue };
            let message = format!(
                "{discipline} cannot share between {} and its sibling {}, whose {what} is over {widest} times as much{limit}",
                quoted(&light.name),
                quoted(&heavy.name),
            );
            let help = "bring the two closer together, or use the discipline wf2q-m+";
            return Err(Problem::new(message, help).at(&self.file, light.line));
        }
        Ok(())
    }

    /// The first declared class whose amount is less than `1/widest` of another's in its band, and that other.
    fn too_far_apart(&self, band_and_amount: BandAndAmount, widest: f64) -> Option<(&Class, &Class)> {
        let members = || {
            let declared = self.classes.iter().filter(|class| class.line.is_some());
            declared.filter_map(|class| {
                band_and_amount(class).map(|(band, amount)| ((class.parent, band), amount, class))
            })
        };
        let mut greatest = HashMap::new();
        for (band, amount, class) in members() {
            let so_far = greatest.entry(band).or_insert((amount, class));
            if amount > so_far.0 {
                *so_far = (amount, class);
            }
        }
        members().find_map(|(band, amount, class)| {
            let (most, heavy) = greatest[&band];
            (most > amount * widest).then_some((class, heavy))
        })
    }
}
