//! Pacing a reader or a writer of `std::io`.

use std::fmt;
use std::hash::Hash;
use std::io::{self, Read, Write};

use crate::Limiter;
use crate::meter::Meter;

impl<K: Hash + Eq + Clone + Send + 'static> Limiter<K> {
    /// Charges the tenant for each byte that is read or written through [`Read`] or [`Write`]. Their calls wait as
    /// [`acquire_blocking`](Self::acquire_blocking) does, so they need no runtime.
    ///
    /// ```
    /// use std::io::{Read, copy, repeat, sink};
    /// use fairlink_tokio::{Limiter, Rate};
    ///
    /// let limiter = Limiter::builder(Rate::per_second(1_000_000)?).usual_cost(1500).build();
    /// copy(&mut limiter.pace_blocking("backup", repeat(0).take(50_000)), &mut sink())?;
    /// assert_eq!(limiter.stats(&"backup").unwrap().cost, 50_000);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn pace_blocking<T>(&self, key: K, inner: T) -> PacedBlocking<T, K> {
        PacedBlocking { inner, meter: Meter::new(self, key), unpaid: 0 }
    }
}

/// A blocking reader or writer that keeps to a tenant's rate, in the chunks of a [`Paced`](crate::Paced).
///
/// Its errors are the inner one's, or an [`Error`](crate::Error) in an [`io::Error`].
pub struct PacedBlocking<T, K> {
    inner: T,
    meter: Meter<K>,
    /// Bytes that were read and passed on, although the limiter then failed. The next read pays for them first.
    unpaid: usize,
}

impl<T, K> PacedBlocking<T, K> {
    /// The inner reader or writer.
    pub fn get_ref(&self) -> &T {
        &self.inner
    }

    /// The inner reader or writer. What is moved through it is not charged.
    pub fn get_mut(&mut self) -> &mut T {
        &mut self.inner
    }

    /// The inner reader or writer.
    pub fn into_inner(self) -> T {
        self.inner
    }
}

impl<T, K: Hash + Eq + Clone + Send + 'static> PacedBlocking<T, K> {
    fn pay_for_reads(&mut self) -> io::Result<()> {
        self.meter.buy(self.unpaid).map_err(io::Error::other)?;
        self.meter.bought -= std::mem::take(&mut self.unpaid);
        Ok(())
    }
}

impl<T: Read, K: Hash + Eq + Clone + Send + 'static> Read for PacedBlocking<T, K> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        self.pay_for_reads()?;
        let chunk = self.meter.chunk(out.len()).map_err(io::Error::other)?;
        // Only a read tells how much there is to pay for. An error now would lose the bytes, so the next read gives it.
        let count = self.inner.read(&mut out[..chunk])?;
        self.unpaid = count;
        _ = self.pay_for_reads();
        Ok(count)
    }
}

impl<T: Write, K: Hash + Eq + Clone + Send + 'static> Write for PacedBlocking<T, K> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let chunk = self.meter.chunk(bytes.len()).map_err(io::Error::other)?;
        self.meter.buy(chunk).map_err(io::Error::other)?;
        let written = self.inner.write(&bytes[..chunk])?;
        self.meter.bought = self.meter.bought.saturating_sub(written);
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}

impl<T: fmt::Debug, K> fmt::Debug for PacedBlocking<T, K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PacedBlocking").field("inner", &self.inner).finish_non_exhaustive()
    }
}
