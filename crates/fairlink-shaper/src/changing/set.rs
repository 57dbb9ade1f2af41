//! Live changes: making them, and taking them back.

use std::net::IpAddr;
use std::sync::Arc;

use fairlink_policy::pipeline::{Edit, Update};
use fairlink_policy::{Changes, Settings, Stream, check_setting, merge_warnings};
use fairlink_text::{Diagnostic, Problem, quoted};

use super::{ChangeReport, DirectionChanges, RunningPolicy, Scope, SetRequest, Setting, UndoRequest, Way};
use crate::engine::limit_total_buffer;
use crate::shaper::{Shaper, lock};
use crate::status::Change;
use crate::sys;
use crate::worker::for_a_slice;

impl Shaper {
    /// Makes a live change in each direction that has the class and that any of the settings is for.
    pub fn set(&self, request: &SetRequest) -> Result<ChangeReport, Diagnostic> {
        let class = request.class.as_deref();
        let sides = self.settings_by_side(request).map_err(|problem| problem.at(&self.device, None))?;
        let quick = |(side, settings): &(usize, Settings)| {
            plan_quickly(&lock(&self.policies[*side]), class, settings)
        };
        let warnings = match sides.iter().map(quick).collect() {
            Some(edits) => self.commit(class, &sides, edits)?,
            None => {
                let with_settings = |(side, settings): &(usize, Settings)| {
                    let mut changes = lock(&self.policies[*side]).changes.clone();
                    changes.set(class, settings.clone());
                    (*side, changes)
                };
                self.replace_changes(sides.iter().map(with_settings).collect())?
            }
        };

        let mut report = ChangeReport { directions: Vec::new(), warnings };
        for (side, settings) in &sides {
            let made = settings.iter().map(|(key, value)| Change::new(class, key, value));
            report.directions.push(self.describe(*side, made.collect()));
        }
        Ok(report)
    }

    /// Takes live changes back, so that the file's values hold again. It is no error if there are none.
    pub fn undo(&self, request: &UndoRequest) -> Result<ChangeReport, Diagnostic> {
        let at_device = |problem: Problem| problem.at(&self.device, None);
        let sides = self.sides_of(request.way).map_err(at_device)?;
        let mut keys = Vec::new();
        for (key, way) in &request.keys {
            check_setting(request.scope == Scope::Link, key, "").map_err(at_device)?;
            keys.extend(self.sides_of(*way).map_err(at_device)?.into_iter().map(|side| (side, key.as_str())));
        }

        let mut report = ChangeReport::default();
        let mut remaining = Vec::new();
        for &side in &sides {
            let is_meant = |class: Option<&str>, key: &str| {
                request.scope.includes(class) && (keys.is_empty() || keys.contains(&(side, key)))
            };
            let mut changes = lock(&self.policies[side]).changes.clone();
            let meant = changes.iter().filter(|&(class, key, _)| is_meant(class, key));
            let undone: Vec<Change> =
                meant.map(|(class, key, value)| Change::new(class, key, value)).collect();
            if !undone.is_empty() {
                changes.remove(is_meant);
                remaining.push((side, changes));
                report.directions.push(self.describe(side, undone));
            }
        }
        if let Scope::Class(name) = &request.scope
            && remaining.is_empty()
        {
            self.sides_with(name, sides).map_err(at_device)?;
        }
        report.warnings = self.replace_changes(remaining)?;
        Ok(report)
    }

    fn describe(&self, side: usize, changes: Vec<Change>) -> DirectionChanges {
        DirectionChanges { direction: self.workers[side].direction, stream: self.stream_of(side), changes }
    }

    fn stream_of(&self, side: usize) -> Option<Stream> {
        self.policy_of(side).policy.link.stream
    }

    /// The indices of the workers that shape this direction, or with `None` of all.
    fn sides_of(&self, way: Option<Way>) -> Result<Vec<usize>, Problem> {
        let names = |side: usize| {
            [Some(Way::Direction(self.workers[side].direction)), self.stream_of(side).map(Way::Stream)]
        };
        let all = 0..self.workers.len();
        let Some(way) = way else { return Ok(all.collect()) };
        let sides: Vec<usize> = all.clone().filter(|&side| names(side).contains(&Some(way))).collect();
        if sides.is_empty() {
            let shaped: Vec<&str> = all.flat_map(names).flatten().map(Way::name).collect();
            let message = format!("the shaper has no direction `{}`", way.name());
            return Err(Problem::new(message, format!("use one of {}", shaped.join(", "))));
        }
        Ok(sides)
    }

    /// Those of the `sides` that have a class with this name, of which there must be one.
    fn sides_with(&self, name: &str, sides: Vec<usize>) -> Result<Vec<usize>, Problem> {
        let policies: Vec<_> = sides.iter().map(|&side| self.policy_of(side)).collect();
        let with_class = sides.iter().zip(&policies).filter(|(_, info)| info.policy.find(name).is_some());
        let found: Vec<usize> = with_class.map(|(&side, _)| side).collect();
        if found.is_empty() && name.parse::<IpAddr>().is_ok() {
            let help =
                format!("`fairlink status {name}` names its class, which may have other addresses too");
            return Err(Problem::new(format!("{} is an address, and not a class", quoted(name)), help));
        }
        if found.is_empty() {
            let classes = policies.iter().flat_map(|info| &info.policy.classes);
            return Err(Problem::unknown("class", name, classes.map(|class| class.name.as_str())));
        }
        Ok(found)
    }

    fn settings_by_side(&self, request: &SetRequest) -> Result<Vec<(usize, Settings)>, Problem> {
        let mut by_side = vec![Settings::new(); self.workers.len()];
        for Setting { key, value, way } in &request.settings {
            check_setting(request.class.is_none(), key, value)?;
            let mut sides = self.sides_of(*way)?;
            if let Some(name) = &request.class {
                sides = self.sides_with(name, sides)?;
            }
            for side in sides {
                if by_side[side].insert(key.clone(), value.clone()).is_some() {
                    return Err(Problem::new(format!("{} is given twice", quoted(key)), "give it once"));
                }
            }
        }
        Ok(by_side.into_iter().enumerate().filter(|(_, settings)| !settings.is_empty()).collect())
    }

    /// Applies one edit for each of the `sides`, and returns their warnings.
    fn commit(
        &self,
        class: Option<&str>,
        sides: &[(usize, Settings)],
        edits: Vec<Edit>,
    ) -> Result<Vec<Diagnostic>, Diagnostic> {
        let mut warnings = Vec::new();
        for ((side, settings), edit) in sides.iter().zip(edits) {
            warnings.push((self.stream_of(*side), edit.warnings.clone()));
            let mut running = lock(&self.policies[*side]);
            let info = running.info.clone();
            let update = running.patch.commit(&info.policy, &info.layout, edit);
            running.changes.set(class, settings.clone());
            drop(running);
            let applied = self.workers[*side].in_slices(
                update,
                |update, engine, began| {
                    for_a_slice(began, |now| {
                        engine.change_step(now, update);
                        update.is_done()
                    });
                },
                Update::is_done,
            );
            applied.ok_or_else(|| self.stopping())?;
        }
        self.note_change();
        Ok(merge_warnings(&warnings))
    }

    /// Reads the texts of some sides again with other live changes, and applies them only if all can be. Returns the
    /// warnings that are new.
    fn replace_changes(&self, sides: Vec<(usize, Changes)>) -> Result<Vec<Diagnostic>, Diagnostic> {
        let mut planned = Vec::new();
        let mut warnings = Vec::new();
        for (side, changes) in sides {
            let text = lock(&self.policies[side]).text.clone();
            let next = self.plan(side, text, changes, "").map_err(|mut error| {
                error.problem.help += "; nothing was changed";
                error
            })?;
            let known = lock(&self.policies[side]).warnings.clone();
            let new = next.warnings.iter().filter(|warning| !known.contains(warning));
            warnings.push((next.stream(), new.cloned().collect()));
            planned.push(next);
        }
        self.apply(planned)?;
        sys::threads::return_freed_memory();
        Ok(merge_warnings(&warnings))
    }

    /// Brings all that follows from changes made by a `Patch` up to date, such as the guaranteed rates. It takes time linear in
    /// the policy if there have been any, and holds up no other change meanwhile.
    pub fn refresh(&self) -> Result<(), Diagnostic> {
        let _one_at_a_time = lock(&self.refreshing);
        for (running, worker) in self.policies.iter().zip(&self.workers) {
            let stale = lock(running);
            if stale.patch.is_empty() {
                continue;
            }
            let old = stale.info.clone();
            let differences = stale.patch.differences();
            drop(stale);

            let new = Arc::new(old.including(&differences));
            let for_worker = new.clone();
            worker
                .with_engine(move |engine, now| engine.refresh(now, for_worker))
                .ok_or_else(|| self.stopping())?;
            let mut fresh = lock(running);
            fresh.info = new;
            fresh.patch.forget(&differences);
        }
        Ok(())
    }
}

/// Works a change out as a `Patch`, unless it needs the whole policy to be read again.
fn plan_quickly(running: &RunningPolicy, class: Option<&str>, settings: &Settings) -> Option<Edit> {
    let RunningPolicy { info, patch, changes, .. } = running;
    let class = match class {
        Some(name) => Some(info.policy.find(name)?),
        None => None,
    };
    let mut edit = patch.plan(&info.policy, &info.layout, changes, class, settings)?;
    if let Some(link) = &mut edit.link {
        limit_total_buffer(link);
    }
    Some(edit)
}
