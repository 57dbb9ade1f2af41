//! The task that keeps a replica's lease fresh, and falls back when it cannot.
//!
//! With a lease's time L, a replica that gets no answer goes through these steps, each by its own clock:
//!
//! 1. L after it *sent* its last answered call, it gives up what it has beyond its safe share. The store counts the
//!    claim for L from when it *wrote* it, which is later.
//! 2. 2L after that answer *came*, it takes its safe share in full. The others have counted it as silent since L after
//!    the store *gave* that answer, so every lease that left no room for it has expired.

use std::pin::pin;
use std::sync::{Arc, Weak};
use std::time::Duration;

use fairlink_tokio::replica::{Lease, Owner, Part, Replica};
use tokio::sync::{oneshot, watch};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::claims::Claims;
use crate::demand::Demands;
use crate::record::Record;
use crate::store::{Answer, Exchange, ReplicaId, Store};
use crate::table::{Silent, Table};
use crate::{Error, Member, Mode, Outage, Status};

/// In refreshes: how long a lease lasts, and how long a call may take.
const LEASE: u32 = 3;
const CALL: u32 = 2;

/// Refreshes that come sooner are at least this part of one apart.
const QUICK: u32 = 10;

/// So many quick refreshes may come in a row, and so many for each ordinary one on average.
const QUICK_BURST: f64 = 12.0;
const QUICK_RATE: f64 = 2.0;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Settings {
    pub replicas: usize,
    pub refresh: Duration,
    pub outage: Outage,
}

/// The last call that was answered.
#[derive(Clone, Copy)]
struct Contact {
    sequence: u64,
    sent_at: Instant,
    answered_at: Instant,
    store_time: u64,
}

struct Task {
    replica: Weak<Replica>,
    id: ReplicaId,
    settings: Settings,
    demands: Demands,
    claims: Claims,
    status: watch::Sender<Status>,
    sequence: u64,
    contact: Option<Contact>,
    known: Vec<ReplicaId>,
    /// The count of the settings, or more if more have joined.
    replicas: usize,
    resources: usize,
    is_settled: bool,
    quick_refreshes: f64,
}

pub(crate) async fn join(
    replica: Replica,
    mut store: impl Store,
    id: ReplicaId,
    settings: Settings,
) -> Result<Member, Error> {
    let replica = Arc::new(replica);
    let (status, mut statuses) = watch::channel(Status {
        mode: Mode::Learning,
        replicas: 1,
        silent: 0,
        share: 0.0,
        answered_at: Instant::now(),
        error: None,
    });
    let mut task = Task {
        replica: Arc::downgrade(&replica),
        id,
        settings,
        demands: Demands::new(settings.refresh),
        claims: Claims::default(),
        status,
        sequence: 0,
        contact: None,
        known: Vec::new(),
        replicas: settings.replicas,
        resources: replica.report().resources.len() + 1,
        is_settled: false,
        quick_refreshes: QUICK_BURST,
    };
    task.grant_nothing();
    if let Err(error) = task.refresh(&mut store).await {
        // A store that answered has taken the record, although this replica cannot use the others'.
        if !matches!(error, Error::Store(_)) {
            _ = task.leave(&mut store).await;
        }
        return Err(error);
    }

    let (stop, stopped) = oneshot::channel();
    let member = Member {
        _replica: replica,
        status: statuses.clone(),
        stop,
        task: tokio::spawn(task.run(store, stopped)),
    };
    // The others give up a share within a refresh or two. If they do not, there is still a lease, of nothing.
    let has_share = statuses.wait_for(|status| status.share > 0.0 || status.error.is_some());
    let error = match timeout(2 * LEASE * settings.refresh, has_share).await {
        Ok(Ok(status)) => status.error.clone(),
        Ok(Err(_)) | Err(_) => None,
    };
    error.map_or(Ok(member), Err)
}

impl Task {
    async fn run(mut self, mut store: impl Store, stopped: oneshot::Receiver<()>) -> Result<(), Error> {
        let refreshing = async {
            let mut last = Instant::now();
            loop {
                self.wait_for_refresh(last).await;
                last = Instant::now();
                if let Err(error) = self.refresh(&mut store).await {
                    self.status.send_modify(|status| status.error = Some(error));
                }
            }
        };
        tokio::select! {
            biased;
            _ = stopped => {}
            () = refreshing => {}
        }
        self.leave(&mut store).await
    }

    async fn leave(&mut self, store: &mut impl Store) -> Result<(), Error> {
        let call = store.exchange(self.exchange(Vec::new()));
        timeout(CALL * self.settings.refresh, call).await.unwrap_or_else(|_| Err(no_answer())).map(drop)
    }

    /// Waits for a refresh's time after the last began, or less if demand has jumped or shares are changing hands.
    async fn wait_for_refresh(&mut self, last: Instant) {
        let refresh = self.settings.refresh;
        while last.elapsed() < refresh {
            sleep(refresh / QUICK).await;
            self.fall_back_if_due();
            self.quick_refreshes = (self.quick_refreshes + QUICK_RATE / f64::from(QUICK)).min(QUICK_BURST);
            let has_news = self.replica.upgrade().is_some_and(|replica| replica.has_news());
            // Whoever only waits for others leaves some quick refreshes for news.
            let is_quick = (has_news && self.quick_refreshes >= 1.0)
                || (!self.is_settled && self.quick_refreshes >= 3.0);
            if is_quick && self.status.borrow().error.is_none() {
                self.quick_refreshes -= 1.0;
                return;
            }
        }
    }

    async fn refresh(&mut self, store: &mut impl Store) -> Result<(), Error> {
        let Some(report) = self.replica.upgrade().map(|replica| replica.report()) else { return Ok(()) };
        let leased_at = self.contact.map_or(0, |contact| contact.store_time);
        let store_time = self
            .contact
            .map_or(0, |contact| contact.store_time + contact.answered_at.elapsed().as_millis() as u64);
        let mut entries = self.demands.update(&report, self.replicas, store_time);
        self.claims.publish(&mut entries);
        let record = Record { leased_at, resources: report.resources, entries };

        let sent_at = Instant::now();
        let mut call =
            pin!(timeout(CALL * self.settings.refresh, store.exchange(self.exchange(record.encode()))));
        let answer = loop {
            tokio::select! {
                biased;
                answer = &mut call => break answer.unwrap_or_else(|_| Err(no_answer())),
                () = sleep_until(Instant::now() + self.settings.refresh / QUICK) => self.fall_back_if_due(),
            }
        };
        self.fall_back_if_due();
        self.take_lease(&record, &answer?, sent_at)
    }

    fn exchange(&mut self, record: Vec<u8>) -> Exchange {
        self.sequence += 1;
        Exchange {
            id: self.id,
            sequence: self.sequence,
            answered: self.contact.map_or(0, |contact| contact.sequence),
            known: self.known.clone(),
            record,
            lease: self.lease_time(),
            replicas: self.settings.replicas,
        }
    }

    fn take_lease(&mut self, own: &Record, answer: &Answer, sent_at: Instant) -> Result<(), Error> {
        // A process that was paused may hear an answer long after it was given.
        let expires = sent_at + self.lease_time();
        if Instant::now() >= expires {
            return Err(no_answer());
        }
        let mut records = Vec::with_capacity(answer.others.len());
        for other in &answer.others {
            let record = (!other.record.is_empty()).then(|| Record::decode(&other.record)).transpose()?;
            if let Some(record) = record.as_ref().filter(|record| record.resources != own.resources) {
                return Err(Error::Resources(record.resources.clone()));
            }
            records.push(record);
        }

        let mut live = Vec::new();
        let mut silent = Vec::new();
        let mut position = 0;
        for (other, record) in answer.others.iter().zip(&records) {
            let leased_at =
                |record: &Record| if record.leased_at == 0 { other.written_at } else { record.leased_at };
            match record {
                Some(record) if answer.now < leased_at(record) + self.lease_time().as_millis() as u64 => {
                    live.push(record);
                    position += usize::from(other.id < self.id);
                }
                _ => silent.push(Silent { record: record.as_ref() }),
            }
        }
        live.insert(position, own);
        let table = Table::new(&live, position, silent, answer.now);
        // A count of one is the default, and so may not be true.
        let is_learning = answer.now < answer.learning_until
            && (table.replicas < self.settings.replicas || self.settings.replicas == 1);
        let settlement = self.claims.settle(&table, !is_learning);

        let mut lease = Lease::safe(self.replicas);
        lease.parts = settlement.parts;
        lease.expires = Some(expires);
        let share = lease.parts.get(&Owner::Total).map_or(1.0 / self.replicas as f64, |part| part.rates[0]);
        self.set_lease(Some(lease));
        self.is_settled = settlement.is_settled && !self.demands.any_unsure();
        self.replicas = self.settings.replicas.max(answer.others.len() + 1);
        self.known = answer.others.iter().map(|other| other.id).collect();
        let answered_at = Instant::now();
        self.contact =
            Some(Contact { sequence: self.sequence, sent_at, answered_at, store_time: answer.now });
        let mode = if is_learning { Mode::Learning } else { Mode::Leased };
        self.status.send_replace(Status {
            mode,
            replicas: table.replicas,
            silent: table.silent.len(),
            share,
            answered_at,
            error: None,
        });
        Ok(())
    }

    fn fall_back_if_due(&mut self) {
        let Some(contact) = self.contact else { return };
        if contact.sent_at.elapsed() < self.lease_time() {
            return;
        }
        let mode = match self.settings.outage {
            Outage::SafeShare if contact.answered_at.elapsed() < 2 * self.lease_time() => Mode::Expired,
            Outage::SafeShare => Mode::SafeShare,
            Outage::Open => Mode::Open,
            Outage::Closed => Mode::Closed,
        };
        if !self.status.send_if_modified(|status| std::mem::replace(&mut status.mode, mode) != mode) {
            return;
        }
        // The limiter has cut its lease down by itself.
        self.claims.expire();
        match mode {
            Mode::SafeShare => {
                self.claims.fall_back();
                self.set_lease(Some(Lease::safe(self.replicas)));
            }
            Mode::Open => self.set_lease(None),
            Mode::Closed => self.grant_nothing(),
            _ => {}
        }
    }

    fn grant_nothing(&self) {
        let mut lease = Lease::safe(self.replicas);
        lease.parts.insert(Owner::Total, Part::empty(1.0, self.resources));
        self.set_lease(Some(lease));
    }

    fn set_lease(&self, lease: Option<Lease>) {
        if let Some(replica) = self.replica.upgrade() {
            replica.set_lease(lease);
        }
    }

    fn lease_time(&self) -> Duration {
        LEASE * self.settings.refresh
    }
}

fn no_answer() -> Error {
    Error::Store("it did not answer in time".into())
}
