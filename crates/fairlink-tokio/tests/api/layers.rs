//! The layers, with axum and tonic as they are.

use axum::body::Body;
use axum::extract::Request;
use axum::{Extension, Router, routing::get};
use fairlink_tokio::{Error, HttpLimitLayer, HttpPermitLayer, LimitLayer, Limiter, Plan, Settlement};
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use tonic::transport::{Channel, Server, server::TcpIncoming};
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use tower::{Layer, ServiceExt, service_fn};

use crate::load::{limiter, ms, rate};

#[tokio::test(start_paused = true)]
async fn the_plain_layer_charges_the_requests_cost_and_gives_up_in_time() {
    let limiter = limiter(100, &[]);
    let inner = service_fn(async |cost: u64| if cost == 0 { Err("no cost") } else { Ok(cost) });
    let service = LimitLayer::new(limiter.clone(), |&cost: &u64| (0, cost)).max_wait(ms(150)).layer(inner);
    let answers = join_all([0, 10, 10, 10].map(|cost| service.clone().oneshot(cost))).await;
    let [Err(failure), Ok(10), Ok(10), Err(refusal)] = &answers[..] else { panic!("{answers:?}") };
    assert_eq!(failure.to_string(), "no cost");
    assert!(matches!(refusal.downcast_ref(), Some(Error::TimedOut { .. })), "{refusal:?}");
    assert_eq!(limiter.stats(&0).unwrap().cost, 20);
}

#[tokio::test(start_paused = true)]
async fn under_axum_a_full_queue_answers_429_with_retry_after() {
    let limiter = limiter(2, &[Plan::new().max_waiting(2)]);
    limiter.set_rule(|_| Some(Plan::new().group("missing"))).unwrap();
    let by_query = |request: &Request| (request.uri().query().map_or(0, str::len), 1);
    let app = Router::new().route("/", get("hello")).layer(HttpLimitLayer::new(limiter, by_query));
    let call = |path| app.clone().oneshot(Request::get(path).body(Body::empty()).unwrap());
    let responses: Vec<_> =
        join_all(["/", "/", "/", "/", "/?x"].map(call)).await.into_iter().flatten().collect();
    assert_eq!(
        responses.iter().map(|it| it.status().as_u16()).collect::<Vec<_>>(),
        [200, 200, 200, 429, 500]
    );
    assert_eq!(responses[3].headers()["retry-after"], "2");
    assert!(
        matches!(responses[3].extensions().get(), Some(&Error::QueueFull { retry_after, .. }) if retry_after == ms(1500))
    );
}

#[tokio::test]
async fn under_tonic_it_answers_resource_exhausted() {
    let limiter = limiter(1, &[Plan::new().max_waiting(0).cap(rate(1))]);
    let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
    let address = format!("http://{}", incoming.local_addr().unwrap());
    let layer = HttpLimitLayer::new(limiter, |_: &Request<tonic::body::Body>| (0, 1000));
    let health = tonic_health::server::health_reporter().1;
    tokio::spawn(Server::builder().layer(layer).add_service(health).serve_with_incoming(incoming));

    let mut client = HealthClient::new(Channel::from_shared(address).unwrap().connect().await.unwrap());
    client.check(HealthCheckRequest::default()).await.unwrap();
    let status = client.check(HealthCheckRequest::default()).await.unwrap_err();
    let pushback: u64 =
        status.metadata().get("grpc-retry-pushback-ms").unwrap().to_str().unwrap().parse().unwrap();
    assert_eq!(status.code(), tonic::Code::ResourceExhausted, "{status:?}");
    assert!((900_000..=1_000_000).contains(&pushback), "{status:?}");
}

#[tokio::test(start_paused = true)]
async fn the_permit_layer_holds_a_seat_until_the_body_ends_and_lets_the_handler_settle() {
    let limiter = Limiter::<u8>::builder(rate(1000)).max_in_flight(1).build();
    limiter.set_default_plan(Plan::new().cap(rate(1)).exact_burst(100)).unwrap();
    let streaming = async |Extension(settlement): Extension<Settlement>| {
        settlement.settle(30).unwrap();
        Body::from_stream(stream::iter(["one", "two"].map(Ok::<_, Error>)))
    };
    let estimate = |request: &Request| request.uri().query().map(|cost| (0, cost.parse::<u64>().unwrap()));
    let layer = HttpPermitLayer::new(limiter.clone(), estimate).max_wait(ms(500)).rate_limit_headers(true);
    let app = Router::new().route("/", get(streaming)).route("/health", get("ok")).layer(layer);
    let call =
        async |path| app.clone().oneshot(Request::get(path).body(Body::empty()).unwrap()).await.unwrap();

    let response = call("/?80").await;
    let quota = ["limit", "remaining", "reset"].map(|name| &response.headers()[format!("ratelimit-{name}")]);
    assert_eq!(quota, ["100", "70", "30"]);
    let mut chunks = response.into_body().into_data_stream();
    assert_eq!(chunks.next().await.unwrap().unwrap(), "one");
    let statuses =
        join_all(["/?1", "/?101", "/health"].map(call)).await.into_iter().map(|it| it.status().as_u16());
    assert_eq!(statuses.collect::<Vec<_>>(), [429, 413, 200]);

    assert_eq!(chunks.by_ref().count().await, 1);
    assert_eq!(call("/?1").await.status(), 200);
    assert_eq!(limiter.stats(&0).map(|stats| (stats.cost, stats.in_flight)), Some((60, 0)));
    limiter.close();
    assert_eq!(call("/?1").await.status(), 503);
}

#[tokio::test]
async fn tonic_takes_the_permit_layer() {
    let limiter = limiter(1000, &[Plan::new().cap(rate(1)).exact_burst(1000)]);
    let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
    let address = format!("http://{}", incoming.local_addr().unwrap());
    let layer =
        HttpPermitLayer::new(limiter, |_: &Request<tonic::body::Body>| Some((0, 1000))).max_wait(ms(60_000));
    let health = tonic_health::server::health_reporter().1;
    tokio::spawn(Server::builder().layer(layer).add_service(health).serve_with_incoming(incoming));

    let mut client = HealthClient::new(Channel::from_shared(address).unwrap().connect().await.unwrap());
    client.check(HealthCheckRequest::default()).await.unwrap();
    assert_eq!(
        client.check(HealthCheckRequest::default()).await.unwrap_err().code(),
        tonic::Code::ResourceExhausted
    );
}
