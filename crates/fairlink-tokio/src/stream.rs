//! Pacing a stream of bytes.

use std::fmt;
use std::hash::Hash;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_core::{Stream, TryStream};
use pin_project_lite::pin_project;

use crate::meter::Meter;
use crate::{BoxError, Limiter};

impl<K: Hash + Eq + Clone + Send + 'static> Limiter<K> {
    /// Charges the tenant for each byte of a stream, such as an HTTP body. Its chunks stay whole.
    pub fn pace_stream<S: TryStream<Ok: AsRef<[u8]>>>(&self, key: K, stream: S) -> PacedStream<S, K> {
        PacedStream { inner: stream, meter: Meter::new(self, key), held: None }
    }
}

pin_project! {
    /// A stream of bytes that keeps to a tenant's rate. Its errors are the inner stream's, or an [`Error`](crate::Error).
    #[must_use = "streams do nothing unless polled"]
    pub struct PacedStream<S: TryStream, K> {
        #[pin]
        inner: S,
        meter: Meter<K>,
        // A chunk that has not been paid for.
        held: Option<S::Ok>,
    }
}

impl<S, K> Stream for PacedStream<S, K>
where
    S: TryStream<Ok: AsRef<[u8]>, Error: Into<BoxError>>,
    K: Hash + Eq + Clone + Send + 'static,
{
    type Item = Result<S::Ok, BoxError>;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let this = self.project();
        let chunk = match this.held {
            Some(held) => held,
            None => match ready!(this.inner.try_poll_next(context)).transpose().map_err(Into::into)? {
                Some(chunk) => this.held.insert(chunk),
                None => return Poll::Ready(None),
            },
        };
        let size = chunk.as_ref().len();
        ready!(this.meter.poll_buy(context, size))?;
        this.meter.bought -= size;
        Poll::Ready(this.held.take().map(Ok))
    }
}

impl<S: TryStream + fmt::Debug, K> fmt::Debug for PacedStream<S, K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PacedStream").field("inner", &self.inner).finish_non_exhaustive()
    }
}
