//! An API that shares 500 requests a second between free and paid plans.
//!
//! ```sh
//! cargo run --example api --features http -- 127.0.0.1:3000 secret-one secret-two
//! curl -i http://127.0.0.1:3000/
//! curl -i -H 'x-api-key: secret-one' http://127.0.0.1:3000/usage
//! ```

use std::collections::HashSet;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use axum::extract::{ConnectInfo, Request};
use axum::{Router, routing::get};
use fairlink_tokio::{HttpLimitLayer, Limiter, Plan, Rate, Weight};
use tokio::net::TcpListener;

#[derive(Clone, PartialEq, Eq, Hash)]
enum Tenant {
    Paid(String),
    /// By address, so that making up keys gains nothing.
    Free(Option<IpAddr>),
}

fn tenant(paid_keys: &HashSet<String>, request: &Request) -> Tenant {
    let key = request.headers().get("x-api-key").and_then(|key| paid_keys.get(key.to_str().ok()?));
    let address = request.extensions().get::<ConnectInfo<SocketAddr>>().map(|peer| peer.ip());
    key.cloned().map_or(Tenant::Free(address), Tenant::Paid)
}

fn plans() -> Result<Limiter<Tenant>> {
    let limiter = Limiter::new(Rate::per_second(500)?);
    // However many free users there are, they get a fifth when the paying ones are busy.
    limiter.set_group("free", Plan::new())?;
    limiter.set_group("paid", Plan::new().weight(Weight::new(4.0)?))?;
    limiter.set_default_plan(Plan::new().group("free").cap(Rate::per_second(2)?).max_waiting(2))?;
    let paid = Plan::new().group("paid").cap(Rate::per_second(200)?).burst(50).max_waiting(200);
    limiter.set_rule(move |tenant| matches!(tenant, Tenant::Paid(_)).then(|| paid.clone()))?;
    Ok(limiter)
}

#[tokio::main]
async fn main() -> Result<()> {
    let mut arguments = std::env::args().skip(1);
    let listen = arguments.next().context("usage: api LISTEN [PAID_KEY]...")?;
    let (paid_keys, limiter) = (Arc::new(arguments.collect()), plans()?);

    let identify = move |request: &Request| tenant(&paid_keys, request);
    let usage = {
        let (limiter, identify) = (limiter.clone(), identify.clone());
        async move |request: Request| {
            let stats = limiter.stats(&identify(&request)).unwrap_or_default();
            format!("{} granted, {} refused\n", stats.granted, stats.refused)
        }
    };
    let layer = HttpLimitLayer::new(limiter, move |request: &Request| (identify(request), 1));
    let app = Router::new()
        .route("/", get("Hello\n"))
        .layer(layer.max_wait(Duration::from_secs(5)))
        .route("/usage", get(usage));

    let listener = TcpListener::bind(&listen).await.with_context(|| format!("cannot listen on {listen}"))?;
    println!("Listening on {}", listener.local_addr()?);
    Ok(axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>()).await?)
}
