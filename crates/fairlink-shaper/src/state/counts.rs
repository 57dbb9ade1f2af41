//! Saving the engines' counts, and giving them back after a restart or when a removed class returns.

use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, SystemTime};

use fairlink_policy::pipeline::Slot;
use fairlink_text::Diagnostic;

use super::file::StateFile;
use super::format::{FORMAT, Saved, SavedClass, SavedDirection};
use crate::PolicyInfo;
use crate::engine::Totals;
use crate::shaper::{Shaper, lock};
use crate::worker::for_a_slice;

/// How long the counts of a removed class are kept. It covers a month's bill, and a mistake that is found with it.
const RETENTION: Duration = Duration::from_secs(90 * 24 * 3600);

/// A state file, and what it holds beside the engines' counts.
pub(crate) struct Accounts {
    file: StateFile,
    /// For each worker, the classes that its policy lacks, by name.
    removed: Vec<Mutex<BTreeMap<String, SavedClass>>>,
    /// The directions that are not shaped now. They are saved as they were.
    others: Mutex<Vec<SavedDirection>>,
    /// The warning that the file was damaged at the start, if it was.
    damage: Option<Diagnostic>,
    /// Why the last save failed, if it did.
    failure: Mutex<Option<Diagnostic>>,
    /// How far the counts had come at the last save, to tell whether another is needed. The lock is held while saving.
    last_saved: Mutex<Option<Progress>>,
}

/// How many changes there have been, and each link's totals.
type Progress = (u64, Vec<Totals>);

impl Accounts {
    pub fn new(file: StateFile, workers: usize, damage: Option<Diagnostic>) -> Self {
        let removed = (0..workers).map(|_| Mutex::default()).collect();
        Self {
            file,
            removed,
            others: Mutex::default(),
            damage,
            failure: Mutex::default(),
            last_saved: Mutex::default(),
        }
    }

    /// What has gone wrong with the file, if anything has.
    pub fn trouble(&self) -> Option<String> {
        let trouble = lock(&self.failure).clone().or_else(|| self.damage.clone())?;
        Some(format!("{}: {}", trouble.file, trouble.problem.message))
    }
}

fn unix_time() -> u64 {
    SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs()
}

impl Shaper {
    /// Gives new engines the counts that were saved.
    pub fn restore(&self, saved: Saved) -> Result<(), Diagnostic> {
        let Some(accounts) = &self.accounts else { return Ok(()) };
        for direction in saved.directions {
            let Some(side) = self.workers.iter().position(|worker| worker.direction == direction.direction)
            else {
                lock(&accounts.others).push(direction);
                continue;
            };
            let SavedDirection { total, unmatched_packets, unmatched_bytes, classes, .. } = direction;
            self.workers[side].with_engine(move |engine, _| {
                engine.restore_link(&total, unmatched_packets, unmatched_bytes)
            });
            for mut class in classes {
                class.removed_at_s.get_or_insert_with(unix_time);
                lock(&accounts.removed[side]).insert(class.name.clone(), class);
            }
            self.restore_counts_of_added(side, None, &self.policy_of(side))?;
        }
        Ok(())
    }

    /// Keeps the counts of the classes that a reload is about to remove. The policy lock must be held.
    pub fn keep_counts_of_removed(
        &self,
        side: usize,
        old: &PolicyInfo,
        new: &PolicyInfo,
    ) -> Result<(), Diagnostic> {
        let Some(accounts) = &self.accounts else { return Ok(()) };
        let gone = old.layout.classes_not_in(&new.layout);
        if gone.is_empty() {
            return Ok(());
        }
        let snapshot = self.snapshot_while_locked(side)?;
        let removed_at_s = Some(unix_time());
        for class in gone {
            let totals = snapshot.totals(class);
            if totals != Totals::default() {
                let name = old.policy.classes[class].name.clone();
                lock(&accounts.removed[side]).insert(name.clone(), SavedClass { name, removed_at_s, totals });
            }
        }
        Ok(())
    }

    /// Gives the classes that `new` has added the counts that were kept under their names. With no `old`, all are new.
    pub fn restore_counts_of_added(
        &self,
        side: usize,
        old: Option<&PolicyInfo>,
        new: &PolicyInfo,
    ) -> Result<(), Diagnostic> {
        let Some(accounts) = &self.accounts else { return Ok(()) };
        let added = match old {
            Some(old) => new.layout.classes_not_in(&old.layout),
            None => (0..new.policy.classes.len()).collect(),
        };
        let mut returning: Vec<(Slot, Totals)> = Vec::new();
        for class in added {
            let kept = lock(&accounts.removed[side]).remove(&new.policy.classes[class].name);
            returning.extend(kept.map(|kept| (new.layout.slot(class), kept.totals)));
        }
        let restored = self.workers[side].in_slices(
            returning,
            |returning, engine, began| {
                for_a_slice(began, |_| {
                    if let Some((slot, totals)) = returning.pop() {
                        engine.restore_class(slot, &totals);
                    }
                    returning.is_empty()
                });
            },
            Vec::is_empty,
        );
        restored.map(drop).ok_or_else(|| self.stopping())
    }

    /// Replaces the state file, if there is one and anything has happened since it was last replaced.
    pub fn save(&self) -> Result<(), Diagnostic> {
        let Some(accounts) = &self.accounts else { return Ok(()) };
        let mut last_saved = lock(&accounts.last_saved);
        let totals = self.workers.iter().map(|worker| worker.with_engine(|engine, _| engine.link_totals()));
        // A worker without an engine has stopped, and the last save came before that.
        let Some(totals) = totals.collect() else { return Ok(()) };
        let progress = Some((self.changes_made(), totals));
        if *last_saved == progress {
            return Ok(());
        }

        let mut directions = Vec::new();
        for side in 0..self.workers.len() {
            directions.push(self.saved_direction(side, accounts)?);
        }
        directions.extend(lock(&accounts.others).iter().cloned());
        let saved =
            Saved { format: FORMAT, device: self.device.clone(), saved_at_s: unix_time(), directions };
        let result = accounts.file.save(&saved);
        *lock(&accounts.failure) = result.clone().err();
        result?;
        *last_saved = progress;
        Ok(())
    }

    fn saved_direction(&self, side: usize, accounts: &Accounts) -> Result<SavedDirection, Diagnostic> {
        // A reload moves counts between the engine and `removed`, and must not do so between the two copies.
        let _same_policy = self.policy_lock.read().unwrap_or_else(PoisonError::into_inner);
        let snapshot = self.snapshot_while_locked(side)?;
        let mut classes = Vec::new();
        for (index, class) in snapshot.info.policy.classes.iter().enumerate() {
            let totals = snapshot.totals(index);
            if totals != Totals::default() {
                classes.push(SavedClass { name: class.name.clone(), removed_at_s: None, totals });
            }
        }
        let oldest = unix_time().saturating_sub(RETENTION.as_secs());
        let mut removed = lock(&accounts.removed[side]);
        removed.retain(|_, class| class.removed_at_s >= Some(oldest));
        classes.extend(removed.values().cloned());

        Ok(SavedDirection {
            direction: self.workers[side].direction,
            changes: lock(&self.policies[side]).changes.clone(),
            total: snapshot.link.totals(&snapshot.histograms),
            unmatched_packets: snapshot.unmatched_packets,
            unmatched_bytes: snapshot.unmatched_bytes,
            classes,
        })
    }
}
