//! Reading a policy's text, and bringing what differs into force.

use std::sync::PoisonError;

use fairlink_policy::pipeline::Patch;
use fairlink_policy::{Changes, Difference, Policy, Stream, merge_warnings};
use fairlink_text::{Diagnostic, Problem, show};
use serde::{Deserialize, Serialize};

use super::running::{Candidate, Source, StoredText, prepare};
use crate::lookups::{Lookups, requirements};
use crate::shaper::{Shaper, lock};
use crate::worker::for_a_slice;
use crate::{Direction, Event, Reload, sys};

/// What is added to a reload's error, if the file is valid without the live changes.
const CONFLICT: &str = "; the file is valid by itself, and `fairlink set --undo` takes a live change back";

/// What a reload did, or would do.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct ReloadReport {
    /// What differs in each direction.
    pub directions: Vec<DirectionReport>,
    /// The new policies' warnings.
    pub warnings: Vec<Diagnostic>,
}

/// How one direction's new policy differs from the old.
#[derive(Debug, Serialize, Deserialize)]
pub struct DirectionReport {
    /// The direction on the interface.
    pub direction: Direction,
    /// The direction in the file, if that is for both.
    pub stream: Option<Stream>,
    /// How many classes the new policy has.
    pub classes: usize,
    /// How many live changes stand in place of the file's values.
    pub live_changes: usize,
    /// What is added, changed and removed.
    #[serde(flatten)]
    pub difference: Difference,
}

impl DirectionReport {
    /// Its counts, in words.
    pub fn summary(&self) -> String {
        let Difference { added, changed, removed, .. } = &self.difference;
        let [added, changed, removed] =
            [added.len(), changed.len(), removed.len()].map(|count| show::grouped(count as u64));
        let classes = show::grouped(self.classes as u64);
        let noun = if self.classes == 1 { "class" } else { "classes" };
        format!("{added} added, {changed} changed, {removed} removed; {classes} {noun} in all")
    }
}

/// A direction's next policy, ready to be applied.
pub(super) struct Planned {
    side: usize,
    text: StoredText,
    changes: Changes,
    reload: Reload,
    lookups: Lookups,
    pub warnings: Vec<Diagnostic>,
    report: DirectionReport,
}

impl Planned {
    pub fn stream(&self) -> Option<Stream> {
        self.report.stream
    }
}

impl Shaper {
    /// Reads all the files again, and applies them only if all can be.
    pub fn reload(&self) -> Result<ReloadReport, Diagnostic> {
        let result = self.plan_from_files().and_then(|planned| {
            let warnings = warnings_of(&planned);
            Ok(ReloadReport { directions: self.apply(planned)?, warnings })
        });
        sys::threads::return_freed_memory();
        match &result {
            Ok(report) => {
                for warning in &report.warnings {
                    (self.tell)(Event::Warning(warning.clone()));
                }
                let summary =
                    |side: &DirectionReport| format!("{}: {}", side.direction.name(), side.summary());
                let summaries: Vec<String> = report.directions.iter().map(summary).collect();
                (self.tell)(Event::Note(format!("{}: reloaded. {}", self.device, summaries.join(". "))));
            }
            Err(error) => (self.tell)(Event::Warning(error.clone())),
        }
        result
    }

    /// Says what a reload would do.
    pub fn dry_run(&self) -> Result<ReloadReport, Diagnostic> {
        let result = self.plan_from_files().map(|planned| ReloadReport {
            warnings: warnings_of(&planned),
            directions: planned.into_iter().map(|side| side.report).collect(),
        });
        sys::threads::return_freed_memory();
        result
    }

    fn plan_from_files(&self) -> Result<Vec<Planned>, Diagnostic> {
        let mut planned: Vec<Planned> = Vec::new();
        let mut last_source = None;
        for (side, running) in self.policies.iter().enumerate() {
            let source = lock(running).source.clone();
            if matches!(source, Source::Text(_)) {
                let help = "change it with `fairlink set`; or write a file with `fairlink init`, and restart with that";
                return Err(
                    Problem::new("the shaper was started without a file", help).at(&self.device, None)
                );
            }
            let changes = lock(running).changes.clone();
            // A file for both directions is read once, in case it is being replaced.
            let text = match planned.last() {
                Some(other) if last_source.as_ref() == Some(&source) => Ok(other.text.clone()),
                _ => StoredText::load(&source),
            };
            let next =
                text.and_then(|text| self.plan(side, text, changes, CONFLICT)).map_err(|mut error| {
                    error.problem.help += "; until then the old policy stays";
                    error
                })?;
            planned.push(next);
            last_source = Some(source);
        }
        Ok(planned)
    }

    /// Reads a text with live changes, and works out how it differs from the policy of the worker with this index.
    /// `undo_hint` is as for [`StoredText::read`].
    pub(super) fn plan(
        &self,
        side: usize,
        text: StoredText,
        changes: Changes,
        undo_hint: &str,
    ) -> Result<Planned, Diagnostic> {
        self.refresh()?;
        let direction = self.workers[side].direction;
        let stream = lock(&self.policies[side]).stream;
        let policy = text.read(stream, &changes, undo_hint)?;
        let Candidate { prepared, lookups, warnings } = prepare(policy, &self.device, direction)?;
        let attached = lock(&self.attachment_state).attached;
        if let Some((_, abilities)) = attached {
            requirements::check_abilities(prepared.policy(), abilities)?;
        }

        let current = self.policy_of(side);
        let new = prepared.policy();
        self.check_directions(side, &current.policy, new)?;
        let report = DirectionReport {
            direction,
            stream: new.link.stream,
            classes: new.classes.len(),
            live_changes: changes.iter().count(),
            difference: Difference::between(&current.policy, new),
        };
        let file = new.file.clone();
        let reload = Reload::new(&current, prepared).map_err(|problem| problem.at(&file, None))?;
        Ok(Planned { side, text, changes, reload, lookups, warnings, report })
    }

    /// Refuses a file that has gained or lost a direction, since the shaper would have to attach differently.
    fn check_directions(&self, side: usize, old: &Policy, new: &Policy) -> Result<(), Diagnostic> {
        let source = lock(&self.policies[side]).source.clone();
        let is_shared = self.policies.iter().filter(|running| lock(running).source == source).count() > 1;
        let message = if is_shared && old.link.has_opposite && !new.link.has_opposite {
            "it was for both directions, and is now for one"
        } else if self.workers.len() == 1 && !old.link.has_opposite && new.link.has_opposite {
            "it was for one direction, and is now for both"
        } else {
            return Ok(());
        };
        Err(Problem::new(message, "restart the shaper to change its directions").at(&new.file, None))
    }

    /// Brings policies into force, and returns how each differed.
    pub(super) fn apply(&self, planned: Vec<Planned>) -> Result<Vec<DirectionReport>, Diagnostic> {
        let mut reports = Vec::new();
        for Planned { side, text, changes, reload, mut lookups, warnings, report } in planned {
            let worker = &self.workers[side];
            worker.call(move |worker, _| {
                worker.lookups.extend(&mut lookups);
                lookups
            });
            let old = self.policy_of(side);
            let new = reload.info();
            let patch = Patch::new(&new.policy);

            let changing = self.policy_lock.write().unwrap_or_else(PoisonError::into_inner);
            self.keep_counts_of_removed(side, &old, &new)?;
            let applied = worker.in_slices(
                reload,
                |reload, engine, began| {
                    for_a_slice(began, |now| {
                        engine.reload_step(now, reload);
                        reload.is_done()
                    });
                },
                Reload::is_done,
            );
            let applied = applied.ok_or_else(|| self.stopping())?;
            self.restore_counts_of_added(side, Some(&old), &new)?;
            let mut running = lock(&self.policies[side]);
            running.text = text;
            running.changes = changes;
            running.info = new;
            running.patch = patch;
            running.warnings = warnings;
            drop(running);
            drop(changing);
            // It has the old policy by now, and nobody need wait while that is freed.
            drop(applied);
            reports.push(report);
        }
        self.note_change();
        Ok(reports)
    }
}

fn warnings_of(planned: &[Planned]) -> Vec<Diagnostic> {
    let of_side = |side: &Planned| {
        let warnings = side.warnings.iter().cloned().chain(mass_removal(side));
        (side.stream(), warnings.collect())
    };
    merge_warnings(&planned.iter().map(of_side).collect::<Vec<_>>())
}

/// A warning if over a tenth of the classes go, and more than a few. A file that was cut off is still valid.
fn mass_removal(planned: &Planned) -> Option<Diagnostic> {
    const FEW: usize = 20;
    let DirectionReport { classes, difference, .. } = &planned.report;
    let removed = difference.removed.len();
    let before = classes + removed - difference.added.len();
    if removed <= FEW || removed <= before / 10 {
        return None;
    }
    let message =
        format!("it lacks {} of the {} classes", show::grouped(removed as u64), show::grouped(before as u64));
    let help =
        "if it was cut off, write it again and reload; `fairlink reload --dry-run` shows this beforehand";
    Some(Problem::new(message, help).at(&planned.reload.info().policy.file, None))
}
