//! A grant that holds a seat.

use std::fmt;
use std::panic::RefUnwindSafe;
use std::sync::Arc;

use crate::shared::Shared;
use crate::state::{Amounts, Grant, Settings};
use crate::{Cost, Error};

/// A grant that holds a seat until it is settled or dropped.
///
/// It has been charged its estimate. If it is dropped, that stands; [`settle`](Self::settle) it with 0 if the work was
/// not done.
#[must_use = "dropping a permit gives its seat back at once"]
pub struct Permit {
    issuer: Arc<dyn Issuer>,
    grant: Grant,
    charged: Amounts,
    /// What it is settled at when it is dropped.
    actual: u64,
}

/// A limiter with any type of key.
trait Issuer: Send + Sync + RefUnwindSafe {
    fn settings(&self) -> &Settings;
    fn correct(&self, grant: Grant, charged: &Amounts, actual: &Amounts, frees_seat: bool);
}

impl<K: Send> Issuer for Shared<K> {
    fn settings(&self) -> &Settings {
        &self.settings
    }

    fn correct(&self, grant: Grant, charged: &Amounts, actual: &Amounts, frees_seat: bool) {
        let mut tenants = self.lock();
        if charged != actual {
            tenants.recall_leases();
        }
        if frees_seat {
            tenants.state.release(grant, charged, actual);
        } else {
            tenants.state.correct_permit(grant, charged, actual);
        }
        drop(tenants);
        self.events.corrected(charged.main, actual.main);
    }
}

impl Permit {
    pub(crate) fn new<K: Send + 'static>(shared: &Arc<Shared<K>>, grant: Grant, charged: Amounts) -> Self {
        Self { issuer: shared.clone(), grant, actual: charged.main, charged }
    }

    /// Charges what the work really cost in the main resource, and gives the seat back.
    ///
    /// What was reserved and not used goes back to the tenant's cap and to the total. An extra cost comes out of what the
    /// total has saved up, and beyond that is a debt, for which only this tenant's next requests wait.
    pub fn settle(mut self, actual: u64) {
        self.actual = actual;
    }

    /// Charges what the work has turned out to cost in all, and keeps the seat. A resource that the cost does not name
    /// stays as it was charged.
    ///
    /// # Errors
    /// [`Error::NoSuchResource`]. Then nothing is changed.
    pub fn correct(&mut self, actual: impl Into<Cost>) -> Result<(), Error> {
        let actual = actual.into().amounts(&self.charged, self.issuer.settings())?;
        self.issuer.correct(self.grant, &self.charged, &actual, false);
        self.actual = actual.main;
        self.charged = actual;
        Ok(())
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let actual = Amounts { main: self.actual, ..self.charged.clone() };
        self.issuer.correct(self.grant, &self.charged, &actual, true);
    }
}

impl fmt::Debug for Permit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Permit").field("charged", &self.charged.main).finish_non_exhaustive()
    }
}
