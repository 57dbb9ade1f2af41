//! Buys bytes for a paced reader, writer or stream.

use std::hash::Hash;
use std::task::{Context, Poll, ready};

use tokio::task::coop::poll_proceed;

use crate::state::WaitMode;
use crate::wait::Wait;
use crate::{Error, Limiter};

/// Larger reads and writes save no time.
const LARGEST_CHUNK: u64 = 64 << 10;

/// What it has bought and not spent when it is dropped is refunded.
pub(crate) struct Meter<K> {
    limiter: Limiter<K>,
    key: K,
    pub bought: usize,
    ordered: Option<(Wait<K>, usize)>,
    /// [`Self::refund`], since `Drop` cannot ask for the bounds that it needs.
    refund: fn(&Self),
}

impl<K: Hash + Eq + Clone + Send + 'static> Meter<K> {
    pub fn new(limiter: &Limiter<K>, key: K) -> Self {
        Self { limiter: limiter.clone(), key, bought: 0, ordered: None, refund: Self::refund }
    }

    /// How much of `wanted` to move at once.
    pub fn chunk(&self, wanted: usize) -> Result<usize, Error> {
        let hash = self.limiter.shared.shards.hash(&self.key);
        let mut tenants = self.limiter.shared.lock();
        let tenant = tenants.activate(hash, &self.key)?;
        Ok(wanted.min(tenants.state.chunk(tenant).min(LARGEST_CHUNK) as usize))
    }

    /// Ready once it has bought at least so much.
    pub fn poll_buy(&mut self, context: &mut Context<'_>, bytes: usize) -> Poll<Result<(), Error>> {
        while self.bought < bytes {
            let Some((wait, ordered)) = &mut self.ordered else {
                ready!(poll_proceed(context)).made_progress();
                self.order(bytes - self.bought)?;
                continue;
            };
            let answer = ready!(wait.poll(context)).map(|_| *ordered);
            self.ordered = None;
            self.bought += answer?;
        }
        Poll::Ready(Ok(()))
    }

    /// Blocks until it has bought at least so much.
    pub fn buy(&mut self, bytes: usize) -> Result<(), Error> {
        while self.bought < bytes {
            self.order(bytes - self.bought)?;
            if let Some((wait, ordered)) = self.ordered.take() {
                wait.block_until(None)?;
                self.bought += ordered;
            }
        }
        Ok(())
    }

    /// Asks for so many bytes, or for as many as one request may cost.
    fn order(&mut self, bytes: usize) -> Result<(), Error> {
        match self.limiter.ask_plain(&self.key, bytes as u64, WaitMode::Unbounded) {
            Ok(Some(wait)) => self.ordered = Some((wait, bytes)),
            Ok(None) => self.bought += bytes,
            Err(Error::TooLarge { limit: limit @ 1.., .. }) => return self.order(limit as usize),
            Err(error) => return Err(error),
        }
        Ok(())
    }

    fn refund(&self) {
        // It fails only for a tenant that has been forgotten, and so owes nothing.
        _ = self.limiter.correct(&self.key, self.bought as u64, 0);
    }
}

impl<K> Drop for Meter<K> {
    fn drop(&mut self) {
        if self.bought > 0 {
            (self.refund)(self);
        }
    }
}
