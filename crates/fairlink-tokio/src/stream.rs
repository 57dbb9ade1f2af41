//! Pacing a stream of bytes.

use std::fmt;
use std::hash::Hash;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_core::{Stream, TryStream};
use pin_project_lite::pin_project;

use crate::shared::Wait;
use crate::state::Patience;
use crate::{BoxError, Limiter};

impl<K: Hash + Eq + Clone + Send + 'static> Limiter<K> {
    /// Charges the tenant for each byte of a stream, such as an HTTP body. Its chunks stay whole.
    pub fn pace_stream<S: TryStream<Ok: AsRef<[u8]>>>(&self, key: K, stream: S) -> PacedStream<S, K> {
        PacedStream { inner: stream, limiter: self.clone(), key, held: None }
    }
}

pin_project! {
    /// A stream of bytes that keeps to a tenant's rate. Its errors are the inner stream's, or an [`Error`](crate::Error).
    #[must_use = "streams do nothing unless polled"]
    pub struct PacedStream<S: TryStream, K> {
        #[pin]
        inner: S,
        limiter: Limiter<K>,
        key: K,
        // A chunk that has not been granted, and its request once that is made.
        held: Option<(S::Ok, Option<Wait<K>>)>,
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
        let (chunk, request) = match this.held {
            Some(held) => held,
            None => match ready!(this.inner.try_poll_next(context)).transpose().map_err(Into::into)? {
                Some(chunk) => this.held.insert((chunk, None)),
                None => return Poll::Ready(None),
            },
        };
        if request.is_none() {
            *request = this.limiter.ask(this.key, chunk.as_ref().len() as u64, Patience::Endless)?;
        }
        if let Some(wait) = request {
            ready!(wait.poll(context))?;
        }
        Poll::Ready(this.held.take().map(|(chunk, _)| Ok(chunk)))
    }
}

impl<S: TryStream + fmt::Debug, K> fmt::Debug for PacedStream<S, K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PacedStream").field("inner", &self.inner).finish_non_exhaustive()
    }
}
