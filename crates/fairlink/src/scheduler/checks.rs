//! Whether a change to the classes may be made. Each check comes before anything is changed.

use super::Scheduler;
use super::queues::ClassState;
use crate::{Class, ClassId, ConfigError, MAX_DEPTH};

impl<T> Scheduler<T> {
    /// Checks that the discipline supports the kind of queue that a class asks for.
    pub(super) fn check_queue(&self, class: &Class) -> Result<(), ConfigError> {
        if class.flow_queues.is_some() && !self.link.discipline.supports_flow_queues() {
            return Err(ConfigError::Unsupported(self.link.discipline));
        }
        Ok(())
    }

    /// The index of a class that exists and has not been removed.
    pub(super) fn open_index(&self, class: ClassId) -> Result<u32, ConfigError> {
        match self.queues.get(class) {
            Some(slot) if slot.state != ClassState::Closed => Ok(class.index),
            _ => Err(ConfigError::NoSuchClass),
        }
    }

    /// Checks that a class can go under `parent`, and returns the parent's index.
    pub(super) fn check_parent(&self, parent: Option<ClassId>) -> Result<Option<u32>, ConfigError> {
        let Some(parent) = parent else { return Ok(None) };
        let index = self.open_index(parent)?;
        if !self.link.discipline.supports_trees() {
            Err(ConfigError::Unsupported(self.link.discipline))
        } else if self.waiting_items(parent) > 0 {
            Err(ConfigError::ParentHasItems)
        } else if self.hierarchy.depth(Some(index)) >= MAX_DEPTH {
            Err(ConfigError::TooDeep)
        } else {
            Ok(Some(index))
        }
    }

    /// Checks that a class can be moved under `parent`, or is there already, and returns the parent's index.
    pub(super) fn check_move(
        &mut self,
        class: u32,
        parent: Option<ClassId>,
    ) -> Result<Option<u32>, ConfigError> {
        let wanted = parent.map(|parent| self.open_index(parent)).transpose()?;
        if wanted == self.hierarchy.parent(class) {
            return Ok(wanted);
        }
        if self.hierarchy.path(wanted).any(|ancestor| ancestor == class) {
            return Err(ConfigError::Cycle);
        }
        self.check_parent(parent)?;
        if self.hierarchy.fits_under(class, wanted) { Ok(wanted) } else { Err(ConfigError::TooDeep) }
    }

    /// Checks that the discipline's range has room for these `settings`, in a new class or in place of those of `class`.
    pub(super) fn check_range(
        &self,
        class: Option<u32>,
        settings: impl FnOnce() -> Option<Class>,
    ) -> Result<(), ConfigError> {
        if self.link.check_range
            && self.link.widest_ratio().is_some()
            && let Some((algorithm, settings)) = self.algorithm.as_tree().zip(settings())
            && !algorithm.has_range_for(class, &settings)
        {
            return Err(ConfigError::RatioTooWide);
        }
        Ok(())
    }
}
