//! The layer that charges each request once, and holds no seat.

use std::fmt;
use std::hash::Hash;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use http::{HeaderValue, Request, Response};
use pin_project_lite::pin_project;
use tower_layer::Layer;
use tower_service::Service;

use super::refusal::{grpc_type, refusal};
use crate::{Limit, LimitFuture, LimitLayer, Limiter};

/// A [`LimitLayer`] that axum's and tonic's `layer` take as it is.
///
/// | Cause | HTTP | gRPC |
/// |---|---|---|
/// | A full queue, or [`max_wait`](Self::max_wait) | 429, with `Retry-After` | `RESOURCE_EXHAUSTED`, with `grpc-retry-pushback-ms` |
/// | The cost is [too large](crate::Error::TooLarge) | 413 | `INVALID_ARGUMENT` |
/// | The limiter is closed | 503 | `UNAVAILABLE` |
/// | A rule gave a plan that cannot be had | 500 | `INTERNAL` |
///
/// The body is empty, and the [`Error`](crate::Error) is in the response's extensions, for an outer layer to log or to word.
///
/// ```
/// use axum::{Router, extract::Request, routing::get};
/// use fairlink_tokio::{HttpLimitLayer, Limiter, Rate};
///
/// let limiter = Limiter::new(Rate::per_second(500)?);
/// let by_tenant = |request: &Request| (request.headers().get("x-tenant").cloned(), 1);
/// let app: Router = Router::new().route("/", get("hello")).layer(HttpLimitLayer::new(limiter, by_tenant));
/// # Ok::<(), fairlink_tokio::OutOfRange>(())
/// ```
#[must_use]
pub struct HttpLimitLayer<K, F>(LimitLayer<K, F>);

impl<K, F> HttpLimitLayer<K, F> {
    /// `classify` gives a request's tenant and cost. Take the tenant from something that a client cannot make up.
    pub fn new(limiter: Limiter<K>, classify: F) -> Self {
        Self(LimitLayer::new(limiter, classify))
    }

    /// Refuses a request that has waited so long. By default only a full queue refuses.
    pub fn max_wait(self, time: impl Into<Option<Duration>>) -> Self {
        Self(self.0.max_wait(time))
    }
}

impl<S, K, F: Clone> Layer<S> for HttpLimitLayer<K, F> {
    type Service = HttpLimit<S, K, F>;

    fn layer(&self, inner: S) -> Self::Service {
        HttpLimit(self.0.layer(inner))
    }
}

/// The service of an [`HttpLimitLayer`].
pub struct HttpLimit<S, K, F>(Limit<S, K, F>);

impl<S, K, F, In, Out: Default> Service<Request<In>> for HttpLimit<S, K, F>
where
    S: Service<Request<In>, Response = Response<Out>> + Clone,
    K: Hash + Eq + Clone + Send + 'static,
    F: Fn(&Request<In>) -> (K, u64),
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = HttpLimitFuture<S, Request<In>, K>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<In>) -> Self::Future {
        HttpLimitFuture { grpc_type: grpc_type(&request), inner: self.0.begin(request) }
    }
}

pin_project! {
    /// The response of an [`HttpLimit`].
    pub struct HttpLimitFuture<S: Service<R>, R, K> {
        #[pin]
        inner: LimitFuture<S, R, K>,
        grpc_type: Option<HeaderValue>,
    }
}

impl<S: Service<R, Response = Response<Out>>, R, K: Send + 'static, Out: Default> Future
    for HttpLimitFuture<S, R, K>
{
    type Output = Result<S::Response, S::Error>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        this.inner
            .poll_answer(context)
            .map(|answer| answer.unwrap_or_else(|error| Ok(refusal(error, this.grpc_type.take()))))
    }
}

impl<K, F: Clone> Clone for HttpLimitLayer<K, F> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<S: Clone, K, F: Clone> Clone for HttpLimit<S, K, F> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<K, F> fmt::Debug for HttpLimitLayer<K, F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("HttpLimitLayer").field(&self.0).finish()
    }
}

impl<S: fmt::Debug, K, F> fmt::Debug for HttpLimit<S, K, F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("HttpLimit").field(&self.0).finish()
    }
}

impl<S: Service<R>, R, K> fmt::Debug for HttpLimitFuture<S, R, K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("HttpLimitFuture").field(&self.inner).finish()
    }
}
