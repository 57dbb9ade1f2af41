//! A program that uses every public item of `fairlink-tokio` as released at 084ab47. It only has to compile.
//!
//! If it does not, users' programs have broken too: fix the library, and leave this file as it is.
//! `scripts/record-api.py` writes it after a release.

#![allow(dead_code, deprecated, unreachable_patterns, unused_imports, unused_variables, clippy::all)]

use fairlink_tokio::Builder;
use fairlink_tokio::Error;
use fairlink_tokio::HttpLimit;
use fairlink_tokio::HttpLimitFuture;
use fairlink_tokio::HttpLimitLayer;
use fairlink_tokio::Limit;
use fairlink_tokio::LimitFuture;
use fairlink_tokio::LimitLayer;
use fairlink_tokio::Limiter;
use fairlink_tokio::OutOfRange;
use fairlink_tokio::Paced;
use fairlink_tokio::PacedStream;
use fairlink_tokio::Plan;
use fairlink_tokio::Priority;
use fairlink_tokio::Rate;
use fairlink_tokio::Stats;
use fairlink_tokio::Weight;
use futures_core::Stream;
use futures_core::TryStream;
use http::Request;
use http::Response;
use std::borrow::Borrow;
use std::convert::AsRef;
use std::fmt::Debug;
use std::fmt::Display;
use std::hash::Hash;
use std::panic::RefUnwindSafe;
use std::panic::UnwindSafe;
use std::time::Duration;
use tokio::io::AsyncRead;
use tokio::io::AsyncWrite;
use tokio::time::Instant;
use tower_layer::Layer;
use tower_service::Service;

fn builder_usual_cost<K>(this: Builder<K>, cost: u32) -> Builder<K>
where
    K: Hash + Eq + Send + 'static,
{
    Builder::<K>::usual_cost(this, cost)
}
fn builder_credit<K>(this: Builder<K>, time: Duration) -> Builder<K>
where
    K: Hash + Eq + Send + 'static,
{
    Builder::<K>::credit(this, time)
}
fn builder_max_tenants<K>(this: Builder<K>, count: usize) -> Builder<K>
where
    K: Hash + Eq + Send + 'static,
{
    Builder::<K>::max_tenants(this, count)
}
fn builder_keep_idle<K>(this: Builder<K>, time: Duration) -> Builder<K>
where
    K: Hash + Eq + Send + 'static,
{
    Builder::<K>::keep_idle(this, time)
}
fn builder_build<K>(this: Builder<K>) -> Limiter<K>
where
    K: Hash + Eq + Send + 'static,
{
    Builder::<K>::build(this)
}
fn builder_is_send<K>(this: Builder<K>) -> impl Send + Sync + Unpin + UnwindSafe + RefUnwindSafe {
    this
}
fn builder_is_clone<K>(this: Builder<K>) -> impl Clone
where
    K: Clone,
{
    this
}
fn builder_is_debug<K>(this: Builder<K>) -> impl Debug
where
    K: Debug,
{
    this
}
fn error_variants(this: Error) -> Error {
    match this {
        Error::Busy { retry_after, .. } => {
            let retry_after: Duration = retry_after;
            this
        }
        Error::QueueFull { retry_after, .. } => {
            let retry_after: Duration = retry_after;
            this
        }
        Error::TimedOut { retry_after, .. } => {
            let retry_after: Duration = retry_after;
            this
        }
        Error::NoSuchGroup(field_0) => {
            let field_0: String = field_0;
            Error::NoSuchGroup(field_0)
        }
        Error::Cycle => Error::Cycle,
        Error::TooDeep => Error::TooDeep,
        Error::TooMany => Error::TooMany,
        Error::NoRuntime => Error::NoRuntime,
        other => other,
    }
}
fn error_retry_after(this: &Error) -> Option<Duration> {
    Error::retry_after(this)
}
fn error_is_send(
    this: Error,
) -> impl Send
+ Sync
+ Unpin
+ UnwindSafe
+ RefUnwindSafe
+ Clone
+ Debug
+ PartialEq
+ Eq
+ Display
+ std::error::Error {
    this
}
fn http_limit_is_send<S, K, F>(this: HttpLimit<S, K, F>) -> impl Send
where
    S: Send,
    F: Send,
    K: Send,
{
    this
}
fn http_limit_is_sync<S, K, F>(this: HttpLimit<S, K, F>) -> impl Sync
where
    S: Sync,
    F: Sync,
    K: Send,
{
    this
}
fn http_limit_is_unpin<S, K, F>(this: HttpLimit<S, K, F>) -> impl Unpin
where
    S: Unpin,
    F: Unpin,
{
    this
}
fn http_limit_is_unwind_safe<S, K, F>(this: HttpLimit<S, K, F>) -> impl UnwindSafe
where
    S: UnwindSafe,
    F: UnwindSafe,
{
    this
}
fn http_limit_is_ref_unwind_safe<S, K, F>(this: HttpLimit<S, K, F>) -> impl RefUnwindSafe
where
    S: RefUnwindSafe,
    F: RefUnwindSafe,
{
    this
}
fn http_limit_is_service<S, K, F, In, Out>(
    this: HttpLimit<S, K, F>,
) -> impl Service<Request<In>, Response = S::Response, Error = S::Error, Future = HttpLimitFuture<S, Request<In>, K>>
where
    Out: Default,
    S: Service<Request<In>, Response = Response<Out>> + Clone,
    K: Hash + Eq + Clone + Send + 'static,
    F: Fn(&Request<In>) -> (K, u64),
{
    this
}
fn http_limit_is_clone<S, K, F>(this: HttpLimit<S, K, F>) -> impl Clone
where
    S: Clone,
    F: Clone,
{
    this
}
fn http_limit_is_debug<S, K, F>(this: HttpLimit<S, K, F>) -> impl Debug
where
    S: Debug,
{
    this
}
fn http_limit_future_is_send<S, R, K>(this: HttpLimitFuture<S, R, K>) -> impl Send
where
    S: Service<R>,
    S::Future: Send,
    S: Send,
    R: Send,
    K: Send,
{
    this
}
fn http_limit_future_is_sync<S, R, K>(this: HttpLimitFuture<S, R, K>) -> impl Sync
where
    S: Service<R>,
    S::Future: Sync,
    S: Sync,
    R: Sync,
    K: Send,
{
    this
}
fn http_limit_future_is_future<S, R, K, Out>(
    this: HttpLimitFuture<S, R, K>,
) -> impl Future<Output = Result<S::Response, S::Error>>
where
    S: Service<R, Response = Response<Out>>,
    K: Send + 'static,
    Out: Default,
{
    this
}
fn http_limit_future_is_debug<S, R, K>(this: HttpLimitFuture<S, R, K>) -> impl Debug
where
    S: Service<R>,
{
    this
}
fn http_limit_layer_new<K, F>(limiter: Limiter<K>, classify: F) -> HttpLimitLayer<K, F> {
    HttpLimitLayer::<K, F>::new(limiter, classify)
}
fn http_limit_layer_max_wait<K, F>(
    this: HttpLimitLayer<K, F>,
    time: impl Into<Option<Duration>>,
) -> HttpLimitLayer<K, F> {
    HttpLimitLayer::<K, F>::max_wait(this, time)
}
fn http_limit_layer_is_send<K, F>(this: HttpLimitLayer<K, F>) -> impl Send
where
    F: Send,
    K: Send,
{
    this
}
fn http_limit_layer_is_sync<K, F>(this: HttpLimitLayer<K, F>) -> impl Sync
where
    F: Sync,
    K: Send,
{
    this
}
fn http_limit_layer_is_unpin<K, F>(this: HttpLimitLayer<K, F>) -> impl Unpin
where
    F: Unpin,
{
    this
}
fn http_limit_layer_is_unwind_safe<K, F>(this: HttpLimitLayer<K, F>) -> impl UnwindSafe
where
    F: UnwindSafe,
{
    this
}
fn http_limit_layer_is_ref_unwind_safe<K, F>(this: HttpLimitLayer<K, F>) -> impl RefUnwindSafe
where
    F: RefUnwindSafe,
{
    this
}
fn http_limit_layer_is_layer<S, K, F>(
    this: HttpLimitLayer<K, F>,
) -> impl Layer<S, Service = HttpLimit<S, K, F>>
where
    F: Clone,
{
    this
}
fn http_limit_layer_is_clone<K, F>(this: HttpLimitLayer<K, F>) -> impl Clone
where
    F: Clone,
{
    this
}
fn http_limit_layer_is_debug<K, F>(this: HttpLimitLayer<K, F>) -> impl Debug {
    this
}
fn limit_is_send<S, K, F>(this: Limit<S, K, F>) -> impl Send
where
    S: Send,
    F: Send,
    K: Send,
{
    this
}
fn limit_is_sync<S, K, F>(this: Limit<S, K, F>) -> impl Sync
where
    S: Sync,
    F: Sync,
    K: Send,
{
    this
}
fn limit_is_unpin<S, K, F>(this: Limit<S, K, F>) -> impl Unpin
where
    S: Unpin,
    F: Unpin,
{
    this
}
fn limit_is_unwind_safe<S, K, F>(this: Limit<S, K, F>) -> impl UnwindSafe
where
    S: UnwindSafe,
    F: UnwindSafe,
{
    this
}
fn limit_is_ref_unwind_safe<S, K, F>(this: Limit<S, K, F>) -> impl RefUnwindSafe
where
    S: RefUnwindSafe,
    F: RefUnwindSafe,
{
    this
}
fn limit_is_service<S, K, F, R>(
    this: Limit<S, K, F>,
) -> impl Service<
    R,
    Response = S::Response,
    Error = Box<dyn std::error::Error + Sync + Send>,
    Future = LimitFuture<S, R, K>,
>
where
    S: Service<R, Error: Into<Box<dyn std::error::Error + Send + Sync>>> + Clone,
    K: Hash + Eq + Clone + Send + 'static,
    F: Fn(&R) -> (K, u64),
{
    this
}
fn limit_is_clone<S, K, F>(this: Limit<S, K, F>) -> impl Clone
where
    S: Clone,
    F: Clone,
{
    this
}
fn limit_is_debug<S, K, F>(this: Limit<S, K, F>) -> impl Debug
where
    S: Debug,
{
    this
}
fn limit_future_is_send<S, R, K>(this: LimitFuture<S, R, K>) -> impl Send
where
    S: Service<R>,
    S::Future: Send,
    S: Send,
    R: Send,
    K: Send,
{
    this
}
fn limit_future_is_sync<S, R, K>(this: LimitFuture<S, R, K>) -> impl Sync
where
    S: Service<R>,
    S::Future: Sync,
    S: Sync,
    R: Sync,
    K: Send,
{
    this
}
fn limit_future_is_future<S, R, K>(
    this: LimitFuture<S, R, K>,
) -> impl Future<Output = Result<S::Response, Box<dyn std::error::Error + Sync + Send>>>
where
    S: Service<R, Error: Into<Box<dyn std::error::Error + Send + Sync>>>,
    K: Send + 'static,
{
    this
}
fn limit_future_is_debug<S, R, K>(this: LimitFuture<S, R, K>) -> impl Debug
where
    S: Service<R>,
{
    this
}
fn limit_layer_new<K, F>(limiter: Limiter<K>, classify: F) -> LimitLayer<K, F> {
    LimitLayer::<K, F>::new(limiter, classify)
}
fn limit_layer_max_wait<K, F>(this: LimitLayer<K, F>, time: impl Into<Option<Duration>>) -> LimitLayer<K, F> {
    LimitLayer::<K, F>::max_wait(this, time)
}
fn limit_layer_is_send<K, F>(this: LimitLayer<K, F>) -> impl Send
where
    F: Send,
    K: Send,
{
    this
}
fn limit_layer_is_sync<K, F>(this: LimitLayer<K, F>) -> impl Sync
where
    F: Sync,
    K: Send,
{
    this
}
fn limit_layer_is_unpin<K, F>(this: LimitLayer<K, F>) -> impl Unpin
where
    F: Unpin,
{
    this
}
fn limit_layer_is_unwind_safe<K, F>(this: LimitLayer<K, F>) -> impl UnwindSafe
where
    F: UnwindSafe,
{
    this
}
fn limit_layer_is_ref_unwind_safe<K, F>(this: LimitLayer<K, F>) -> impl RefUnwindSafe
where
    F: RefUnwindSafe,
{
    this
}
fn limit_layer_is_layer<S, K, F>(this: LimitLayer<K, F>) -> impl Layer<S, Service = Limit<S, K, F>>
where
    F: Clone,
{
    this
}
fn limit_layer_is_clone<K, F>(this: LimitLayer<K, F>) -> impl Clone
where
    F: Clone,
{
    this
}
fn limit_layer_is_debug<K, F>(this: LimitLayer<K, F>) -> impl Debug {
    this
}
fn limiter_pace_reads<K, T>(this: &Limiter<K>, key: K, reader: T) -> Paced<T, K>
where
    K: Hash + Eq + Clone + Send + 'static,
    T: AsyncRead,
{
    Limiter::<K>::pace_reads::<T>(this, key, reader)
}
fn limiter_pace_writes<K, T>(this: &Limiter<K>, key: K, writer: T) -> Paced<T, K>
where
    K: Hash + Eq + Clone + Send + 'static,
    T: AsyncWrite,
{
    Limiter::<K>::pace_writes::<T>(this, key, writer)
}
fn limiter_new<K>(total: Rate) -> Limiter<K>
where
    K: Hash + Eq + Send + 'static,
{
    Limiter::<K>::new(total)
}
fn limiter_builder<K>(total: Rate) -> Builder<K>
where
    K: Hash + Eq + Send + 'static,
{
    Limiter::<K>::builder(total)
}
fn limiter_acquire<K, Q>(this: &Limiter<K>, key: &Q, cost: u64) -> impl Future<Output = Result<(), Error>>
where
    K: Hash + Eq + Send + 'static,
    K: Borrow<Q>,
    Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
{
    Limiter::<K>::acquire::<Q>(this, key, cost)
}
fn limiter_acquire_is_send<K, Q>(this: &Limiter<K>, key: &Q, cost: u64) -> impl Send
where
    K: Hash + Eq + Send + 'static,
    K: Borrow<Q>,
    Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    K: Send + Sync,
    Q: Send + Sync,
{
    Limiter::<K>::acquire::<Q>(this, key, cost)
}
fn limiter_acquire_until<K, Q>(
    this: &Limiter<K>,
    key: &Q,
    cost: u64,
    deadline: Instant,
) -> impl Future<Output = Result<(), Error>>
where
    K: Hash + Eq + Send + 'static,
    K: Borrow<Q>,
    Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
{
    Limiter::<K>::acquire_until::<Q>(this, key, cost, deadline)
}
fn limiter_acquire_until_is_send<K, Q>(this: &Limiter<K>, key: &Q, cost: u64, deadline: Instant) -> impl Send
where
    K: Hash + Eq + Send + 'static,
    K: Borrow<Q>,
    Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    K: Send + Sync,
    Q: Send + Sync,
{
    Limiter::<K>::acquire_until::<Q>(this, key, cost, deadline)
}
fn limiter_try_acquire<K, Q>(this: &Limiter<K>, key: &Q, cost: u64) -> Result<(), Error>
where
    K: Hash + Eq + Send + 'static,
    K: Borrow<Q>,
    Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
{
    Limiter::<K>::try_acquire::<Q>(this, key, cost)
}
fn limiter_correct<K, Q>(this: &Limiter<K>, key: &Q, charged: u64, actual: u64) -> Result<(), Error>
where
    K: Hash + Eq + Send + 'static,
    K: Borrow<Q>,
    Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
{
    Limiter::<K>::correct::<Q>(this, key, charged, actual)
}
fn limiter_set_total<K>(this: &Limiter<K>, total: Rate)
where
    K: Hash + Eq + Send + 'static,
{
    Limiter::<K>::set_total(this, total)
}
fn limiter_set_default_plan<K>(this: &Limiter<K>, plan: Plan) -> Result<(), Error>
where
    K: Hash + Eq + Send + 'static,
{
    Limiter::<K>::set_default_plan(this, plan)
}
fn limiter_set_rule<K>(
    this: &Limiter<K>,
    rule: impl Fn(&K) -> Option<Plan> + Send + 'static,
) -> Result<(), Error>
where
    K: Hash + Eq + Send + 'static,
{
    Limiter::<K>::set_rule(this, rule)
}
fn limiter_set_plan<K, Q>(this: &Limiter<K>, key: &Q, plan: impl Into<Option<Plan>>) -> Result<(), Error>
where
    K: Hash + Eq + Send + 'static,
    K: Borrow<Q>,
    Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
{
    Limiter::<K>::set_plan::<Q>(this, key, plan)
}
fn limiter_set_group<K>(this: &Limiter<K>, name: &str, plan: Plan) -> Result<(), Error>
where
    K: Hash + Eq + Send + 'static,
{
    Limiter::<K>::set_group(this, name, plan)
}
fn limiter_stats<K, Q>(this: &Limiter<K>, key: &Q) -> Option<Stats>
where
    K: Hash + Eq + Send + 'static,
    K: Borrow<Q>,
    Q: Hash + Eq + ?Sized,
{
    Limiter::<K>::stats::<Q>(this, key)
}
fn limiter_all_stats<K>(this: &Limiter<K>) -> Vec<(Option<K>, Stats)>
where
    K: Hash + Eq + Send + 'static,
    K: Clone,
{
    Limiter::<K>::all_stats(this)
}
fn limiter_pace_stream<K, S>(this: &Limiter<K>, key: K, stream: S) -> PacedStream<S, K>
where
    K: Hash + Eq + Clone + Send + 'static,
    S: TryStream<Ok: AsRef<[u8]>>,
{
    Limiter::<K>::pace_stream::<S>(this, key, stream)
}
fn limiter_is_send<K>(this: Limiter<K>) -> impl Send + Sync
where
    K: Send,
{
    this
}
fn limiter_is_unpin<K>(this: Limiter<K>) -> impl Unpin + UnwindSafe + RefUnwindSafe + Clone + Debug {
    this
}
fn paced_get_ref<T, K>(this: &Paced<T, K>) -> &T
where
    K: Hash + Eq + Clone + Send + 'static,
{
    Paced::<T, K>::get_ref(this)
}
fn paced_get_mut<T, K>(this: &mut Paced<T, K>) -> &mut T
where
    K: Hash + Eq + Clone + Send + 'static,
{
    Paced::<T, K>::get_mut(this)
}
fn paced_into_parts<T, K>(this: Paced<T, K>) -> (T, Vec<u8>)
where
    K: Hash + Eq + Clone + Send + 'static,
{
    Paced::<T, K>::into_parts(this)
}
fn paced_is_send<T, K>(this: Paced<T, K>) -> impl Send
where
    K: Hash + Eq + Clone + Send + 'static,
    T: Send,
{
    this
}
fn paced_is_sync<T, K>(this: Paced<T, K>) -> impl Sync
where
    K: Hash + Eq + Clone + Send + 'static,
    T: Sync,
    K: Sync,
{
    this
}
fn paced_is_unwind_safe<T, K>(this: Paced<T, K>) -> impl UnwindSafe
where
    K: Hash + Eq + Clone + Send + 'static,
    T: UnwindSafe,
    K: UnwindSafe,
{
    this
}
fn paced_is_ref_unwind_safe<T, K>(this: Paced<T, K>) -> impl RefUnwindSafe
where
    K: Hash + Eq + Clone + Send + 'static,
    T: RefUnwindSafe,
    K: RefUnwindSafe,
{
    this
}
fn paced_is_async_read<T, K>(this: Paced<T, K>) -> impl AsyncRead
where
    T: AsyncRead,
    K: Hash + Eq + Clone + Send + 'static,
{
    this
}
fn paced_is_async_write<T, K>(this: Paced<T, K>) -> impl AsyncWrite
where
    T: AsyncWrite,
    K: Hash + Eq + Clone + Send + 'static,
{
    this
}
fn paced_is_debug<T, K>(this: Paced<T, K>) -> impl Debug
where
    T: Debug,
    K: Hash + Eq + Clone + Send + 'static,
{
    this
}
fn paced_stream_is_send<S, K>(this: PacedStream<S, K>) -> impl Send
where
    S: TryStream,
    S: Send,
    K: Send,
    S::Ok: Send,
{
    this
}
fn paced_stream_is_sync<S, K>(this: PacedStream<S, K>) -> impl Sync
where
    S: TryStream,
    S: Sync,
    K: Sync + Send,
    S::Ok: Sync,
{
    this
}
fn paced_stream_is_unwind_safe<S, K>(this: PacedStream<S, K>) -> impl UnwindSafe
where
    S: TryStream,
    S: UnwindSafe,
    K: UnwindSafe,
    S::Ok: UnwindSafe,
{
    this
}
fn paced_stream_is_ref_unwind_safe<S, K>(this: PacedStream<S, K>) -> impl RefUnwindSafe
where
    S: TryStream,
    S: RefUnwindSafe,
    K: RefUnwindSafe,
    S::Ok: RefUnwindSafe,
{
    this
}
fn paced_stream_is_stream<S, K>(
    this: PacedStream<S, K>,
) -> impl Stream<Item = Result<S::Ok, Box<dyn std::error::Error + Sync + Send>>>
where
    S: TryStream<Ok: AsRef<[u8]>, Error: Into<Box<dyn std::error::Error + Send + Sync>>>,
    K: Hash + Eq + Clone + Send + 'static,
{
    this
}
fn paced_stream_is_debug<S, K>(this: PacedStream<S, K>) -> impl Debug
where
    S: TryStream + Debug,
{
    this
}
fn plan_new() -> Plan {
    Plan::new()
}
fn plan_weight(this: Plan, weight: Weight) -> Plan {
    Plan::weight(this, weight)
}
fn plan_floor(this: Plan, floor: impl Into<Option<Rate>>) -> Plan {
    Plan::floor(this, floor)
}
fn plan_cap(this: Plan, cap: impl Into<Option<Rate>>) -> Plan {
    Plan::cap(this, cap)
}
fn plan_burst(this: Plan, cost: impl Into<Option<u64>>) -> Plan {
    Plan::burst(this, cost)
}
fn plan_priority(this: Plan, priority: Priority) -> Plan {
    Plan::priority(this, priority)
}
fn plan_group(this: Plan, name: &str) -> Plan {
    Plan::group(this, name)
}
fn plan_max_waiting(this: Plan, requests: usize) -> Plan {
    Plan::max_waiting(this, requests)
}
fn plan_is_send(
    this: Plan,
) -> impl Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Clone + Debug + Default {
    this
}
fn stats_field_granted(this: Stats) -> u64 {
    this.granted
}
fn stats_field_cost(this: Stats) -> u64 {
    this.cost
}
fn stats_field_refused(this: Stats) -> u64 {
    this.refused
}
fn stats_field_cancelled(this: Stats) -> u64 {
    this.cancelled
}
fn stats_field_waiting(this: Stats) -> u64 {
    this.waiting
}
fn stats_field_waited(this: Stats) -> Duration {
    this.waited
}
fn stats_is_send(
    this: Stats,
) -> impl Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Clone + Copy + Debug + Default + PartialEq + Eq {
    this
}
