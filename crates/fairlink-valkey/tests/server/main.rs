//! Replicas on a real server, on the real clock. A rate must be reached sooner or later, so a busy machine only takes
//! longer; and the quota must hold throughout.

mod connecting;
mod process;
mod proxy;

use std::time::Duration;

use fairlink_tokio::{Limiter, Plan, Rate, Weight};
use fairlink_valkey::{Cluster, Member, Mode};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use self::process::Server;
use self::proxy::Proxy;

const TOTAL: u64 = 12_000;
const COST: u64 = 10;
const CREDIT: Duration = Duration::from_millis(50);
const REFRESH: Duration = Duration::from_millis(300);
const PATIENCE: Duration = Duration::from_secs(90);

/// A key is text to the store, whatever it has in it.
const TENANTS: [&str; 3] = ["heavy", "\"]) redis.call('FLUSHALL') --\r\n{é}", "capped"];

struct Replica {
    limiter: Limiter<String>,
    member: Member,
    load: JoinSet<()>,
}

impl Replica {
    async fn join(cluster: Cluster) -> Self {
        let limiter = Limiter::builder(Rate::per_second(TOTAL).unwrap()).credit(CREDIT).build();
        limiter.set_plan(TENANTS[0], Plan::new().weight(Weight::new(3.0).unwrap())).unwrap();
        limiter.set_plan(TENANTS[2], Plan::new().cap(Rate::per_second(1200).unwrap())).unwrap();
        let member = cluster.refresh(REFRESH).join(&limiter).await.unwrap();
        Self { limiter, member, load: JoinSet::new() }
    }

    fn set_load(&mut self, tenants: &[usize]) {
        self.load = JoinSet::new();
        for &tenant in tenants.iter().cycle().take(8 * tenants.len()) {
            let limiter = self.limiter.clone();
            self.load.spawn(async move { while limiter.acquire(TENANTS[tenant], COST).await.is_ok() {} });
        }
    }
}

async fn join_all(urls: &[String]) -> Vec<Replica> {
    let joining =
        urls.iter().map(|url| tokio::spawn(Replica::join(Cluster::new(url, "test").replicas(urls.len()))));
    let mut replicas = Vec::new();
    for task in joining.collect::<Vec<_>>() {
        replicas.push(task.await.unwrap());
    }
    replicas
}

/// Waits until the tenants have these rates for a second, within 2%. No time between may pass the total's bound.
async fn reach(replicas: &[Replica], expected: [f64; 3]) {
    let costs = || {
        TENANTS.map(|key| {
            replicas.iter().map(|it| it.limiter.stats(key).unwrap_or_default().cost as f64).sum::<f64>()
        })
    };
    let began = Instant::now();
    let mut samples: Vec<(Instant, [f64; 3])> = Vec::new();
    loop {
        let before = Instant::now();
        let now = costs();
        let bound =
            TOTAL as f64 * (0.25 + 3.0 * CREDIT.as_secs_f64()) + (3 * COST) as f64 * replicas.len() as f64;
        for (time, old) in &samples {
            let granted = now.iter().sum::<f64>() - old.iter().sum::<f64>();
            let excess = granted - TOTAL as f64 * time.elapsed().as_secs_f64();
            assert!(excess <= bound, "{excess} over the total in {:?}", time.elapsed());
        }
        if let Some((time, old)) = samples.iter().rfind(|(time, _)| time.elapsed() >= Duration::from_secs(1))
        {
            let rates = [0, 1, 2].map(|tenant| (now[tenant] - old[tenant]) / (before - *time).as_secs_f64());
            if rates.iter().zip(expected).all(|(rate, expected)| (rate - expected).abs() <= expected * 0.02) {
                return;
            }
            assert!(began.elapsed() < PATIENCE, "{rates:?}, not {expected:?}");
        }
        samples.push((before, now));
        sleep(Duration::from_millis(50)).await;
    }
}

#[tokio::test]
async fn four_replicas_share_as_one_limiter_would_and_leave_nothing_behind() {
    let Some(server) = Server::start(&[]) else { return };
    let mut replicas = join_all(&[(); 4].map(|()| server.url())).await;
    for (replica, tenants) in replicas.iter_mut().zip([&[0, 1, 2][..], &[1, 2], &[1], &[1]]) {
        replica.set_load(tenants);
    }
    reach(&replicas, [8100.0, 2700.0, 1200.0]).await;
    replicas[0].set_load(&[]);
    replicas[3].set_load(&[0]);
    reach(&replicas, [8100.0, 2700.0, 1200.0]).await;

    let mut store = server.connect();
    let keys =
        |store: &mut redis::Connection| redis::cmd("KEYS").arg("*").query::<Vec<String>>(store).unwrap();
    assert_eq!(keys(&mut store), ["fairlink:test"]);
    assert!(redis::cmd("PTTL").arg("fairlink:test").query::<i64>(&mut store).unwrap() > 0);

    // One that is only dropped says so too.
    drop(replicas.pop());
    reach(&replicas, [0.0, 10_800.0, 1200.0]).await;
    for replica in replicas {
        replica.limiter.close();
        replica.member.leave().await.unwrap();
    }
    assert_eq!(keys(&mut store), [""; 0]);
}

#[tokio::test]
async fn the_quota_holds_while_the_store_is_killed_restarted_cut_off_and_slow() {
    let Some(mut server) = Server::start(&[]) else { return };
    let proxy = Proxy::start(server.port).await;
    let mut replicas = join_all(&[proxy.url.clone(), server.url(), server.url(), server.url()]).await;
    replicas[0].set_load(&[0]);
    replicas[1].set_load(&[1, 2]);
    let shared = [8100.0, 2700.0, 1200.0];
    reach(&replicas, shared).await;

    server.kill();
    reach(&replicas, [3000.0, 2700.0, 300.0]).await;
    assert!(replicas.iter().all(|replica| replica.member.status().mode == Mode::SafeShare));
    server.restart();
    reach(&replicas, shared).await;

    proxy.delay.send_replace(None);
    reach(&replicas, [3000.0, 8100.0, 900.0]).await;
    server.restart();
    reach(&replicas, [3000.0, 8100.0, 900.0]).await;
    assert_eq!(replicas[1].member.status().silent, 1);

    proxy.delay.send_replace(Some(REFRESH / 10));
    reach(&replicas, shared).await;
    proxy.delay.send_replace(Some(2 * REFRESH));
    reach(&replicas, [3000.0, 8100.0, 900.0]).await;
}

#[test]
fn a_replica_whose_runtime_stands_still_loses_its_lease_on_its_other_threads_too() {
    let Some(server) = Server::start(&[]) else { return };
    let runtime =
        || tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
    let (stalling, working) = (runtime(), runtime());
    let join = || Replica::join(Cluster::new(server.url(), "test").replicas(2));
    let first = stalling.spawn(join());
    working.block_on(async {
        let second = join().await;
        let mut replicas = [first.await.unwrap(), second];
        replicas[0].set_load(&[0]);
        replicas[1].set_load(&[1]);
        reach(&replicas, [9000.0, 3000.0, 0.0]).await;

        let (resume, resumed) = std::sync::mpsc::channel::<()>();
        stalling.spawn(async move { resumed.recv() });
        reach(&replicas, [6000.0, 6000.0, 0.0]).await;
        drop(resume);
        reach(&replicas, [9000.0, 3000.0, 0.0]).await;
    });
}
