//! Real limiters and the real task, in virtual time, on a store in memory.

mod faults;
mod format;
#[path = "../../tests/server/process.rs"]
#[allow(dead_code, reason = "the other tests use the rest")]
mod process;
mod sharing;
mod spread;
mod store;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use fairlink_tokio::{Limiter, Plan, Rate, Weight};
use tokio::task::JoinSet;
use tokio::time::sleep;

use self::store::{Connection, HEALTHY, Link, Server};
use crate::task::{self, Settings};
use crate::{Member, Outage};

fn rate(per_second: u64) -> Rate {
    Rate::per_second(per_second).unwrap()
}

fn weight(weight: f64) -> Plan {
    Plan::new().weight(Weight::new(weight).unwrap())
}

fn secs(count: f64) -> Duration {
    Duration::from_secs_f64(count)
}

struct Replica {
    limiter: Limiter<usize>,
    member: Option<Member>,
    link: Arc<Mutex<Link>>,
    load: JoinSet<()>,
}

impl Replica {
    /// Until the load is replaced, each of these tenants has two requests of this cost waiting.
    fn busy(&mut self, keys: &[usize], cost: u64) {
        for &key in keys.iter().chain(keys) {
            let limiter = self.limiter.clone();
            self.load.spawn(async move { while limiter.acquire(&key, cost).await.is_ok() {} });
        }
    }

    /// Until the load is replaced, a tenant has so many workers that reserve, work and settle.
    fn working(&mut self, key: usize, workers: usize, estimate: u64, time: Duration, actual: u64) {
        for limiter in std::iter::repeat_n(self.limiter.clone(), workers) {
            self.load.spawn(async move {
                while let Ok(permit) = limiter.reserve(&key, estimate).await {
                    sleep(time).await;
                    permit.settle(actual);
                }
            });
        }
    }

    fn set_link(&self, link: Link) {
        *self.link.lock().unwrap() = link;
    }

    /// It stops without a word to the store.
    fn kill(&mut self) {
        self.limiter.close();
        if let Some(member) = self.member.take() {
            member.task.abort();
        }
    }
}

struct Service {
    server: Server,
    settings: Settings,
    build: Box<dyn Fn() -> Limiter<usize>>,
    /// Those that have been killed or have left stay here, for their counters.
    replicas: Vec<Replica>,
}

impl Service {
    async fn start(count: usize, build: impl Fn() -> Limiter<usize> + 'static) -> Self {
        Self::with_outage(count, Outage::SafeShare, build).await
    }

    async fn with_outage(count: usize, outage: Outage, build: impl Fn() -> Limiter<usize> + 'static) -> Self {
        let settings = Settings { replicas: count, refresh: secs(1.0), outage };
        let mut service =
            Self { server: Server::new(), settings, build: Box::new(build), replicas: Vec::new() };
        service.add(count).await;
        sleep(secs(2.0)).await;
        service
    }

    /// Starts so many replicas, spread over a second.
    async fn add(&mut self, count: usize) {
        let mut joining = JoinSet::new();
        for number in 0..count {
            let (limiter, link, settings) = ((self.build)(), Arc::new(Mutex::new(HEALTHY)), self.settings);
            let (connection, id) =
                (Connection(self.server.clone(), link.clone()), (self.replicas.len() + number) as u64);
            joining.spawn(async move {
                sleep(secs(0.97 * number as f64 / count as f64)).await;
                let member = task::join(limiter.replica().unwrap(), connection, id, settings).await.unwrap();
                (id, Replica { limiter, member: Some(member), link, load: JoinSet::new() })
            });
        }
        let mut joined = joining.join_all().await;
        joined.sort_by_key(|&(id, _)| id);
        self.replicas.extend(joined.into_iter().map(|(_, replica)| replica));
    }

    fn cost(&self, key: usize) -> f64 {
        self.replicas
            .iter()
            .filter_map(|replica| replica.limiter.stats(&key))
            .map(|stats| stats.cost as f64)
            .sum()
    }

    /// The first tenants' rates over all replicas.
    async fn rates(&self, time: f64, tenants: usize) -> Vec<f64> {
        let before: Vec<_> = (0..tenants).map(|key| self.cost(key)).collect();
        sleep(secs(time)).await;
        before.iter().enumerate().map(|(key, old)| (self.cost(key) - old) / time).collect()
    }

    async fn assert_rates(&self, time: f64, expected: &[f64], part: f64) {
        let got = self.rates(time, expected.len()).await;
        let is_close = |(got, expected): (&f64, &f64)| (got - expected).abs() <= expected * part;
        assert!(got.iter().zip(expected).all(is_close), "{got:?}, not {expected:?}");
    }
}
