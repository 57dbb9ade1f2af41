//! The events. A recorder and a subscriber are global, so this has a process of its own.

use std::time::Duration;

use fairlink_tokio::{Limiter, Rate};
use futures_util::FutureExt;

#[tokio::test(start_paused = true)]
async fn it_tells_metrics_and_tracing_what_it_does() {
    let log = tempfile::NamedTempFile::new().unwrap();
    tracing_subscriber::fmt().with_max_level(tracing::Level::DEBUG).with_writer(log.reopen().unwrap()).init();
    let recorder = metrics_exporter_prometheus::PrometheusBuilder::new().install_recorder().unwrap();

    let limiter = Limiter::<usize>::builder(Rate::per_second(10).unwrap()).name("a \"b\"").build();
    limiter.acquire(&0, 5).await.unwrap();
    limiter.try_acquire(&0, 5).unwrap_err();
    assert!(limiter.acquire(&0, 5).now_or_never().is_none());
    limiter.reserve(&0, 7).await.unwrap().settle(3);
    limiter.pause_for(Duration::from_secs(2));

    let text = recorder.render();
    for line in [
        r#"requests_total{limiter="a \"b\"",outcome="granted"} 2"#,
        r#"requests_total{limiter="a \"b\"",outcome="busy"} 1"#,
        r#"requests_total{limiter="a \"b\"",outcome="cancelled"} 1"#,
        r#"charged_total{limiter="a \"b\""} 12"#,
        r#"refunded_total{limiter="a \"b\""} 4"#,
        r#"wait_seconds_sum{limiter="a \"b\""} 0.5"#,
    ] {
        assert!(text.contains(&format!("fairlink_limiter_{line}\n")), "{line} is not in {text}");
    }
    let text = std::fs::read_to_string(log.path()).unwrap();
    for event in ["outcome=\"busy\"", "cost=7 waited=500ms", "paused for 2s"] {
        assert!(text.contains(event), "{event} is not in {text}");
    }
}
