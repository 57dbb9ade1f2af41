//! The example programs, over loopback. `cargo test` builds them.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::process::{Child, Command, Stdio};

use futures_util::future::join_all;
use tempfile::NamedTempFile;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, timeout};

use crate::load::ms;
use crate::store;

const PLANS: &str = include_str!("../../examples/gateway/plans.toml");

struct Program(Child, SocketAddr);

impl Program {
    fn start(name: &str, arguments: &[&str]) -> Self {
        let path = std::env::current_exe().unwrap().parent().unwrap().with_file_name("examples").join(name);
        let started = Command::new(path)
            .arg("127.0.0.1:0")
            .args(arguments)
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn();
        let mut program = Self(started.expect("run `cargo build --examples` first"), ([0; 4], 0).into());
        let line = BufReader::new(program.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        program.1 = line.rsplit(' ').next().unwrap().parse().unwrap();
        program
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// Only Linux has all of 127.0.0.0/8 on its loopback.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn the_proxy_shares_by_address_and_keeps_the_bytes() {
    use tokio::net::{TcpListener, TcpSocket};

    let upstream = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = upstream.local_addr().unwrap().to_string();
    tokio::spawn(async move {
        while let Ok((mut client, _)) = upstream.accept().await {
            tokio::spawn(async move {
                let asked = client.read_u8().await?;
                tokio::io::copy(&mut tokio::io::repeat(asked), &mut client).await
            });
        }
    });
    let proxy = Program::start("proxy", &[&address, "8", "127.0.0.3=3"]);
    let mut clients = Vec::new();
    for host in [2, 2, 2, 3] {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, host], 0).into()).unwrap();
        let mut client = socket.connect(proxy.1).await.unwrap();
        client.write_u8(host).await.unwrap();
        clients.push((client, host));
    }
    // The shares are compared when one has had its fill, so a slow machine changes nothing.
    let (counts, began) = ([const { std::cell::Cell::new(0) }; 4], Instant::now());
    let download = async |(client, host): &mut (TcpStream, u8)| {
        let (mut buffer, count) = (vec![0; 1 << 16], &counts[usize::from(*host)]);
        while counts[3].get() < 1_500_000 {
            let got = client.read(&mut buffer).await.unwrap();
            assert!(got > 0, "the connection closed");
            assert!(buffer[..got].iter().all(|byte| byte == host), "{:?}", &buffer[..got]);
            count.set(count.get() + got);
        }
    };
    timeout(ms(60_000), join_all(clients.iter_mut().map(download))).await.unwrap();
    assert!((430_000..=600_000).contains(&counts[2].get()), "{counts:?}");
    assert!(began.elapsed() > ms(1800), "{:?}", began.elapsed());
}

/// Sends a request to the gateway. With a prompt it is a POST.
async fn send(address: SocketAddr, path: &str, key: &str, max_tokens: u64, prompt: &str) -> TcpStream {
    let method = if prompt.is_empty() { "GET" } else { "POST" };
    let headers = format!("x-api-key: {key}\r\nmax-tokens: {max_tokens}\r\ncontent-length: {}", prompt.len());
    let request = format!(
        "{method} {path} HTTP/1.1\r\nhost: localhost\r\nconnection: close\r\n{headers}\r\n\r\n{prompt}"
    );
    let mut server = TcpStream::connect(address).await.unwrap();
    server.write_all(request.as_bytes()).await.unwrap();
    server
}

async fn fetch(address: SocketAddr, path: &str, key: &str, max_tokens: u64, prompt: &str) -> String {
    let mut server = send(address, path, key, max_tokens, prompt).await;
    let mut response = String::new();
    timeout(ms(60_000), server.read_to_string(&mut response)).await.unwrap().unwrap();
    response
}

/// Asks again until the response has this text.
async fn wait_for(text: &str, ask: impl AsyncFn() -> String) {
    let began = Instant::now();
    loop {
        let response = ask().await;
        if response.contains(text) {
            return;
        }
        assert!(began.elapsed() < ms(60_000), "{text:?} is not in {response}");
        sleep(ms(50)).await;
    }
}

fn gateway() -> (Program, NamedTempFile) {
    let plans = NamedTempFile::new().unwrap();
    std::fs::write(&plans, PLANS).unwrap();
    (Program::start("gateway", &[plans.path().to_str().unwrap()]), plans)
}

#[tokio::test]
async fn the_gateway_serves_a_paid_crowd_at_its_real_cost_and_refuses_most_of_a_free_one() {
    let (gateway, _plans) = gateway();
    let keys: Vec<_> =
        (0..120).map(|at| if at % 2 == 0 { "secret-one".into() } else { format!("made-up-{at}") }).collect();
    // The paid estimates come to more than twice the plan's burst, so they fit only as they are settled.
    let estimate = |key: &str| if key == "secret-one" { 4000 } else { 100 };
    let complete = async |key: &String| {
        fetch(gateway.1, "/complete", key, estimate(key), "one two three four five").await
    };
    let responses = join_all(keys.iter().map(complete)).await;
    assert!(
        responses.iter().step_by(2).all(|it| it.contains("five\n") && it.contains("ratelimit-limit: 100000")),
        "{responses:?}"
    );
    let refused =
        |response: &&String| response.starts_with("HTTP/1.1 429") && response.contains("retry-after: ");
    let refusals = responses.iter().filter(refused).count();
    assert!((40..=56).contains(&refusals), "{responses:?}");

    let get = async |path, key| fetch(gateway.1, path, key, 0, "").await;
    wait_for("60 requests, 300 tokens, 0 refused, 0 in flight", async || get("/usage", "secret-one").await)
        .await;
    assert!(get("/groups", "").await.contains(&format!("refused: {refusals},")));
    assert!(get("/metrics", "").await.contains(&format!("outcome=\"granted\"}} {}\n", 120 - refusals)));
    assert!(fetch(gateway.1, "/complete", "secret-one", 32_001, "long").await.starts_with("HTTP/1.1 413"));
}

#[tokio::test]
async fn the_gateway_frees_the_seat_of_a_client_that_goes_pauses_for_a_429_and_follows_its_plans() {
    let (gateway, plans) = gateway();
    let usage = async || fetch(gateway.1, "/usage", "secret-two", 0, "").await;
    let mut streaming = send(gateway.1, "/complete", "secret-two", 30_000, &"word ".repeat(20_000)).await;
    streaming.read_u8().await.unwrap();
    assert!(usage().await.contains("30000 tokens, 0 refused, 1 in flight"));
    drop(streaming);
    wait_for("0 in flight", usage).await;
    assert!(!usage().await.contains("30000 tokens"));

    let began = Instant::now();
    assert!(fetch(gateway.1, "/complete", "secret-two", 10, "overload").await.starts_with("HTTP/1.1 429"));
    assert!(fetch(gateway.1, "/complete", "secret-one", 10, "hello").await.contains("hello\n"));
    assert!(began.elapsed() >= ms(2000), "{:?}", began.elapsed());

    std::fs::write(&plans, PLANS.replace("exact_burst = 100000", "exact_burst = 77777")).unwrap();
    wait_for("ratelimit-limit: 77777", async || {
        fetch(gateway.1, "/complete", "secret-one", 1, "hello").await
    })
    .await;
}

#[tokio::test]
async fn three_gateways_share_one_quota() {
    let Some(store) = store::Server::start(&[]) else { return };
    let plans = NamedTempFile::new().unwrap();
    std::fs::write(&plans, PLANS.replace("20/min", "20/day")).unwrap();
    let start = || Program::start("gateway", &[plans.path().to_str().unwrap(), &store.url(), "3"]);
    let gateways =
        std::thread::scope(|scope| [(); 3].map(|()| scope.spawn(start)).map(|thread| thread.join().unwrap()));
    wait_for("replicas: 3", async || fetch(gateways[0].1, "/cluster", "", 0, "").await).await;

    // Alone, each would give a free caller five requests.
    let complete = async |gateway: &Program| fetch(gateway.1, "/complete", "", 10, "hello").await;
    for gateway in gateways.iter().cycle().take(5) {
        wait_for("hello\n", async || complete(gateway).await).await;
    }
    let responses = join_all(gateways.iter().map(complete)).await;
    assert!(responses.iter().all(|response| response.starts_with("HTTP/1.1 429")), "{responses:?}");
}
