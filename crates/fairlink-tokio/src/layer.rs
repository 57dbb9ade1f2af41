//! The tower layer.

use std::fmt;
use std::hash::Hash;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use pin_project_lite::pin_project;
use tokio::time::{Sleep, sleep};
use tower_layer::Layer;
use tower_service::Service;

use crate::state::WaitMode;
use crate::wait::Wait;
use crate::{BoxError, Error, Limiter};

/// Makes each request to a service wait for its tenant's turn. A refusal is an [`Error`], boxed.
///
/// ```
/// use fairlink_tokio::{LimitLayer, Limiter, Rate};
/// use tower::{ServiceBuilder, ServiceExt};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), tower::BoxError> {
/// let limiter = Limiter::new(Rate::per_second(10_000)?);
/// let service = ServiceBuilder::new()
///     .layer(LimitLayer::new(limiter.clone(), |(user, text): &(u32, String)| (*user, text.len() as u64)))
///     .service_fn(async |(_, text): (u32, String)| Ok::<_, std::io::Error>(text.to_uppercase()));
///
/// assert_eq!(service.oneshot((7, "hello".into())).await?, "HELLO");
/// assert_eq!(limiter.stats(&7).unwrap().cost, 5);
/// # Ok(())
/// # }
/// ```
#[must_use]
pub struct LimitLayer<K, F> {
    limiter: Limiter<K>,
    classify: F,
    max_wait: Option<Duration>,
}

impl<K, F> LimitLayer<K, F> {
    /// `classify` gives a request's tenant and cost. All services that the layer makes, and their clones, share the limiter.
    pub fn new(limiter: Limiter<K>, classify: F) -> Self {
        Self { limiter, classify, max_wait: None }
    }

    /// Refuses a request that has waited so long. By default only a full queue refuses.
    pub fn max_wait(self, time: impl Into<Option<Duration>>) -> Self {
        Self { max_wait: time.into(), ..self }
    }
}

impl<S, K, F: Clone> Layer<S> for LimitLayer<K, F> {
    type Service = Limit<S, K, F>;

    fn layer(&self, inner: S) -> Self::Service {
        Limit { inner, layer: self.clone() }
    }
}

/// The service of a [`LimitLayer`].
///
/// It is always ready, since that depends on the tenant. A clone of the inner service is made ready once the request is granted,
/// so a request that waits holds none of its capacity.
pub struct Limit<S, K, F> {
    inner: S,
    layer: LimitLayer<K, F>,
}

impl<S, K: Hash + Eq + Clone + Send + 'static, F> Limit<S, K, F> {
    pub(crate) fn begin<R>(&self, request: R) -> LimitFuture<S, R, K>
    where
        S: Service<R> + Clone,
        F: Fn(&R) -> (K, u64),
    {
        let (key, cost) = (self.layer.classify)(&request);
        let (wait, refusal) = match self.layer.limiter.ask_plain(&key, cost, WaitMode::Bounded) {
            Ok(wait) => (wait, None),
            Err(refusal) => (None, Some(refusal)),
        };
        let deadline = self.layer.max_wait.filter(|_| wait.is_some()).map(|time| Box::pin(sleep(time)));
        LimitFuture { wait, deadline, refusal, call: Some((self.inner.clone(), request)), response: None }
    }
}

impl<S, K, F, R> Service<R> for Limit<S, K, F>
where
    S: Service<R, Error: Into<BoxError>> + Clone,
    K: Hash + Eq + Clone + Send + 'static,
    F: Fn(&R) -> (K, u64),
{
    type Response = S::Response;
    type Error = BoxError;
    type Future = LimitFuture<S, R, K>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: R) -> Self::Future {
        self.begin(request)
    }
}

pin_project! {
    /// The response of a [`Limit`]. Dropping it withdraws a request that waits.
    pub struct LimitFuture<S: Service<R>, R, K> {
        wait: Option<Wait<K>>,
        deadline: Option<Pin<Box<Sleep>>>,
        refusal: Option<Error>,
        call: Option<(S, R)>,
        #[pin]
        response: Option<S::Future>,
    }
}

/// The limiter's refusal, or the inner service's answer.
type Answer<T, E> = Result<Result<T, E>, Error>;

impl<S: Service<R>, R, K: Send + 'static> LimitFuture<S, R, K> {
    pub(crate) fn poll_answer(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Answer<S::Response, S::Error>> {
        let mut this = self.project();
        if let Some(wait) = this.wait {
            let answer = match (wait.poll(context), this.deadline.as_mut()) {
                (Poll::Ready(answer), _) => answer,
                (Poll::Pending, None) => return Poll::Pending,
                (Poll::Pending, Some(deadline)) => {
                    ready!(deadline.as_mut().poll(context));
                    wait.expire()
                }
            };
            *this.refusal = answer.err();
            *this.wait = None;
            *this.deadline = None;
        }
        if let Some(refusal) = this.refusal {
            return Poll::Ready(Err(refusal.clone()));
        }
        if let Some((service, _)) = this.call
            && let Err(failure) = ready!(service.poll_ready(context))
        {
            return Poll::Ready(Ok(Err(failure)));
        }
        if let Some((mut service, request)) = this.call.take() {
            this.response.set(Some(service.call(request)));
        }
        this.response.as_pin_mut().map_or(Poll::Pending, |response| response.poll(context).map(Ok))
    }
}

impl<S: Service<R, Error: Into<BoxError>>, R, K: Send + 'static> Future for LimitFuture<S, R, K> {
    type Output = Result<S::Response, BoxError>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        self.poll_answer(context).map(|answer| answer?.map_err(Into::into))
    }
}

impl<K, F: Clone> Clone for LimitLayer<K, F> {
    fn clone(&self) -> Self {
        Self { limiter: self.limiter.clone(), classify: self.classify.clone(), max_wait: self.max_wait }
    }
}

impl<S: Clone, K, F: Clone> Clone for Limit<S, K, F> {
    fn clone(&self) -> Self {
        self.layer.layer(self.inner.clone())
    }
}

impl<K, F> fmt::Debug for LimitLayer<K, F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LimitLayer").field("max_wait", &self.max_wait).finish_non_exhaustive()
    }
}

impl<S: fmt::Debug, K, F> fmt::Debug for Limit<S, K, F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Limit").field("inner", &self.inner).field("layer", &self.layer).finish()
    }
}

impl<S: Service<R>, R, K> fmt::Debug for LimitFuture<S, R, K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LimitFuture").field("waits", &self.wait.is_some()).finish_non_exhaustive()
    }
}
