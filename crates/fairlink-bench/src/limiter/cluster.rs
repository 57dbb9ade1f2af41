//! Replicas that share a quota through a real store, beside one limiter and beside a GCRA script.

use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use fairlink_tokio::{Limiter, Plan, Rate, Weight};
use fairlink_valkey::{Cluster, Member};
use futures_util::future::try_join_all;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::{is_granted_at_once, time};
use crate::timing::{PASSES, Random, median};

const TOTAL: u64 = 12_000;
const TENANTS: u32 = 100_000;
const ACTIVE: u32 = 1000;
const MEASURED: Duration = Duration::from_secs(10);

/// A cap of one a microsecond for each key, with a burst of a second.
const GCRA: &str = "
local time = redis.call('TIME')
local now = time[1] * 1e6 + time[2]
local tat = math.max(tonumber(redis.call('GET', KEYS[1]) or 0), now) + 1
if tat - now > 1e6 then return 0 end
redis.call('SET', KEYS[1], string.format('%.0f', tat), 'PX', 2000)
return 1";

struct Server {
    child: Child,
    url: String,
}

impl Server {
    fn start() -> Result<Self> {
        let program = std::env::var("FAIRLINK_STORE").unwrap_or("redis-server".into());
        let address = TcpListener::bind("127.0.0.1:0")?.local_addr()?;
        let child = Command::new(&program)
            .args(["--bind", "127.0.0.1", "--port", &address.port().to_string(), "--save", ""])
            .stdout(Stdio::null())
            .spawn();
        let server = Self {
            child: child.with_context(|| format!("cannot start {program}"))?,
            url: format!("redis://{address}"),
        };
        let began = Instant::now();
        while TcpStream::connect(address).is_err() {
            ensure!(began.elapsed() < MEASURED, "{program} does not listen");
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(server)
    }

    fn connect(&self) -> Result<redis::Connection> {
        Ok(redis::Client::open(&*self.url)?.get_connection()?)
    }

    /// The scripts that it has run, the bytes that it has read and written, and its seconds of CPU.
    fn counters(&self) -> Result<[f64; 3]> {
        let info: redis::InfoDict = redis::cmd("INFO").arg("everything").query(&mut self.connect()?)?;
        let sum = |names: [&str; 2]| names.iter().filter_map(|name| info.get::<f64>(name)).sum();
        let scripts: String = info.get("cmdstat_evalsha").context("no script has run")?;
        let calls = scripts.split(['=', ',']).nth(1).context("the store does not count scripts")?.parse()?;
        Ok([
            calls,
            sum(["total_net_input_bytes", "total_net_output_bytes"]),
            sum(["used_cpu_user", "used_cpu_sys"]),
        ])
    }

    async fn join(&self, name: &str, limiters: &[Limiter<u32>]) -> Result<Vec<Member>> {
        let join = |limiter| Cluster::new(&self.url, name).replicas(limiters.len()).join(limiter);
        Ok(try_join_all(limiters.iter().map(join)).await?)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

fn busy(limiter: &Limiter<u32>, keys: &[u32]) -> JoinSet<()> {
    let each = keys.iter().cycle().take(4 * keys.len()).map(|&key| (limiter.clone(), key));
    each.map(async |(limiter, key)| while limiter.acquire(&key, 5).await.is_ok() {}).collect()
}

async fn rates(limiters: &[Limiter<u32>], time: Duration) -> [f64; 3] {
    let costs = || {
        [0, 1, 2]
            .map(|key| limiters.iter().map(|it| it.stats(&key).unwrap_or_default().cost as f64).sum::<f64>())
    };
    let (began, before) = (Instant::now(), costs());
    sleep(time).await;
    let after = costs();
    [0, 1, 2].map(|key| (after[key] - before[key]) / began.elapsed().as_secs_f64())
}

fn worst_error(rates: [f64; 3], ideal: [f64; 3]) -> f64 {
    rates.iter().zip(ideal).map(|(rate, ideal)| (rate / ideal - 1.0).abs() * 100.0).fold(0.0, f64::max)
}

async fn shares(server: &Server) -> Result<()> {
    let build = |_| -> Result<Limiter<u32>> {
        let limiter = Limiter::builder(Rate::per_second(TOTAL)?).credit(Duration::from_millis(50)).build();
        limiter.set_plan(&0, Plan::new().weight(Weight::new(3.0)?))?;
        limiter.set_plan(&2, Plan::new().cap(Rate::per_second(1200)?))?;
        Ok(limiter)
    };
    let limiters = (0..5).map(build).collect::<Result<Vec<_>>>()?;
    let (alone, replicas) = limiters.split_at(1);
    let _members = server.join("shares", replicas).await?;
    let keys = [&[0, 1, 2][..], &[1, 2], &[1], &[1], &[1]];
    let _alone = busy(&alone[0], keys[0]);
    let mut loads: Vec<_> = replicas.iter().zip(keys).map(|(limiter, keys)| busy(limiter, keys)).collect();
    sleep(Duration::from_secs(3)).await;
    let (ideal, got) = tokio::join!(rates(alone, MEASURED), rates(replicas, MEASURED));

    println!(
        "| | Weight 3, at one replica | Weight 1, at all | Capped, at two | Used |\n|---|--:|--:|--:|--:|"
    );
    let used = |rates: [f64; 3]| rates.iter().sum::<f64>() * 100.0 / TOTAL as f64;
    for (name, rates @ [heavy, light, capped]) in [("One limiter", ideal), ("Four replicas", got)] {
        println!("| {name} | {heavy:.0} | {light:.0} | {capped:.0} | {:.1}% |", used(rates));
    }
    let error = worst_error(got, ideal);
    println!("\nThe worst share is {error:.2}% off.");

    let mut slowest = Duration::ZERO;
    for (from, to) in [(0, 3), (3, 2), (2, 0), (0, 3), (3, 2), (2, 0)] {
        loads[from] = busy(&replicas[from], &[1]);
        loads[to] = busy(&replicas[to], keys[0]);
        let began = Instant::now();
        while worst_error(rates(replicas, Duration::from_millis(250)).await, ideal) > 5.0 {
            ensure!(began.elapsed() < MEASURED, "the shares did not follow the demand");
        }
        slowest = slowest.max(began.elapsed());
        sleep(Duration::from_millis(1700)).await;
    }
    println!("Demand that moves has its share within 5% after {slowest:.1?} at most.");
    Ok(())
}

/// Every active tenant reaches every replica, which makes the most traffic.
async fn traffic(server: &Server) -> Result<()> {
    println!(
        "\n| Replicas | Tenants | Active | Refreshes a second, each | kB for a refresh | The store's CPU for one, µs |"
    );
    println!("|--:|--:|--:|--:|--:|--:|");
    let [.., before] = server.counters()?;
    sleep(MEASURED).await;
    let idle_cpu = server.counters()?[2] - before;
    let mut cpu_times = Vec::new();
    for (replicas, tenants) in [(4, ACTIVE), (4, TENANTS), (16, TENANTS)] {
        let mut limiters = Vec::new();
        for _ in 0..replicas {
            let limiter = Limiter::new(Rate::per_second(1_000_000_000)?);
            limiter.set_default_plan(Plan::new().cap(Rate::per_second(10_000)?))?;
            limiters.push(limiter);
        }
        let _members = server.join(&format!("traffic {replicas} {tenants}"), &limiters).await?;
        for limiter in &limiters {
            (ACTIVE..tenants).try_for_each(|key| limiter.quota(&key).map(drop))?;
        }
        let mut load = JoinSet::new();
        load.spawn(async move {
            loop {
                limiters
                    .iter()
                    .for_each(|limiter| (0..ACTIVE).for_each(|key| _ = limiter.try_acquire(&key, 1)));
                sleep(Duration::from_millis(250)).await;
            }
        });
        sleep(MEASURED).await;
        let before = server.counters()?;
        sleep(MEASURED).await;
        let after = server.counters()?;
        let [calls, bytes, cpu] = [0, 1, 2].map(|counter| after[counter] - before[counter]);
        let cpu = cpu - idle_cpu;
        let each = calls / replicas as f64 / MEASURED.as_secs_f64();
        println!(
            "| {replicas} | {tenants} | {ACTIVE} | {each:.1} | {:.0} | {:.0} |",
            bytes / calls / 1e3,
            cpu / calls * 1e6
        );
        cpu_times.push((replicas as f64, cpu / calls));
    }

    // An answer has every other replica's record, so a refresh takes time linear in their number.
    let [.., (few, short), (many, long)] = cpu_times[..] else { unreachable!("there are three rows") };
    let for_one = |replicas: f64| short + (long - short) * (replicas - few) / (many - few);
    let full = (1..100_000).map(f64::from).find(|&replicas| replicas * for_one(replicas) >= 1.0);
    println!(
        "\nBy the last two rows, one core of the store is full at about {} replicas.",
        full.context("the CPU does not grow")?
    );
    Ok(())
}

async fn calls(server: &Server) -> Result<()> {
    println!(
        "\n| Tenants | `acquire` alone, ns | In a cluster, ns | Ratio | A GCRA script, ns |\n|--:|--:|--:|--:|--:|"
    );
    for tenants in [16, 1024] {
        let build = |_| -> Result<Limiter<u32>> {
            let limiter = Limiter::new(Rate::per_second(10_000_000_000)?);
            limiter.set_default_plan(Plan::new().cap(Rate::per_second(1_000_000_000)?))?;
            Ok(limiter)
        };
        let limiters = (0..3).map(build).collect::<Result<Vec<_>>>()?;
        let _members = server.join(&format!("calls {tenants}"), &limiters[1..]).await?;
        // Passes take turns for several refreshes, so that the cluster's work is in them.
        let mut times = [const { Vec::new() }; 2];
        for _ in 0..20 * PASSES {
            for (limiter, times) in limiters.iter().zip(&mut times) {
                times.push(time(tenants, 1, |key| {
                    is_granted_at_once(limiter.acquire(&key, 1), |answer| answer.is_ok())
                })?);
            }
        }
        let [alone, shared] = times.map(median);
        let ratio = shared / alone;
        println!("| {tenants} | {alone:.0} | {shared:.0} | {ratio:.2} | {:.0} |", gcra(server, tenants)?);
    }
    Ok(())
}

/// The nanoseconds for a call, one after another over loopback.
fn gcra(server: &Server, tenants: usize) -> Result<f64> {
    const CALLS: u32 = 10_000;
    let mut connection = server.connect()?;
    let script = redis::Script::new(GCRA);
    let mut random = Random::new();
    let began = Instant::now();
    for _ in 0..CALLS {
        ensure!(
            script.key(random.below(tenants)).invoke::<bool>(&mut connection)?,
            "the script refused a call"
        );
    }
    Ok(began.elapsed().as_nanos() as f64 / f64::from(CALLS))
}

pub fn run() -> Result<()> {
    let server = Server::start()?;
    tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?.block_on(async {
        shares(&server).await?;
        traffic(&server).await?;
        calls(&server).await
    })
}
