//! A program that uses every public item of `fairlink` as released at 084ab47. It only has to compile.
//!
//! If it does not, users' programs have broken too: fix the library, and leave this file as it is.
//! `scripts/record-api.py` writes it after a release.

#![allow(dead_code, deprecated, unreachable_patterns, unused_imports, unused_variables, clippy::all)]

use fairlink::Bounds;
use fairlink::Buffer;
use fairlink::Class;
use fairlink::ClassId;
use fairlink::ConfigError;
use fairlink::Dequeue;
use fairlink::Discipline;
use fairlink::DropReason;
use fairlink::Dropped;
use fairlink::Flow;
use fairlink::FqCodel;
use fairlink::LeafQueue;
use fairlink::Link;
use fairlink::MAX_CLASSES;
use fairlink::MAX_DEPTH;
use fairlink::MAX_LEVELS;
use fairlink::OnDemand;
use fairlink::OutOfRange;
use fairlink::Popped;
use fairlink::Priority;
use fairlink::Rate;
use fairlink::Scheduler;
use fairlink::Sent;
use fairlink::Time;
use fairlink::Weight;
use fairlink::allocation::Algorithm;
use fairlink::allocation::Claim;
use fairlink::allocation::Incremental;
use fairlink::allocation::Level;
use fairlink::allocation::Limit;
use fairlink::allocation::Share;
use fairlink::allocation::Tree;
use fairlink::fluid::Finished;
use fairlink::fluid::GpsM;
use fairlink::policing::Policer;
use fairlink::policing::Regulator;
use fairlink::stamps::BurstFit;
use fairlink::stamps::Encoder;
use fairlink::stamps::Envelope;
use fairlink::stamps::Hop;
use fairlink::stamps::Label;
use fairlink::stamps::Reservation;
use fairlink::stamps::Stamped;
use fairlink::stamps::delay_bound;
use fairlink::stamps::least_beta;
use fairlink::stamps::scheduler;
use std::borrow::Borrow;
use std::error::Error;
use std::fmt::Debug;
use std::fmt::Display;
use std::hash::BuildHasher;
use std::hash::Hash;
use std::ops::Add;
use std::panic::RefUnwindSafe;
use std::panic::UnwindSafe;
use std::time::Duration;

fn bounds_new(link: &Link, tree: &Tree) -> Result<Bounds, ConfigError> {
    Bounds::new(link, tree)
}
fn bounds_for_classes(link: &Link, classes: &[Class]) -> Result<Bounds, ConfigError> {
    Bounds::for_classes(link, classes)
}
fn bounds_with_sizes(this: Bounds, largest: impl Fn(usize) -> u32) -> Bounds {
    Bounds::with_sizes(this, largest)
}
fn bounds_guaranteed_rate(this: &Bounds, class: usize) -> Option<Rate> {
    Bounds::guaranteed_rate(this, class)
}
fn bounds_reserved_rate(this: &Bounds, class: usize) -> Option<Rate> {
    Bounds::reserved_rate(this, class)
}
fn bounds_quantum(this: &Bounds, class: usize) -> Option<f64> {
    Bounds::quantum(this, class)
}
fn bounds_levels(this: &Bounds) -> Option<u32> {
    Bounds::levels(this)
}
fn bounds_lateness(this: &Bounds, class: usize) -> Option<Duration> {
    Bounds::lateness(this, class)
}
fn bounds_delay(this: &Bounds, class: usize, arrival_burst: u64) -> Option<Duration> {
    Bounds::delay(this, class, arrival_burst)
}
fn bounds_latency(this: &Bounds, class: usize) -> Option<Duration> {
    Bounds::latency(this, class)
}
fn bounds_backlog_latency(this: &Bounds, class: usize) -> Option<Duration> {
    Bounds::backlog_latency(this, class)
}
fn bounds_fairness(this: &Bounds, class: usize, other: usize) -> Option<Duration> {
    Bounds::fairness(this, class, other)
}
fn bounds_fair_index(this: &Bounds, class: usize) -> Option<Duration> {
    Bounds::fair_index(this, class)
}
fn bounds_burst(this: &Bounds, class: usize, busy_leaves: usize) -> Option<u64> {
    Bounds::burst(this, class, busy_leaves)
}
fn bounds_is_send(this: Bounds) -> impl Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Clone + Debug {
    this
}
fn buffer_variants(this: Buffer) -> Buffer {
    match this {
        Buffer::Unlimited => Buffer::Unlimited,
        Buffer::Size(field_0) => {
            let field_0: u64 = field_0;
            Buffer::Size(field_0)
        }
        Buffer::Items(field_0) => {
            let field_0: u64 = field_0;
            Buffer::Items(field_0)
        }
        Buffer::Time(field_0) => {
            let field_0: Duration = field_0;
            Buffer::Time(field_0)
        }
        other => other,
    }
}
fn buffer_is_send(
    this: Buffer,
) -> impl Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Clone + Copy + Debug + PartialEq + Eq {
    this
}
fn class_new() -> Class {
    Class::new()
}
fn class_parent(this: Class, parent: impl Into<Option<ClassId>>) -> Class {
    Class::parent(this, parent)
}
fn class_weight(this: Class, weight: Weight) -> Class {
    Class::weight(this, weight)
}
fn class_cap(this: Class, cap: impl Into<Option<Rate>>) -> Class {
    Class::cap(this, cap)
}
fn class_burst(this: Class, size: impl Into<Option<u64>>) -> Class {
    Class::burst(this, size)
}
fn class_floor(this: Class, floor: impl Into<Option<Rate>>) -> Class {
    Class::floor(this, floor)
}
fn class_priority(this: Class, priority: Priority) -> Class {
    Class::priority(this, priority)
}
fn class_flow_queues(this: Class, settings: impl Into<Option<FqCodel>>) -> Class {
    Class::flow_queues(this, settings)
}
fn class_buffer(this: Class, buffer: Buffer) -> Class {
    Class::buffer(this, buffer)
}
fn class_max_size(this: Class, size: impl Into<Option<u32>>) -> Class {
    Class::max_size(this, size)
}
fn class_quantum(this: Class, quantum: impl Into<Option<u32>>) -> Class {
    Class::quantum(this, quantum)
}
fn class_is_send(
    this: Class,
) -> impl Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Clone + Debug + Default {
    this
}
fn class_id_index(this: ClassId) -> usize {
    ClassId::index(this)
}
fn class_id_is_send(
    this: ClassId,
) -> impl Send
+ Sync
+ Unpin
+ UnwindSafe
+ RefUnwindSafe
+ Clone
+ Copy
+ Debug
+ PartialEq
+ Eq
+ PartialOrd
+ Ord
+ Hash {
    this
}
fn config_error_variants(this: ConfigError) -> ConfigError {
    match this {
        ConfigError::NoSuchClass => ConfigError::NoSuchClass,
        ConfigError::TooManyClasses => ConfigError::TooManyClasses,
        ConfigError::TooDeep => ConfigError::TooDeep,
        ConfigError::Cycle => ConfigError::Cycle,
        ConfigError::ParentHasItems => ConfigError::ParentHasItems,
        ConfigError::HasChildren => ConfigError::HasChildren,
        ConfigError::Unsupported(field_0) => {
            let field_0: Discipline = field_0;
            ConfigError::Unsupported(field_0)
        }
        other => other,
    }
}
fn config_error_is_send(
    this: ConfigError,
) -> impl Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Clone + Copy + Debug + PartialEq + Eq + Display + Error
{
    this
}
fn dequeue_variants<T>(this: Dequeue<T>) -> Dequeue<T> {
    match this {
        Dequeue::Send(field_0) => {
            let field_0: Sent<T> = field_0;
            Dequeue::Send(field_0)
        }
        Dequeue::Wait(field_0) => {
            let field_0: Time = field_0;
            Dequeue::Wait(field_0)
        }
        Dequeue::Empty => Dequeue::Empty,
    }
}
fn dequeue_is_send<T>(this: Dequeue<T>) -> impl Send
where
    T: Send,
{
    this
}
fn dequeue_is_sync<T>(this: Dequeue<T>) -> impl Sync
where
    T: Sync,
{
    this
}
fn dequeue_is_unpin<T>(this: Dequeue<T>) -> impl Unpin
where
    T: Unpin,
{
    this
}
fn dequeue_is_unwind_safe<T>(this: Dequeue<T>) -> impl UnwindSafe
where
    T: UnwindSafe,
{
    this
}
fn dequeue_is_ref_unwind_safe<T>(this: Dequeue<T>) -> impl RefUnwindSafe
where
    T: RefUnwindSafe,
{
    this
}
fn dequeue_is_debug<T>(this: Dequeue<T>) -> impl Debug
where
    T: Debug,
{
    this
}
fn discipline_variants(this: Discipline) -> Discipline {
    match this {
        Discipline::Wf2qMPlus => Discipline::Wf2qMPlus,
        Discipline::Wf2qM => Discipline::Wf2qM,
        Discipline::Wf2q => Discipline::Wf2q,
        Discipline::Fifo => Discipline::Fifo,
        Discipline::Wfq => Discipline::Wfq,
        Discipline::Scfq => Discipline::Scfq,
        Discipline::Drr => Discipline::Drr,
        Discipline::Pdrr => Discipline::Pdrr,
        other => other,
    }
}
const _: &[Discipline] = Discipline::ALL;
fn discipline_name(this: Discipline) -> &'static str {
    Discipline::name(this)
}
fn discipline_honours_weights(this: Discipline) -> bool {
    Discipline::honours_weights(this)
}
fn discipline_honours_caps(this: Discipline) -> bool {
    Discipline::honours_caps(this)
}
fn discipline_honours_floors(this: Discipline) -> bool {
    Discipline::honours_floors(this)
}
fn discipline_supports_flow_queues(this: Discipline) -> bool {
    Discipline::supports_flow_queues(this)
}
fn discipline_has_quanta(this: Discipline) -> bool {
    Discipline::has_quanta(this)
}
fn discipline_supports_trees(this: Discipline) -> bool {
    Discipline::supports_trees(this)
}
fn discipline_is_send(
    this: Discipline,
) -> impl Send
+ Sync
+ Unpin
+ UnwindSafe
+ RefUnwindSafe
+ Clone
+ Copy
+ Debug
+ Default
+ PartialEq
+ Eq
+ Hash
+ Display {
    this
}
fn drop_reason_variants(this: DropReason) -> DropReason {
    match this {
        DropReason::ClassFull => DropReason::ClassFull,
        DropReason::TotalFull => DropReason::TotalFull,
        DropReason::NoSuchClass => DropReason::NoSuchClass,
        DropReason::NotALeaf => DropReason::NotALeaf,
        DropReason::Late => DropReason::Late,
        DropReason::Cancelled => DropReason::Cancelled,
        other => other,
    }
}
fn drop_reason_is_send(
    this: DropReason,
) -> impl Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Clone + Copy + Debug + PartialEq + Eq + Hash {
    this
}
fn dropped_field_item<T>(this: Dropped<T>) -> T {
    this.item
}
fn dropped_field_class<T>(this: Dropped<T>) -> ClassId {
    this.class
}
fn dropped_field_size<T>(this: Dropped<T>) -> u32 {
    this.size
}
fn dropped_field_reason<T>(this: Dropped<T>) -> DropReason {
    this.reason
}
fn dropped_is_send<T>(this: Dropped<T>) -> impl Send
where
    T: Send,
{
    this
}
fn dropped_is_sync<T>(this: Dropped<T>) -> impl Sync
where
    T: Sync,
{
    this
}
fn dropped_is_unpin<T>(this: Dropped<T>) -> impl Unpin
where
    T: Unpin,
{
    this
}
fn dropped_is_unwind_safe<T>(this: Dropped<T>) -> impl UnwindSafe
where
    T: UnwindSafe,
{
    this
}
fn dropped_is_ref_unwind_safe<T>(this: Dropped<T>) -> impl RefUnwindSafe
where
    T: RefUnwindSafe,
{
    this
}
fn dropped_is_debug<T>(this: Dropped<T>) -> impl Debug
where
    T: Debug,
{
    this
}
const fn flow_new(hash: u32) -> Flow {
    Flow::new(hash)
}
const fn flow_markable(this: Flow, markable: bool) -> Flow {
    Flow::markable(this, markable)
}
fn flow_is_send(
    this: Flow,
) -> impl Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Clone + Copy + Debug + PartialEq + Eq {
    this
}
const fn fq_codel_new() -> FqCodel {
    FqCodel::new()
}
fn fq_codel_target(this: FqCodel, target: Duration) -> FqCodel {
    FqCodel::target(this, target)
}
fn fq_codel_interval(this: FqCodel, interval: Duration) -> FqCodel {
    FqCodel::interval(this, interval)
}
fn fq_codel_flows(this: FqCodel, flows: u32) -> FqCodel {
    FqCodel::flows(this, flows)
}
fn fq_codel_quantum(this: FqCodel, quantum: impl Into<Option<u32>>) -> FqCodel {
    FqCodel::quantum(this, quantum)
}
fn fq_codel_marking(this: FqCodel, marking: bool) -> FqCodel {
    FqCodel::marking(this, marking)
}
fn fq_codel_is_send(
    this: FqCodel,
) -> impl Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Clone + Copy + Debug + PartialEq + Eq + Default {
    this
}
struct BoxedLeafQueue<T>(Box<dyn LeafQueue<T>>);
impl<T> LeafQueue<T> for BoxedLeafQueue<T> {
    fn push(&mut self, now: Time, item: T, size: u32) {
        self.0.push(now, item, size)
    }
    fn head_size(&self) -> Option<u32> {
        self.0.head_size()
    }
    fn pop(&mut self, now: Time) -> Option<Popped<T>> {
        self.0.pop(now)
    }
    fn evict(&mut self) -> Option<(T, u32)> {
        self.0.evict()
    }
}
fn link_new(rate: Rate) -> Link {
    Link::new(rate)
}
fn link_discipline(this: Link, discipline: Discipline) -> Link {
    Link::discipline(this, discipline)
}
fn link_max_size(this: Link, size: u32) -> Link {
    Link::max_size(this, size)
}
fn link_total_buffer(this: Link, buffer: Buffer) -> Link {
    Link::total_buffer(this, buffer)
}
fn link_catch_up(this: Link, limit: Duration) -> Link {
    Link::catch_up(this, limit)
}
fn link_slack(this: Link, slack: Duration) -> Link {
    Link::slack(this, slack)
}
fn link_levels(this: Link, levels: impl Into<Option<u32>>) -> Link {
    Link::levels(this, levels)
}
fn link_is_send(this: Link) -> impl Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Clone + Debug {
    this
}
const _: usize = MAX_CLASSES;
const _: usize = MAX_DEPTH;
const _: u32 = MAX_LEVELS;
fn on_demand_new<K, S>(template: Class, limit: usize, hasher: S) -> OnDemand<K, S>
where
    K: Hash + Eq,
    S: BuildHasher,
{
    OnDemand::<K, S>::new(template, limit, hasher)
}
fn on_demand_class_for<K, S, T, Q>(
    this: &mut OnDemand<K, S>,
    scheduler: &mut Scheduler<T>,
    now: Time,
    key: &Q,
) -> Result<ClassId, ConfigError>
where
    K: Hash + Eq,
    S: BuildHasher,
    K: Borrow<Q>,
    Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
{
    OnDemand::<K, S>::class_for::<T, Q>(this, scheduler, now, key)
}
fn on_demand_get<K, S, Q>(this: &OnDemand<K, S>, key: &Q) -> Option<ClassId>
where
    K: Hash + Eq,
    S: BuildHasher,
    K: Borrow<Q>,
    Q: Hash + Eq + ?Sized,
{
    OnDemand::<K, S>::get::<Q>(this, key)
}
fn on_demand_overflow<K, S>(this: &OnDemand<K, S>) -> Option<ClassId>
where
    K: Hash + Eq,
    S: BuildHasher,
{
    OnDemand::<K, S>::overflow(this)
}
fn on_demand_iter<K, S>(this: &OnDemand<K, S>) -> impl ExactSizeIterator<Item = (&K, ClassId)>
where
    K: Hash + Eq,
    S: BuildHasher,
{
    OnDemand::<K, S>::iter(this)
}
fn on_demand_forget_idle<K, S, T>(this: &mut OnDemand<K, S>, scheduler: &mut Scheduler<T>, now: Time)
where
    K: Hash + Eq,
    S: BuildHasher,
{
    OnDemand::<K, S>::forget_idle::<T>(this, scheduler, now)
}
fn on_demand_update<K, S, T>(
    this: &mut OnDemand<K, S>,
    scheduler: &mut Scheduler<T>,
    now: Time,
    template: Class,
    limit: usize,
) -> Result<(), ConfigError>
where
    K: Hash + Eq,
    S: BuildHasher,
{
    OnDemand::<K, S>::update::<T>(this, scheduler, now, template, limit)
}
fn on_demand_remove_all<K, S, T>(this: &mut OnDemand<K, S>, scheduler: &mut Scheduler<T>)
where
    K: Hash + Eq,
    S: BuildHasher,
{
    OnDemand::<K, S>::remove_all::<T>(this, scheduler)
}
fn on_demand_is_send<K, S>(this: OnDemand<K, S>) -> impl Send
where
    S: Send,
    K: Send,
{
    this
}
fn on_demand_is_sync<K, S>(this: OnDemand<K, S>) -> impl Sync
where
    S: Sync,
    K: Sync,
{
    this
}
fn on_demand_is_unpin<K, S>(this: OnDemand<K, S>) -> impl Unpin
where
    S: Unpin,
    K: Unpin,
{
    this
}
fn on_demand_is_unwind_safe<K, S>(this: OnDemand<K, S>) -> impl UnwindSafe
where
    S: UnwindSafe,
    K: UnwindSafe,
{
    this
}
fn on_demand_is_ref_unwind_safe<K, S>(this: OnDemand<K, S>) -> impl RefUnwindSafe
where
    S: RefUnwindSafe,
    K: RefUnwindSafe,
{
    this
}
fn on_demand_is_debug<K, S>(this: OnDemand<K, S>) -> impl Debug {
    this
}
fn out_of_range_is_send(
    this: OutOfRange,
) -> impl Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Clone + Copy + Debug + PartialEq + Eq + Display + Error
{
    this
}
fn popped_send<T>(item: T, size: u32) -> Popped<T> {
    Popped::<T>::send(item, size)
}
fn popped_drop<T>(item: T, size: u32, reason: DropReason) -> Popped<T> {
    Popped::<T>::drop(item, size, reason)
}
fn popped_is_send<T>(this: Popped<T>) -> impl Send
where
    T: Send,
{
    this
}
fn popped_is_sync<T>(this: Popped<T>) -> impl Sync
where
    T: Sync,
{
    this
}
fn popped_is_unpin<T>(this: Popped<T>) -> impl Unpin
where
    T: Unpin,
{
    this
}
fn popped_is_unwind_safe<T>(this: Popped<T>) -> impl UnwindSafe
where
    T: UnwindSafe,
{
    this
}
fn popped_is_ref_unwind_safe<T>(this: Popped<T>) -> impl RefUnwindSafe
where
    T: RefUnwindSafe,
{
    this
}
fn popped_is_debug<T>(this: Popped<T>) -> impl Debug
where
    T: Debug,
{
    this
}
const _: Priority = Priority::NORMAL;
const fn priority_new(number: u8) -> Result<Priority, OutOfRange> {
    Priority::new(number)
}
const fn priority_get(this: Priority) -> u8 {
    Priority::get(this)
}
fn priority_is_send(
    this: Priority,
) -> impl Send
+ Sync
+ Unpin
+ UnwindSafe
+ RefUnwindSafe
+ Clone
+ Copy
+ Debug
+ PartialEq
+ Eq
+ PartialOrd
+ Ord
+ Hash
+ Default {
    this
}
fn rate_new(amount: u64, period: Duration) -> Result<Rate, OutOfRange> {
    Rate::new(amount, period)
}
fn rate_per_second(amount: u64) -> Result<Rate, OutOfRange> {
    Rate::per_second(amount)
}
fn rate_bits_per_second(bits: u64) -> Result<Rate, OutOfRange> {
    Rate::bits_per_second(bits)
}
fn rate_as_per_second(this: Rate) -> f64 {
    Rate::as_per_second(this)
}
fn rate_as_bits_per_second(this: Rate) -> f64 {
    Rate::as_bits_per_second(this)
}
fn rate_time_for(this: Rate, size: u64) -> Duration {
    Rate::time_for(this, size)
}
fn rate_is_send(
    this: Rate,
) -> impl Send
+ Sync
+ Unpin
+ UnwindSafe
+ RefUnwindSafe
+ Clone
+ Copy
+ PartialEq
+ Eq
+ PartialOrd
+ Ord
+ Hash
+ Debug {
    this
}
fn scheduler_send_now<T>(this: &mut Scheduler<T>, now: Time, class: ClassId, size: u32) -> bool {
    Scheduler::<T>::send_now(this, now, class, size)
}
fn scheduler_busy_until<T>(this: &Scheduler<T>) -> Time {
    Scheduler::<T>::busy_until(this)
}
fn scheduler_held_until<T>(this: &Scheduler<T>, class: ClassId) -> Option<Time> {
    Scheduler::<T>::held_until(this, class)
}
fn scheduler_is_at_rest<T>(this: &Scheduler<T>, now: Time, class: ClassId) -> Option<bool> {
    Scheduler::<T>::is_at_rest(this, now, class)
}
fn scheduler_add_class<T>(this: &mut Scheduler<T>, class: Class) -> Result<ClassId, ConfigError> {
    Scheduler::<T>::add_class(this, class)
}
fn scheduler_remove_class<T>(this: &mut Scheduler<T>, class: ClassId) -> Result<(), ConfigError> {
    Scheduler::<T>::remove_class(this, class)
}
fn scheduler_set_weight<T>(
    this: &mut Scheduler<T>,
    now: Time,
    class: ClassId,
    weight: Weight,
) -> Result<(), ConfigError> {
    Scheduler::<T>::set_weight(this, now, class, weight)
}
fn scheduler_set_cap<T>(
    this: &mut Scheduler<T>,
    now: Time,
    class: ClassId,
    cap: impl Into<Option<Rate>>,
) -> Result<(), ConfigError> {
    Scheduler::<T>::set_cap(this, now, class, cap)
}
fn scheduler_set_floor<T>(
    this: &mut Scheduler<T>,
    now: Time,
    class: ClassId,
    floor: impl Into<Option<Rate>>,
) -> Result<(), ConfigError> {
    Scheduler::<T>::set_floor(this, now, class, floor)
}
fn scheduler_set_priority<T>(
    this: &mut Scheduler<T>,
    now: Time,
    class: ClassId,
    priority: Priority,
) -> Result<(), ConfigError> {
    Scheduler::<T>::set_priority(this, now, class, priority)
}
fn scheduler_update_class<T>(
    this: &mut Scheduler<T>,
    now: Time,
    class: ClassId,
    settings: &Class,
) -> Result<(), ConfigError> {
    Scheduler::<T>::update_class(this, now, class, settings)
}
fn scheduler_set_parent<T>(
    this: &mut Scheduler<T>,
    now: Time,
    class: ClassId,
    parent: impl Into<Option<ClassId>>,
) -> Result<(), ConfigError> {
    Scheduler::<T>::set_parent(this, now, class, parent)
}
fn scheduler_set_buffer<T>(
    this: &mut Scheduler<T>,
    class: ClassId,
    buffer: Buffer,
) -> Result<(), ConfigError> {
    Scheduler::<T>::set_buffer(this, class, buffer)
}
fn scheduler_set_queue<T>(
    this: &mut Scheduler<T>,
    now: Time,
    class: ClassId,
    queue: impl LeafQueue<T> + Send + 'static,
    on_drop: impl FnMut(Dropped<T>),
) -> Result<(), ConfigError> {
    Scheduler::<T>::set_queue(this, now, class, queue, on_drop)
}
fn scheduler_purge<T>(this: &mut Scheduler<T>, now: Time, class: ClassId, on_drop: impl FnMut(Dropped<T>)) {
    Scheduler::<T>::purge(this, now, class, on_drop)
}
fn scheduler_correct<T>(
    this: &mut Scheduler<T>,
    now: Time,
    class: ClassId,
    charged: u32,
    actual: u32,
) -> Result<(), ConfigError> {
    Scheduler::<T>::correct(this, now, class, charged, actual)
}
fn scheduler_bypass<T>(this: &mut Scheduler<T>, now: Time, size: u32) {
    Scheduler::<T>::bypass(this, now, size)
}
fn scheduler_set_rate<T>(this: &mut Scheduler<T>, now: Time, rate: Rate) {
    Scheduler::<T>::set_rate(this, now, rate)
}
fn scheduler_set_max_size<T>(this: &mut Scheduler<T>, now: Time, size: u32) {
    Scheduler::<T>::set_max_size(this, now, size)
}
fn scheduler_set_total_buffer<T>(this: &mut Scheduler<T>, buffer: Buffer) {
    Scheduler::<T>::set_total_buffer(this, buffer)
}
fn scheduler_new<T>(link: Link) -> Scheduler<T> {
    Scheduler::<T>::new(link)
}
fn scheduler_enqueue<T>(
    this: &mut Scheduler<T>,
    now: Time,
    class: ClassId,
    size: u32,
    item: T,
    on_drop: impl FnMut(Dropped<T>),
) {
    Scheduler::<T>::enqueue(this, now, class, size, item, on_drop)
}
fn scheduler_enqueue_flow<T>(
    this: &mut Scheduler<T>,
    now: Time,
    class: ClassId,
    flow: Flow,
    size: u32,
    item: T,
    on_drop: impl FnMut(Dropped<T>),
) {
    Scheduler::<T>::enqueue_flow(this, now, class, flow, size, item, on_drop)
}
fn scheduler_prefetch<T>(this: &Scheduler<T>, classes: impl Iterator<Item = ClassId> + Clone) {
    Scheduler::<T>::prefetch(this, classes)
}
fn scheduler_dequeue<T>(this: &mut Scheduler<T>, now: Time, on_drop: impl FnMut(Dropped<T>)) -> Dequeue<T> {
    Scheduler::<T>::dequeue(this, now, on_drop)
}
fn scheduler_len<T>(this: &Scheduler<T>) -> usize {
    Scheduler::<T>::len(this)
}
fn scheduler_is_empty<T>(this: &Scheduler<T>) -> bool {
    Scheduler::<T>::is_empty(this)
}
fn scheduler_waiting_items<T>(this: &Scheduler<T>, class: ClassId) -> usize {
    Scheduler::<T>::waiting_items(this, class)
}
fn scheduler_waiting_size<T>(this: &Scheduler<T>, class: ClassId) -> u64 {
    Scheduler::<T>::waiting_size(this, class)
}
fn scheduler_is_send<T>(this: Scheduler<T>) -> impl Send
where
    T: Send,
{
    this
}
fn scheduler_is_unpin<T>(this: Scheduler<T>) -> impl Unpin
where
    T: Unpin,
{
    this
}
fn scheduler_is_debug<T>(this: Scheduler<T>) -> impl Debug {
    this
}
fn sent_field_item<T>(this: Sent<T>) -> T {
    this.item
}
fn sent_field_class<T>(this: Sent<T>) -> ClassId {
    this.class
}
fn sent_field_size<T>(this: Sent<T>) -> u32 {
    this.size
}
fn sent_field_start<T>(this: Sent<T>) -> Time {
    this.start
}
fn sent_field_end<T>(this: Sent<T>) -> Time {
    this.end
}
fn sent_field_marked<T>(this: Sent<T>) -> bool {
    this.marked
}
fn sent_is_send<T>(this: Sent<T>) -> impl Send
where
    T: Send,
{
    this
}
fn sent_is_sync<T>(this: Sent<T>) -> impl Sync
where
    T: Sync,
{
    this
}
fn sent_is_unpin<T>(this: Sent<T>) -> impl Unpin
where
    T: Unpin,
{
    this
}
fn sent_is_unwind_safe<T>(this: Sent<T>) -> impl UnwindSafe
where
    T: UnwindSafe,
{
    this
}
fn sent_is_ref_unwind_safe<T>(this: Sent<T>) -> impl RefUnwindSafe
where
    T: RefUnwindSafe,
{
    this
}
fn sent_is_debug<T>(this: Sent<T>) -> impl Debug
where
    T: Debug,
{
    this
}
const _: Time = Time::ZERO;
const _: Time = Time::MAX;
const fn time_from_nanos(nanos: u64) -> Time {
    Time::from_nanos(nanos)
}
const fn time_as_nanos(this: Time) -> u64 {
    Time::as_nanos(this)
}
const fn time_since(this: Time, earlier: Time) -> Duration {
    Time::since(this, earlier)
}
fn time_is_send(
    this: Time,
) -> impl Send
+ Sync
+ Unpin
+ UnwindSafe
+ RefUnwindSafe
+ Clone
+ Copy
+ Debug
+ Default
+ PartialEq
+ Eq
+ PartialOrd
+ Ord
+ Hash
+ Add<Duration, Output = Time> {
    this
}
const _: Weight = Weight::ONE;
fn weight_new(weight: f64) -> Result<Weight, OutOfRange> {
    Weight::new(weight)
}
fn weight_get(this: Weight) -> f64 {
    Weight::get(this)
}
fn weight_is_send(
    this: Weight,
) -> impl Send
+ Sync
+ Unpin
+ UnwindSafe
+ RefUnwindSafe
+ Clone
+ Copy
+ PartialEq
+ Eq
+ PartialOrd
+ Ord
+ Hash
+ Default
+ Debug {
    this
}
fn algorithm_variants(this: Algorithm) -> Algorithm {
    match this {
        Algorithm::Intuitive => Algorithm::Intuitive,
        Algorithm::MergeSort => Algorithm::MergeSort,
        Algorithm::Partition => Algorithm::Partition,
        other => other,
    }
}
fn algorithm_is_send(
    this: Algorithm,
) -> impl Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Clone + Copy + Debug + PartialEq + Eq + Hash {
    this
}
fn claim_new(weight: Weight, cap: impl Into<Option<Rate>>) -> Claim {
    Claim::new(weight, cap)
}
fn claim_weight(this: Claim) -> Weight {
    Claim::weight(this)
}
fn claim_cap(this: Claim) -> Option<Rate> {
    Claim::cap(this)
}
fn claim_is_send(
    this: Claim,
) -> impl Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Clone + Copy + Debug + PartialEq + Eq + Hash {
    this
}
fn incremental_new() -> Incremental {
    Incremental::new()
}
fn incremental_join(this: &mut Incremental, claim: Claim) {
    Incremental::join(this, claim)
}
fn incremental_leave(this: &mut Incremental, claim: Claim) -> bool {
    Incremental::leave(this, claim)
}
fn incremental_level(this: &Incremental, capacity: Rate) -> Level {
    Incremental::level(this, capacity)
}
fn incremental_is_send(
    this: Incremental,
) -> impl Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Default {
    this
}
fn level_find(capacity: Rate, claims: &[Claim]) -> Level {
    Level::find(capacity, claims)
}
fn level_find_by(algorithm: Algorithm, capacity: Rate, claims: &[Claim]) -> Level {
    Level::find_by(algorithm, capacity, claims)
}
fn level_rate(this: &Level, claim: Claim) -> Rate {
    Level::rate(this, claim)
}
fn level_saturates(this: &Level, claim: Claim) -> bool {
    Level::saturates(this, claim)
}
fn level_is_send(
    this: Level,
) -> impl Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Clone + Copy + Debug {
    this
}
fn limit_variants(this: Limit) -> Limit {
    match this {
        Limit::Link => Limit::Link,
        Limit::Cap(field_0) => {
            let field_0: usize = field_0;
            Limit::Cap(field_0)
        }
        Limit::Descendants => Limit::Descendants,
        Limit::Outranked(field_0) => {
            let field_0: usize = field_0;
            Limit::Outranked(field_0)
        }
        other => other,
    }
}
fn limit_is_send(
    this: Limit,
) -> impl Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Clone + Copy + Debug + PartialEq + Eq {
    this
}
fn share_field_rate(this: Share) -> Rate {
    this.rate
}
fn share_field_limit(this: Share) -> Limit {
    this.limit
}
fn share_is_send(
    this: Share,
) -> impl Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Clone + Copy + Debug + PartialEq + Eq {
    this
}
fn tree_new() -> Tree {
    Tree::new()
}
fn tree_add(this: &mut Tree, parent: Option<usize>, claim: Claim) -> Result<usize, ConfigError> {
    Tree::add(this, parent, claim)
}
fn tree_add_class(this: &mut Tree, parent: Option<usize>, settings: Class) -> Result<usize, ConfigError> {
    Tree::add_class(this, parent, settings)
}
fn tree_allocate(this: &Tree, capacity: Rate, is_busy: impl Fn(usize) -> bool) -> Vec<Option<Share>> {
    Tree::allocate(this, capacity, is_busy)
}
fn tree_is_send(
    this: Tree,
) -> impl Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Clone + Debug + Default {
    this
}
fn finished_field_item<T>(this: Finished<T>) -> T {
    this.item
}
fn finished_field_class<T>(this: Finished<T>) -> usize {
    this.class
}
fn finished_field_time<T>(this: Finished<T>) -> Time {
    this.time
}
fn finished_is_send<T>(this: Finished<T>) -> impl Send
where
    T: Send,
{
    this
}
fn finished_is_sync<T>(this: Finished<T>) -> impl Sync
where
    T: Sync,
{
    this
}
fn finished_is_unpin<T>(this: Finished<T>) -> impl Unpin
where
    T: Unpin,
{
    this
}
fn finished_is_unwind_safe<T>(this: Finished<T>) -> impl UnwindSafe
where
    T: UnwindSafe,
{
    this
}
fn finished_is_ref_unwind_safe<T>(this: Finished<T>) -> impl RefUnwindSafe
where
    T: RefUnwindSafe,
{
    this
}
fn finished_is_debug<T>(this: Finished<T>) -> impl Debug
where
    T: Debug,
{
    this
}
fn gps_m_new<T>(capacity: Rate) -> GpsM<T> {
    GpsM::<T>::new(capacity)
}
fn gps_m_add_class<T>(this: &mut GpsM<T>, claim: Claim) -> Result<usize, ConfigError> {
    GpsM::<T>::add_class(this, claim)
}
fn gps_m_push<T>(this: &mut GpsM<T>, now: Time, class: usize, size: u32, item: T) -> Result<(), ConfigError> {
    GpsM::<T>::push(this, now, class, size, item)
}
fn gps_m_pop_finished<T>(this: &mut GpsM<T>, now: Time) -> Option<Finished<T>> {
    GpsM::<T>::pop_finished(this, now)
}
fn gps_m_next_finish<T>(this: &GpsM<T>) -> Option<Time> {
    GpsM::<T>::next_finish(this)
}
fn gps_m_rate<T>(this: &GpsM<T>, class: usize) -> Option<Rate> {
    GpsM::<T>::rate(this, class)
}
fn gps_m_backlog<T>(this: &GpsM<T>, class: usize) -> f64 {
    GpsM::<T>::backlog(this, class)
}
fn gps_m_is_send<T>(this: GpsM<T>) -> impl Send
where
    T: Send,
{
    this
}
fn gps_m_is_sync<T>(this: GpsM<T>) -> impl Sync
where
    T: Sync,
{
    this
}
fn gps_m_is_unpin<T>(this: GpsM<T>) -> impl Unpin
where
    T: Unpin,
{
    this
}
fn gps_m_is_unwind_safe<T>(this: GpsM<T>) -> impl UnwindSafe
where
    T: UnwindSafe,
{
    this
}
fn gps_m_is_ref_unwind_safe<T>(this: GpsM<T>) -> impl RefUnwindSafe
where
    T: RefUnwindSafe,
{
    this
}
fn gps_m_is_debug<T>(this: GpsM<T>) -> impl Debug {
    this
}
fn policer_token_bucket(rate: Rate, depth: u64) -> Policer {
    Policer::token_bucket(rate, depth)
}
fn policer_leaky_bucket(rate: Rate) -> Policer {
    Policer::leaky_bucket(rate)
}
fn policer_then(this: Policer, next: Policer) -> Policer {
    Policer::then(this, next)
}
fn policer_conforms(this: &Policer, now: Time, size: u32) -> bool {
    Policer::conforms(this, now, size)
}
fn policer_admit(this: &mut Policer, now: Time, size: u32) -> bool {
    Policer::admit(this, now, size)
}
fn policer_is_send(this: Policer) -> impl Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Clone + Debug {
    this
}
fn regulator_new<T>(rate: Rate, buffer: Buffer) -> Regulator<T> {
    Regulator::<T>::new(rate, buffer)
}
fn regulator_push<T>(this: &mut Regulator<T>, now: Time, size: u32, item: T) -> Result<Time, T> {
    Regulator::<T>::push(this, now, size, item)
}
fn regulator_next_release<T>(this: &Regulator<T>) -> Option<Time> {
    Regulator::<T>::next_release(this)
}
fn regulator_pop<T>(this: &mut Regulator<T>, now: Time) -> Option<T> {
    Regulator::<T>::pop(this, now)
}
fn regulator_is_send<T>(this: Regulator<T>) -> impl Send
where
    T: Send,
{
    this
}
fn regulator_is_sync<T>(this: Regulator<T>) -> impl Sync
where
    T: Sync,
{
    this
}
fn regulator_is_unpin<T>(this: Regulator<T>) -> impl Unpin
where
    T: Unpin,
{
    this
}
fn regulator_is_unwind_safe<T>(this: Regulator<T>) -> impl UnwindSafe
where
    T: UnwindSafe,
{
    this
}
fn regulator_is_ref_unwind_safe<T>(this: Regulator<T>) -> impl RefUnwindSafe
where
    T: RefUnwindSafe,
{
    this
}
fn regulator_is_debug<T>(this: Regulator<T>) -> impl Debug {
    this
}
fn burst_fit_new(rate: Rate) -> BurstFit {
    BurstFit::new(rate)
}
fn burst_fit_push(this: &mut BurstFit, arrival: Time, size: u32) {
    BurstFit::push(this, arrival, size)
}
fn burst_fit_burst(this: &BurstFit) -> u64 {
    BurstFit::burst(this)
}
fn burst_fit_is_send(
    this: BurstFit,
) -> impl Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Clone + Debug {
    this
}
fn encoder_new(reservation: Reservation) -> Encoder {
    Encoder::new(reservation)
}
fn encoder_label(this: &mut Encoder, arrival: Time, size: u32) -> Label {
    Encoder::label(this, arrival, size)
}
fn encoder_is_send(this: Encoder) -> impl Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Clone + Debug {
    this
}
fn envelope_new(rate: Rate, burst: u64) -> Envelope {
    Envelope::new(rate, burst)
}
fn envelope_with_peak(this: Envelope, peak: impl Into<Option<Rate>>) -> Envelope {
    Envelope::with_peak(this, peak)
}
fn envelope_rate(this: Envelope) -> Rate {
    Envelope::rate(this)
}
fn envelope_burst(this: Envelope) -> u64 {
    Envelope::burst(this)
}
fn envelope_and(this: Envelope, other: Envelope) -> Envelope {
    Envelope::and(this, other)
}
fn envelope_after(this: Envelope, jitter: Duration) -> Envelope {
    Envelope::after(this, jitter)
}
fn envelope_is_send(
    this: Envelope,
) -> impl Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Clone + Copy + Debug + PartialEq + Eq {
    this
}
fn hop_new(rate: Rate, propagation: Duration) -> Hop {
    Hop::new(rate, propagation)
}
fn hop_add(this: &mut Hop, flow: Reservation) {
    Hop::add(this, flow)
}
fn hop_load(this: &Hop) -> f64 {
    Hop::load(this)
}
fn hop_room_for(this: &Hop, flow: Reservation) -> Option<Rate> {
    Hop::room_for(this, flow)
}
fn hop_max_size(this: &Hop) -> u32 {
    Hop::max_size(this)
}
fn hop_virtual_delay(this: &Hop) -> Option<Duration> {
    Hop::virtual_delay(this)
}
fn hop_transit(this: &Hop) -> Option<Duration> {
    Hop::transit(this)
}
fn hop_is_send(this: Hop) -> impl Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Clone + Debug {
    this
}
const _: Duration = Label::REACH;
fn label_detf(reservation: Reservation, arrival: Time) -> Label {
    Label::detf(reservation, arrival)
}
fn label_stamp(this: Label) -> Time {
    Label::stamp(this)
}
fn label_advanced(this: Label, transit: Duration) -> Label {
    Label::advanced(this, transit)
}
fn label_to_bytes(this: Label, now: Time) -> Option<[u8; 12]> {
    Label::to_bytes(this, now)
}
fn label_from_bytes(bytes: [u8; 12], now: Time) -> Label {
    Label::from_bytes(bytes, now)
}
fn label_is_send(
    this: Label,
) -> impl Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Clone + Copy + Debug + PartialEq + Eq + Hash {
    this
}
fn reservation_new(alpha: Rate, beta: u64, max_size: u32) -> Reservation {
    Reservation::new(alpha, beta, max_size)
}
fn reservation_alpha(this: Reservation) -> Rate {
    Reservation::alpha(this)
}
fn reservation_beta(this: Reservation) -> u64 {
    Reservation::beta(this)
}
fn reservation_item_time(this: Reservation) -> Duration {
    Reservation::item_time(this)
}
fn reservation_aggregate(flows: impl IntoIterator<Item = Reservation>) -> Option<Reservation> {
    Reservation::aggregate(flows)
}
fn reservation_after(this: Reservation, transit: Duration, increment: Duration) -> Option<Reservation> {
    Reservation::after(this, transit, increment)
}
fn reservation_lag(this: Reservation, envelope: Envelope) -> Option<Duration> {
    Reservation::lag(this, envelope)
}
fn reservation_is_send(
    this: Reservation,
) -> impl Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Clone + Copy + Debug + PartialEq + Eq {
    this
}
fn stamped(value: Stamped) -> (Time, u32, Time) {
    value
}
fn delay_bound_function<'a>(
    envelope: Envelope,
    reservation: Reservation,
    path: impl IntoIterator<Item = &'a Hop>,
) -> Option<Duration> {
    delay_bound(envelope, reservation, path)
}
fn least_beta_function(alpha: Rate, items: &[Stamped]) -> u64 {
    least_beta(alpha, items)
}
fn scheduler_function<T>(
    link: Link,
    buffer: Buffer,
    stamp_of: impl Fn(&T) -> Time + Send + 'static,
) -> (Scheduler<T>, ClassId)
where
    T: Send + 'static,
{
    scheduler::<T>(link, buffer, stamp_of)
}
