//! What a builder has set.

use std::time::Duration;

use super::amounts::ResourceId;
use crate::{Error, Resource};

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub name: String,
    /// The main resource, which has no name, and then the others.
    pub resources: Vec<Resource>,
    pub max_in_flight: usize,
    pub usual_cost: u32,
    pub credit: Duration,
    pub max_tenants: usize,
    pub keep_idle: Duration,
}

impl Settings {
    /// How far a tenant may run ahead of its cap, so that a timer's step costs it nothing.
    pub fn slack(&self) -> Duration {
        self.credit.min(Duration::from_millis(10))
    }

    pub fn resource_named(&self, name: &str) -> Result<ResourceId, Error> {
        let position = self.resources.iter().skip(1).position(|resource| resource.name == name);
        position.map(|position| position + 1).ok_or_else(|| Error::NoSuchResource(name.into()))
    }
}
