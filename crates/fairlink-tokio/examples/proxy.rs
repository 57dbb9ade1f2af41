//! A TCP proxy that shares its download bandwidth among its clients' addresses, however many connections each opens.
//!
//! ```sh
//! # 100 Mbit/s in all. One address has weight 4, another has weight 1 and a cap of 5 Mbit/s, and the rest have weight 1.
//! cargo run --release --example proxy -- 127.0.0.1:8080 127.0.0.1:80 100 127.0.0.2=4 127.0.0.3=1,5
//! ```

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use fairlink_tokio::{Limiter, Plan, Rate, Weight};
use tokio::io::copy_bidirectional_with_sizes;
use tokio::net::{TcpListener, TcpStream};

const USAGE: &str = "usage: proxy LISTEN UPSTREAM MBITS [ADDRESS=WEIGHT[,CAP_MBITS]]...";

fn megabits(text: &str) -> Result<Rate> {
    let number: f64 = text.parse().with_context(|| format!("{text:?} is not a number of Mbit/s"))?;
    Ok(Rate::bits_per_second((number * 1e6) as u64)?)
}

fn client_plan(text: &str) -> Result<(IpAddr, Plan)> {
    let (address, terms) = text.split_once('=').context("it has no =")?;
    let (weight, cap) = terms.split_once(',').map_or((terms, None), |(weight, cap)| (weight, Some(cap)));
    let plan = Plan::new().weight(Weight::new(weight.parse()?)?).cap(cap.map(megabits).transpose()?);
    Ok((address.parse()?, plan))
}

async fn relay(
    limiter: Limiter<IpAddr>,
    client: TcpStream,
    from: IpAddr,
    upstream: SocketAddr,
) -> Result<()> {
    let mut server =
        TcpStream::connect(upstream).await.with_context(|| format!("cannot reach {upstream}"))?;
    client.set_nodelay(true)?;
    copy_bidirectional_with_sizes(&mut limiter.pace_writes(from, client), &mut server, 8 << 10, 64 << 10)
        .await?;
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [listen, upstream, total, clients @ ..] = &arguments[..] else { bail!(USAGE) };
    let upstream = upstream.parse().with_context(|| format!("cannot read {upstream:?}; {USAGE}"))?;

    // The credit is enough to lose nothing when a busy machine stalls.
    let limiter =
        Limiter::builder(megabits(total)?).usual_cost(1500).credit(Duration::from_millis(100)).build();
    for text in clients {
        let (address, plan) = client_plan(text).with_context(|| format!("cannot read {text:?}; {USAGE}"))?;
        limiter.set_plan(&address, plan)?;
    }

    let listener = TcpListener::bind(listen).await.with_context(|| format!("cannot listen on {listen}"))?;
    println!("Listening on {}", listener.local_addr()?);
    loop {
        match listener.accept().await {
            Ok((client, from)) => {
                let relayed = relay(limiter.clone(), client, from.ip().to_canonical(), upstream);
                tokio::spawn(
                    async move { relayed.await.inspect_err(|error| eprintln!("{from}: {error:#}")) },
                );
            }
            Err(error) => {
                // Most likely it is out of file descriptors, which passes.
                eprintln!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}
