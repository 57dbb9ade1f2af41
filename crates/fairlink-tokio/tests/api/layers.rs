//! The layers, with axum and tonic as they are.

use axum::body::Body;
use axum::extract::Request;
use axum::{Router, routing::get};
use fairlink_tokio::{Error, HttpLimitLayer, LimitLayer, Plan};
use futures_util::future::join_all;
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
