//! A mock of an LLM server, which streams a prompt's words back, one token on each line.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::http::{HeaderMap, StatusCode, header::RETRY_AFTER};
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use futures_util::{StreamExt, stream};
use tokio::net::TcpListener;

const TIME_PER_TOKEN: Duration = Duration::from_millis(20);

/// It serves on loopback until the program ends.
pub async fn start() -> std::io::Result<SocketAddr> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    tokio::spawn(axum::serve(listener, Router::new().route("/complete", post(complete))).into_future());
    Ok(address)
}

/// The prompt `overload` gets the answer of a server whose own quota is used up.
async fn complete(headers: HeaderMap, prompt: String) -> Response {
    if prompt == "overload" {
        return (StatusCode::TOO_MANY_REQUESTS, [(RETRY_AFTER, "2")]).into_response();
    }
    let words = prompt.split_whitespace().take(crate::max_tokens(&headers) as usize);
    let tokens: Vec<String> = words.map(|word| format!("{word}\n")).collect();
    let slowly = stream::iter(tokens).then(async |token| {
        tokio::time::sleep(TIME_PER_TOKEN).await;
        Ok::<_, Infallible>(token)
    });
    Body::from_stream(slowly).into_response()
}
