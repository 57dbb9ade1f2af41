//! A gateway that shares an LLM server's tokens, requests and seats among free and paying callers.
//!
//! ```sh
//! cd crates/fairlink-tokio
//! cargo run --example gateway --all-features -- 127.0.0.1:3000 examples/gateway/plans.toml
//! curl -iN -H 'x-api-key: secret-one' -H 'max-tokens: 4000' -d 'one token for each word' http://127.0.0.1:3000/complete
//! curl -H 'x-api-key: secret-one' http://127.0.0.1:3000/usage
//! curl http://127.0.0.1:3000/metrics
//! ```
//!
//! With a store's URL and their number as further arguments, several gateways share the one quota.

mod upstream;

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use axum::body::Body;
use axum::extract::{ConnectInfo, Request, State};
use axum::http::{HeaderMap, StatusCode, Uri, header::RETRY_AFTER};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Extension, Router};
use fairlink_tokio::{HttpPermitLayer, Limiter, Plans, Rate, Resource, Settlement};
use fairlink_valkey::Cluster;
use futures_util::TryStreamExt;
use hyper_util::client::legacy::{Client, connect::HttpConnector};
use hyper_util::rt::TokioExecutor;
use metrics_exporter_prometheus::PrometheusBuilder;
use tokio::net::TcpListener;

#[derive(Clone, PartialEq, Eq, Hash, serde::Deserialize)]
#[serde(from = "String")]
enum Tenant {
    Key(String),
    /// For a caller without a known key, so that making up keys gains nothing.
    Address(Option<IpAddr>),
}

impl From<String> for Tenant {
    fn from(key: String) -> Self {
        Self::Key(key)
    }
}

/// The name by which gateways know a tenant. It is written to the store, so a real one would use an account's id.
impl fmt::Display for Tenant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Key(key) => write!(f, "key {key}"),
            Self::Address(Some(address)) => write!(f, "address {address}"),
            Self::Address(None) => f.write_str("no address"),
        }
    }
}

#[derive(Clone)]
struct Gateway {
    limiter: Limiter<Tenant>,
    client: Client<HttpConnector, Body>,
    upstream: Uri,
}

impl Gateway {
    /// The limiter knows only the keys that a file of plans has listed.
    fn tenant(&self, request: &Request) -> Tenant {
        let key = request.headers().get("x-api-key").and_then(|key| key.to_str().ok());
        let known = key.map(|key| Tenant::Key(key.into())).filter(|key| self.limiter.stats(key).is_some());
        let address = request.extensions().get::<ConnectInfo<SocketAddr>>().map(|peer| peer.ip());
        known.unwrap_or(Tenant::Address(address))
    }
}

fn number(headers: &HeaderMap, name: &str) -> Option<u64> {
    headers.get(name)?.to_str().ok()?.parse().ok()
}

fn max_tokens(headers: &HeaderMap) -> u64 {
    number(headers, "max-tokens").unwrap_or(1000)
}

/// Counts the tokens of a response, and settles when the stream ends or its client goes.
struct Usage {
    settlement: Settlement,
    tokens: u64,
}

impl Usage {
    fn count(&mut self, chunk: &[u8]) {
        self.tokens += chunk.iter().filter(|&&byte| byte == b'\n').count() as u64;
    }
}

impl Drop for Usage {
    fn drop(&mut self) {
        self.settlement.settle(self.tokens).expect("a plain cost names no resource");
    }
}

async fn complete(
    State(gateway): State<Gateway>,
    Extension(settlement): Extension<Settlement>,
    mut request: Request,
) -> Response {
    let mut usage = Usage { settlement, tokens: 0 };
    *request.uri_mut() = gateway.upstream;
    request.extensions_mut().clear();
    let Ok(response) = gateway.client.request(request).await else {
        return StatusCode::BAD_GATEWAY.into_response();
    };
    if response.status() == StatusCode::TOO_MANY_REQUESTS {
        let seconds = number(response.headers(), RETRY_AFTER.as_str()).unwrap_or(1);
        gateway.limiter.pause_for(Duration::from_secs(seconds));
    }
    response.map(|body| {
        Body::from_stream(Body::new(body).into_data_stream().inspect_ok(move |chunk| usage.count(chunk)))
    })
}

async fn usage(State(gateway): State<Gateway>, request: Request) -> String {
    let stats = gateway.limiter.stats(&gateway.tenant(&request)).unwrap_or_default();
    format!(
        "{} requests, {} tokens, {} refused, {} in flight\n",
        stats.granted, stats.cost, stats.refused, stats.in_flight
    )
}

fn apply(limiter: &Limiter<Tenant>, text: &str) -> Result<()> {
    let plans: Plans<Tenant> = toml::from_str(text)?;
    Ok(limiter.apply(plans)?)
}

/// A file that cannot be applied leaves the plans as they are.
async fn follow_changes(limiter: Limiter<Tenant>, path: String, mut last: String) {
    loop {
        tokio::time::sleep(Duration::from_millis(500)).await;
        // An editor may have emptied or removed the file, to write it again.
        let text = tokio::fs::read_to_string(&path).await.unwrap_or_default();
        if !text.is_empty() && text != last {
            if let Err(error) = apply(&limiter, &text) {
                eprintln!("{path} is not applied: {error}");
            }
            last = text;
        }
    }
}

#[tokio::main]
async fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let (listen, path, cluster) = match &arguments[..] {
        [listen, path] => (listen, path, None),
        [listen, path, url, count] => {
            let count = count.parse().with_context(|| format!("{count:?} is not a number of gateways"))?;
            (listen, path, Some(Cluster::new(url, "gateway").replicas(count)))
        }
        _ => bail!("usage: gateway LISTEN PLANS.toml [STORE_URL GATEWAYS]"),
    };
    tracing_subscriber::fmt().with_writer(std::io::stderr).init();
    let metrics = PrometheusBuilder::new().install_recorder()?;

    let limiter = Limiter::builder(Rate::per_minute(1_000_000)?)
        .burst(250_000)
        .resource(Resource::new("requests", Rate::per_minute(6000)?).burst(500).per_request(1))
        .max_in_flight(32)
        .build();
    let text = std::fs::read_to_string(path).with_context(|| format!("cannot read {path}"))?;
    apply(&limiter, &text).with_context(|| format!("cannot apply {path}"))?;
    tokio::spawn(follow_changes(limiter.clone(), path.clone(), text));
    let member = match cluster {
        Some(cluster) => Some(Arc::new(cluster.join(&limiter).await?)),
        None => None,
    };
    let status = {
        let member = member.as_ref().map(Arc::downgrade).unwrap_or_default();
        async move || member.upgrade().map_or("alone\n".into(), |member| format!("{:#?}\n", member.status()))
    };

    let gateway = Gateway {
        limiter: limiter.clone(),
        client: Client::builder(TokioExecutor::new()).build_http(),
        upstream: format!("http://{}/complete", upstream::start().await?).parse()?,
    };
    let estimate = {
        let gateway = gateway.clone();
        move |request: &Request| {
            let is_charged = request.method() == "POST" && request.uri().path() == "/complete";
            is_charged.then(|| (gateway.tenant(request), max_tokens(request.headers())))
        }
    };
    let layer = HttpPermitLayer::new(limiter.clone(), estimate).max_wait(Duration::from_secs(10));
    let groups = async |State(gateway): State<Gateway>| format!("{:#?}\n", gateway.limiter.group_stats());
    let app = Router::new()
        .route("/complete", post(complete))
        .route("/usage", get(usage))
        .route("/groups", get(groups))
        .route("/cluster", get(status))
        .route("/metrics", get(async move || metrics.render()))
        .layer(layer.rate_limit_headers(true))
        .with_state(gateway);

    let listener = TcpListener::bind(&listen).await.with_context(|| format!("cannot listen on {listen}"))?;
    println!("Listening on {}", listener.local_addr()?);
    // Those that wait are answered 503 at once, and streams that have begun may end.
    let shutdown = async move {
        _ = tokio::signal::ctrl_c().await;
        limiter.close();
    };
    let service = app.into_make_service_with_connect_info::<SocketAddr>();
    axum::serve(listener, service).with_graceful_shutdown(shutdown).await?;
    if let Some(member) = member.and_then(Arc::into_inner) {
        member.leave().await?;
    }
    Ok(())
}
