//! The layer that holds a permit for each request.

use std::fmt;
use std::future::poll_fn;
use std::hash::Hash;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use http::{HeaderMap, Request, Response};
use tokio::time::Instant;
use tower_layer::Layer;
use tower_service::Service;

use super::refusal::{grpc_type, refusal, whole};
use super::{PermitBody, Settlement};
use crate::{Cost, Error, Limiter, Permit, Quota};

/// Reserves a [`Permit`] for each request, and holds it until the response's body ends. It answers refusals as an
/// [`HttpLimitLayer`](crate::HttpLimitLayer) does.
///
/// The handler finds a [`Settlement`] in the request's extensions. If it does not settle, the estimate stands.
///
/// ```
/// use axum::{Extension, Router, extract::Request, routing::get};
/// use fairlink_tokio::{HttpPermitLayer, Limiter, Rate, Settlement};
///
/// let limiter = Limiter::builder(Rate::per_minute(1_000_000)?).burst(100_000).max_in_flight(50).build();
/// let estimate = |request: &Request| {
///     let tenant = request.headers().get("x-tenant").cloned();
///     (request.uri().path() != "/health").then_some((tenant, 4000))
/// };
/// let complete = async |Extension(settlement): Extension<Settlement>| {
///     settlement.settle(400).expect("a plain cost names no resource");
///     "hello"
/// };
/// let app: Router = Router::new()
///     .route("/complete", get(complete))
///     .route("/health", get("ok"))
///     .layer(HttpPermitLayer::new(limiter, estimate).rate_limit_headers(true));
/// # Ok::<(), fairlink_tokio::OutOfRange>(())
/// ```
#[must_use]
pub struct HttpPermitLayer<K, F> {
    limiter: Limiter<K>,
    classify: F,
    max_wait: Option<Duration>,
    rate_limit_headers: bool,
}

impl<K, F> HttpPermitLayer<K, F> {
    /// `classify` gives a request's tenant and its estimated cost, a number or a [`Cost`]; or `None` to exempt it. Take
    /// the tenant from something that a client cannot make up.
    pub fn new(limiter: Limiter<K>, classify: F) -> Self {
        Self { limiter, classify, max_wait: None, rate_limit_headers: false }
    }

    /// Refuses a request that has waited so long, and at once one that [would have to](crate::Request::deadline). By
    /// default only a full queue refuses.
    pub fn max_wait(self, time: impl Into<Option<Duration>>) -> Self {
        Self { max_wait: time.into(), ..self }
    }

    /// Whether responses give the tenant's [`Quota`] of the main resource, in `RateLimit-Limit`, `RateLimit-Remaining`
    /// and `RateLimit-Reset`. By default they do not.
    pub fn rate_limit_headers(self, are_sent: bool) -> Self {
        Self { rate_limit_headers: are_sent, ..self }
    }
}

impl<S, K, F: Clone> Layer<S> for HttpPermitLayer<K, F> {
    type Service = HttpPermit<S, K, F>;

    fn layer(&self, inner: S) -> Self::Service {
        HttpPermit { inner, layer: self.clone() }
    }
}

/// The service of an [`HttpPermitLayer`]. It is always ready, as a [`Limit`](crate::Limit) is.
pub struct HttpPermit<S, K, F> {
    inner: S,
    layer: HttpPermitLayer<K, F>,
}

impl<S, K, F, C, In, Out> Service<Request<In>> for HttpPermit<S, K, F>
where
    S: Service<Request<In>, Response = Response<Out>, Future: Send> + Clone + Send + 'static,
    K: Hash + Eq + Clone + Send + Sync + 'static,
    F: Fn(&Request<In>) -> Option<(K, C)>,
    C: Into<Cost>,
    In: Send + 'static,
    Out: Default + 'static,
{
    type Response = Response<PermitBody<Out>>;
    type Error = S::Error;
    type Future = Pin<Box<dyn Future<Output = Result<Self::Response, S::Error>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, mut request: Request<In>) -> Self::Future {
        let inner = self.inner.clone();
        let Some((key, cost)) = (self.layer.classify)(&request) else {
            return Box::pin(respond(inner, request, None));
        };
        let cost = cost.into();
        let limiter = self.layer.limiter.clone();
        let deadline = self.layer.max_wait.and_then(|time| Instant::now().checked_add(time));
        let rate_limit_headers = self.layer.rate_limit_headers;
        Box::pin(async move {
            let mut response = match reserve(&limiter, &key, cost, deadline).await {
                Ok(permit) => {
                    let settlement = Settlement::new(permit);
                    request.extensions_mut().insert(settlement.clone());
                    respond(inner, request, Some(settlement)).await?
                }
                Err(error) => refusal(error, grpc_type(&request)),
            };
            if rate_limit_headers && let Ok(quota) = limiter.quota(&key) {
                add_quota(response.headers_mut(), quota);
            }
            Ok(response)
        })
    }
}

async fn reserve<K>(
    limiter: &Limiter<K>,
    key: &K,
    cost: Cost,
    deadline: Option<Instant>,
) -> Result<Permit, Error>
where
    K: Hash + Eq + Clone + Send + 'static,
{
    let request = limiter.request(key, cost);
    match deadline {
        Some(deadline) => request.deadline(deadline).reserve().await,
        None => request.reserve().await,
    }
}

async fn respond<S, In, Out>(
    mut service: S,
    request: Request<In>,
    permit: Option<Settlement>,
) -> Result<Response<PermitBody<Out>>, S::Error>
where
    S: Service<Request<In>, Response = Response<Out>>,
{
    poll_fn(|context| service.poll_ready(context)).await?;
    let response = service.call(request).await?;
    Ok(response.map(|body| PermitBody::new(body, permit)))
}

fn add_quota(headers: &mut HeaderMap, quota: Quota) {
    headers.insert("ratelimit-limit", quota.limit.into());
    headers.insert("ratelimit-remaining", quota.remaining.into());
    headers.insert("ratelimit-reset", whole(quota.reset, Duration::from_secs(1)));
}

impl<K, F: Clone> Clone for HttpPermitLayer<K, F> {
    fn clone(&self) -> Self {
        Self { limiter: self.limiter.clone(), classify: self.classify.clone(), ..*self }
    }
}

impl<S: Clone, K, F: Clone> Clone for HttpPermit<S, K, F> {
    fn clone(&self) -> Self {
        self.layer.layer(self.inner.clone())
    }
}

impl<K, F> fmt::Debug for HttpPermitLayer<K, F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("HttpPermitLayer").field("max_wait", &self.max_wait).finish_non_exhaustive()
    }
}

impl<S: fmt::Debug, K, F> fmt::Debug for HttpPermit<S, K, F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("HttpPermit").field("inner", &self.inner).field("layer", &self.layer).finish()
    }
}
