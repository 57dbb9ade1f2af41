//! Three clients of the example proxy, over loopback.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures_util::future::try_join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket};
use tokio::time::{Instant, timeout};

use super::move_to_core;

const SETTLING: Duration = Duration::from_secs(1);
const MEASURED: Duration = Duration::from_secs(10);

/// The weights are 1, 2 and 4, and the last is capped at two fifths.
const SHARES: [f64; 3] = [0.2, 0.4, 0.4];

/// The Mbit/s that the client at 127.0.0.`host` gets.
async fn download(proxy: SocketAddr, host: u8, from: Instant) -> Result<f64> {
    let socket = TcpSocket::new_v4()?;
    socket.bind(([127, 0, 0, host], 0).into())?;
    let mut connection = socket.connect(proxy).await?;
    let mut buffer = vec![0; 1 << 18];
    let mut bytes = 0;
    loop {
        let count = timeout(MEASURED, connection.read(&mut buffer)).await??;
        ensure!(count > 0, "the proxy hung up");
        match Instant::now().checked_duration_since(from) {
            Some(passed) if passed > MEASURED => return Ok(bytes as f64 * 8e-6 / MEASURED.as_secs_f64()),
            Some(_) => bytes += count,
            None => {}
        }
    }
}

async fn rates(upstream: SocketAddr, megabits: f64) -> Result<Vec<f64>> {
    move_to_core(0);
    let mut proxy = Command::new(std::env::current_exe()?.with_file_name("examples").join("proxy"))
        .args(["127.0.0.1:0", &upstream.to_string(), &megabits.to_string(), "127.0.0.3=2"])
        .arg(format!("127.0.0.4=4,{}", megabits * SHARES[2]))
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .context("cannot start the example proxy; scripts/bench builds it")?;
    move_to_core(1);
    let measure = async {
        let line = BufReader::new(proxy.stdout.take()?).lines().next()?.ok()?;
        let address = line.rsplit(' ').next()?.parse().ok()?;
        let from = Instant::now() + SETTLING;
        Some(try_join_all([2, 3, 4].map(|host| download(address, host, from))).await)
    };
    let rates = measure.await.context("the proxy did not say where it listens");
    proxy.kill().and_then(|()| proxy.wait())?;
    move_to_core(0);
    rates?
}

pub async fn run() -> Result<()> {
    let upstream = TcpListener::bind("127.0.0.1:0").await?;
    let address = upstream.local_addr()?;
    tokio::spawn(async move {
        while let Ok((mut client, _)) = upstream.accept().await {
            tokio::spawn(async move { while client.write_all(&[0; 1 << 16]).await.is_ok() {} });
        }
    });
    println!(
        "\n| Proxy, Mbit/s | Weight 1 | Weight 2 | Weight 4, capped at 40% | Worst error |\n|--:|--:|--:|--:|--:|"
    );
    for megabits in [10.0, 1000.0] {
        let got = rates(address, megabits).await?;
        let error = got
            .iter()
            .zip(SHARES)
            .map(|(got, share)| (got / share / megabits - 1.0).abs() * 100.0)
            .fold(0.0, f64::max);
        println!("| {megabits} | {:.3} | {:.3} | {:.3} | {error:.2}% |", got[0], got[1], got[2]);
    }
    Ok(())
}
