//! The example programs, over loopback. `cargo test` builds them.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::process::{Child, Command, Stdio};

use futures_util::future::join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::load::ms;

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
    use tokio::time::Instant;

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

async fn get(address: SocketAddr, path: &str, key: &str) -> String {
    let (mut server, mut response) = (TcpStream::connect(address).await.unwrap(), String::new());
    let request =
        format!("GET {path} HTTP/1.1\r\nhost: localhost\r\nconnection: close\r\nx-api-key: {key}\r\n\r\n");
    server.write_all(request.as_bytes()).await.unwrap();
    timeout(ms(60_000), server.read_to_string(&mut response)).await.unwrap().unwrap();
    response
}

#[tokio::test]
async fn the_api_serves_a_paid_crowd_and_refuses_most_of_a_free_one() {
    let api = Program::start("api", &["secret"]);
    let keys: Vec<_> =
        (0..60).map(|at| if at % 2 == 0 { "secret".into() } else { format!("made-up-{at}") }).collect();
    let responses = join_all(keys.iter().map(|key| get(api.1, "/", key))).await;
    let refused =
        |response: &&String| response.starts_with("HTTP/1.1 429") && response.contains("retry-after: ");
    let refusals = responses.iter().filter(refused).count();
    assert!(responses.iter().step_by(2).all(|it| it.ends_with("Hello\n")), "{responses:?}");
    assert!((15..=28).contains(&refusals), "{responses:?}");
    assert!(get(api.1, "/usage", "secret").await.ends_with("30 granted, 0 refused\n"));
    assert!(
        get(api.1, "/usage", "").await.ends_with(&format!("{} granted, {refusals} refused\n", 30 - refusals))
    );
}
