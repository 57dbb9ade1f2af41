//! A TCP proxy on loopback that can be slow, or hold all bytes back.

use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

/// The delay of each chunk, or `None` while the link is cut.
pub type Delay = Option<Duration>;

pub struct Proxy {
    pub url: String,
    pub delay: watch::Sender<Delay>,
}

impl Proxy {
    pub async fn start(port: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("redis://{}", listener.local_addr().unwrap());
        let (delay, delays) = watch::channel(Some(Duration::ZERO));
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                let Ok(server) = TcpStream::connect(("127.0.0.1", port)).await else { continue };
                let (from_client, to_client) = client.into_split();
                let (from_server, to_server) = server.into_split();
                tokio::spawn(relay(from_client, to_server, delays.clone()));
                tokio::spawn(relay(from_server, to_client, delays.clone()));
            }
        });
        Self { url, delay }
    }
}

/// What was held back arrives when the link is mended, long after it was sent.
async fn relay(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    mut delays: watch::Receiver<Delay>,
) -> Option<()> {
    let mut buffer = vec![0; 1 << 16];
    loop {
        let count = from.read(&mut buffer).await.ok().filter(|&count| count > 0)?;
        let delay = (*delays.wait_for(Option::is_some).await.ok()?)?;
        tokio::time::sleep(delay).await;
        to.write_all(&buffer[..count]).await.ok()?;
    }
}
