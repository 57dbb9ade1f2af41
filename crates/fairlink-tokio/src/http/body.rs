//! A permit that a handler and a response's body hold together.

use std::fmt;
use std::pin::Pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Poll, ready};

use http_body::{Body, Frame, SizeHint};
use pin_project_lite::pin_project;

use crate::{Cost, Error, Permit};

/// A request's permit, which an [`HttpPermitLayer`](crate::HttpPermitLayer) puts in its extensions.
///
/// The seat is held until the response's body has ended and all clones of this have been dropped. So a task that goes
/// on after its client has gone can still settle.
#[derive(Clone, Debug)]
pub struct Settlement(Arc<Mutex<Permit>>);

impl Settlement {
    pub(super) fn new(permit: Permit) -> Self {
        Self(Arc::new(Mutex::new(permit)))
    }

    /// Charges what the request has turned out to cost in all, as [`Permit::correct`] does. It may be called again.
    ///
    /// # Errors
    /// [`Error::NoSuchResource`], which a plain number never gives.
    pub fn settle(&self, actual: impl Into<Cost>) -> Result<(), Error> {
        let actual = actual.into();
        self.0.lock().unwrap_or_else(PoisonError::into_inner).correct(actual)
    }
}

pin_project! {
    /// A response's body that holds its request's permit until it ends, fails or is dropped.
    #[derive(Default)]
    pub struct PermitBody<B> {
        #[pin]
        inner: B,
        permit: Option<Settlement>,
    }
}

impl<B> PermitBody<B> {
    pub(super) fn new(inner: B, permit: Option<Settlement>) -> Self {
        Self { inner, permit }
    }
}

impl<B: Body> Body for PermitBody<B> {
    type Data = B::Data;
    type Error = B::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<B::Data>, B::Error>>> {
        let mut this = self.project();
        let frame = ready!(this.inner.as_mut().poll_frame(context));
        if !matches!(frame, Some(Ok(_))) || this.inner.is_end_stream() {
            *this.permit = None;
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.inner.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.inner.size_hint()
    }
}

impl<B: fmt::Debug> fmt::Debug for PermitBody<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PermitBody").field("inner", &self.inner).field("permit", &self.permit).finish()
    }
}
