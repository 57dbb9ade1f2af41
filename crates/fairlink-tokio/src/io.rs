//! Pacing a reader or a writer.

use std::hash::Hash;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::{fmt, io};

use pin_project_lite::pin_project;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::Limiter;
use crate::meter::Meter;

impl<K: Hash + Eq + Clone + Send + 'static> Limiter<K> {
    /// Charges the tenant for each byte that is read. Writes pass as they are.
    pub fn pace_reads<T: AsyncRead>(&self, key: K, reader: T) -> Paced<T, K> {
        Paced::new(self, key, reader, true)
    }

    /// Charges the tenant for each byte that is written. Reads pass as they are.
    pub fn pace_writes<T: AsyncWrite>(&self, key: K, writer: T) -> Paced<T, K> {
        Paced::new(self, key, writer, false)
    }
}

pin_project! {
    /// A reader or a writer that keeps to a tenant's rate. To pace both directions, wrap it twice.
    ///
    /// It moves about a millisecond's worth of the tenant's cap at a time, and at least the
    /// [usual cost](crate::Builder::usual_cost). One that is idle takes nothing from the others. Its calls are as
    /// cancel-safe as the inner one's.
    pub struct Paced<T, K>
    where
        K: Hash,
        K: Eq,
        K: Clone,
        K: Send,
        K: 'static,
    {
        #[pin]
        inner: T,
        meter: Meter<K>,
        paces_reads: bool,
        // What was read before it had been granted. `delivered` of it has been passed on.
        held: Vec<u8>,
        delivered: usize,
    }
}

impl<T, K: Hash + Eq + Clone + Send + 'static> Paced<T, K> {
    fn new(limiter: &Limiter<K>, key: K, inner: T, paces_reads: bool) -> Self {
        Self { inner, meter: Meter::new(limiter, key), paces_reads, held: Vec::new(), delivered: 0 }
    }

    /// The inner reader or writer.
    pub fn get_ref(&self) -> &T {
        &self.inner
    }

    /// The inner reader or writer. What is moved through it is not charged.
    pub fn get_mut(&mut self) -> &mut T {
        &mut self.inner
    }

    /// The inner one, and any bytes that were read from it and not yet passed on.
    pub fn into_parts(mut self) -> (T, Vec<u8>) {
        self.held.drain(..self.delivered);
        (self.inner, self.held)
    }
}

impl<T: AsyncRead, K: Hash + Eq + Clone + Send + 'static> AsyncRead for Paced<T, K> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.project();
        if !*this.paces_reads || out.remaining() == 0 {
            return this.inner.poll_read(context, out);
        }
        if this.held.is_empty() {
            // Only a read tells how much there is to pay for.
            let chunk = this.meter.chunk(out.remaining()).map_err(io::Error::other)?;
            let mut part = ReadBuf::new(out.initialize_unfilled_to(chunk));
            ready!(this.inner.poll_read(context, &mut part))?;
            let count = part.filled().len();
            let payment = this.meter.poll_buy(context, count);
            if this.meter.bought < count {
                this.held.extend_from_slice(part.filled());
            } else {
                this.meter.bought -= count;
                out.advance(count);
            }
            return payment.map_err(io::Error::other);
        }
        let left = &this.held[*this.delivered..];
        ready!(this.meter.poll_buy(context, left.len())).map_err(io::Error::other)?;
        let count = out.remaining().min(left.len());
        out.put_slice(&left[..count]);
        this.meter.bought -= count;
        *this.delivered += count;
        if *this.delivered == this.held.len() {
            this.held.clear();
            *this.delivered = 0;
        }
        Poll::Ready(Ok(()))
    }
}

impl<T: AsyncWrite, K: Hash + Eq + Clone + Send + 'static> AsyncWrite for Paced<T, K> {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let this = self.project();
        if *this.paces_reads || bytes.is_empty() {
            return this.inner.poll_write(context, bytes);
        }
        if this.meter.bought == 0 {
            let chunk = this.meter.chunk(bytes.len()).map_err(io::Error::other)?;
            ready!(this.meter.poll_buy(context, chunk)).map_err(io::Error::other)?;
        }
        let written = ready!(this.inner.poll_write(context, &bytes[..bytes.len().min(this.meter.bought)]))?;
        this.meter.bought = this.meter.bought.saturating_sub(written);
        Poll::Ready(Ok(written))
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.project().inner.poll_flush(context)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.project().inner.poll_shutdown(context)
    }
}

impl<T: fmt::Debug, K: Hash + Eq + Clone + Send + 'static> fmt::Debug for Paced<T, K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Paced").field("inner", &self.inner).finish_non_exhaustive()
    }
}
