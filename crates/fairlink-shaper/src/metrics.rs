//! The status as Prometheus metrics, at `/metrics`.

use std::fmt;
use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric, text};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;

use crate::shaper::Shaper;
use crate::status::{Class, Side, State, Status};

/// A name, a type, what it means, and how to get it.
type Metric<T, V> = (&'static str, MetricType, &'static str, fn(&T) -> V);

const OF_SIDES: [Metric<Side, f64>; 9] = [
    ("link_bits_per_second", Gauge, "The policy's rate.", |it| it.link_bps),
    ("unmatched_packets", Counter, "Packets that matched no rule.", |it| it.unmatched_packets as f64),
    ("unmatched_bytes", Counter, "Their bytes.", |it| it.unmatched_bytes as f64),
    ("overrun_packets", Counter, "Packets lost because the shaper could not read fast enough.", |it| {
        it.overrun_packets as f64
    }),
    ("refused_packets", Counter, "Packets that were due and could not be sent.", |it| {
        it.refused_packets as f64
    }),
    ("upkeep_sent_packets", Counter, "ARP, DHCP and the like, sent.", |it| it.upkeep.sent_packets as f64),
    ("upkeep_dropped_packets", Counter, "The same, dropped.", |it| it.upkeep.dropped_packets as f64),
    ("memory_bytes", Gauge, "What waiting packets take.", |it| it.memory_bytes as f64),
    ("memory_limit_bytes", Gauge, "What they may take.", |it| it.memory_limit_bytes as f64),
];

/// Counts are for leaves only, so that they can be summed.
fn of_leaf(class: &Class, value: u64) -> Option<f64> {
    class.leaf.then_some(value as f64)
}

const OF_CLASSES: [Metric<Class, Option<f64>>; 13] = [
    ("sent_packets", Counter, "Packets sent.", |it| of_leaf(it, it.counts.sent_packets)),
    ("sent_bytes", Counter, "Bytes sent, with the link's overhead.", |it| of_leaf(it, it.counts.sent_bytes)),
    ("dropped_packets", Counter, "Packets dropped.", |it| of_leaf(it, it.counts.dropped_packets)),
    ("dropped_bytes", Counter, "Bytes dropped.", |it| of_leaf(it, it.counts.dropped_bytes)),
    ("late_packets", Counter, "The dropped packets that CoDel chose.", |it| {
        of_leaf(it, it.counts.late_packets)
    }),
    ("marked_packets", Counter, "Packets that CoDel marked.", |it| of_leaf(it, it.counts.marked_packets)),
    ("delay_seconds", Counter, "The sum of the waits of the packets sent.", |it| {
        it.leaf.then_some(it.counts.total_delay_s)
    }),
    ("max_delay_seconds", Gauge, "The longest wait in about the last second.", |it| {
        it.leaf.then_some(it.counts.max_delay_s)
    }),
    ("queued_bytes", Gauge, "Bytes that wait.", |it| of_leaf(it, it.counts.queued_bytes)),
    ("hosts", Gauge, "Hosts that have classes of their own.", |it| it.hosts.map(|hosts| hosts as f64)),
    ("floor_bits_per_second", Gauge, "The class's floor.", |it| it.floor_bps),
    ("guaranteed_bits_per_second", Gauge, "What it gets whatever the others do.", |it| it.guaranteed_bps),
    ("cap_bits_per_second", Gauge, "Its cap.", |it| it.cap_bps),
];

fn encode<'a>(
    encoder: &mut DescriptorEncoder<'_>,
    (name, kind, help): (&str, MetricType, &str),
    samples: impl Iterator<Item = (Vec<(&'static str, &'a str)>, f64)>,
) -> fmt::Result {
    let mut family = encoder.encode_descriptor(name, help, None, kind)?;
    for (labels, value) in samples {
        let sample = family.encode_family(&labels)?;
        match kind {
            Counter => ConstCounter::new(value).encode(sample),
            _ => ConstGauge::new(value).encode(sample),
        }?;
    }
    Ok(())
}

impl Collector for Status {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let device = ("device", self.device.as_str());
        let shaping = (vec![device], f64::from(self.state == State::Shaping));
        encode(
            &mut encoder,
            ("shaping", Gauge, "1 while the interface is up and hooked on to."),
            [shaping].into_iter(),
        )?;
        let sides =
            || self.directions.iter().map(|side| (side, [device, ("direction", side.direction.name())]));
        for (name, kind, help, get) in OF_SIDES {
            encode(
                &mut encoder,
                (name, kind, help),
                sides().map(|(side, labels)| (labels.to_vec(), get(side))),
            )?;
        }
        for (name, kind, help, get) in OF_CLASSES {
            let samples = sides().flat_map(|(side, labels)| {
                side.classes.iter().filter_map(move |class| {
                    let own = [
                        ("class", class.name.as_str()),
                        ("parent", class.parent.as_deref().unwrap_or_default()),
                    ];
                    Some(([labels, own].concat(), get(class)?))
                })
            });
            encode(&mut encoder, (&format!("class_{name}"), kind, help), samples)?;
        }
        Ok(())
    }
}

/// A client gets so long to ask, and ten times that to read the answer.
const PATIENCE: Duration = Duration::from_secs(2);
const THREADS: usize = 2;

pub(crate) fn serve(listener: TcpListener, shaper: Arc<Shaper>) -> io::Result<()> {
    (0..THREADS).try_for_each(|_| {
        let (listener, shaper) = (listener.try_clone()?, shaper.clone());
        let serve = move || {
            for stream in listener.incoming() {
                match stream {
                    Ok(stream) => _ = answer(stream, &shaper),
                    Err(_) => std::thread::sleep(PATIENCE),
                }
            }
        };
        std::thread::Builder::new().name("metrics".to_owned()).spawn(serve).map(drop)
    })
}

/// `None` if it is no HTTP request.
fn asks_for_metrics(stream: &mut TcpStream, began: Instant) -> io::Result<Option<bool>> {
    let (mut bytes, mut length) = ([0; 8192], 0);
    loop {
        stream.set_read_timeout(Some(PATIENCE.saturating_sub(began.elapsed())))?;
        let count = stream.read(&mut bytes[length..])?;
        length += count;
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&bytes[..length]) {
            Ok(httparse::Status::Partial) if count > 0 => {}
            Ok(httparse::Status::Complete(_)) => {
                let path = request.path.and_then(|path| path.split('?').next());
                return Ok(Some(request.method == Some("GET") && path == Some("/metrics")));
            }
            _ => return Ok(None),
        }
    }
}

fn answer(mut stream: TcpStream, shaper: &Shaper) -> io::Result<()> {
    let (began, mut body) = (Instant::now(), String::new());
    let (code, kind) =
        match asks_for_metrics(&mut stream, began)?.map(|wanted| wanted.then(|| shaper.status())) {
            Some(Some(Ok(status))) => {
                let mut registry = Registry::with_prefix("fairlink");
                registry.register_collector(Box::new(status));
                text::encode(&mut body, &registry).map_err(io::Error::other)?;
                ("200 OK", "application/openmetrics-text; version=1.0.0; charset=utf-8")
            }
            Some(Some(Err(_))) => ("503 Service Unavailable", "text/plain"),
            Some(None) => {
                body += "The metrics are at /metrics.\n";
                ("404 Not Found", "text/plain")
            }
            None => ("400 Bad Request", "text/plain"),
        };
    let length = body.len();
    let head = format!(
        "HTTP/1.1 {code}\r\nContent-Type: {kind}\r\nContent-Length: {length}\r\nConnection: close\r\n\r\n"
    );
    for mut rest in [head.as_bytes(), body.as_bytes()] {
        while !rest.is_empty() {
            stream.set_write_timeout(Some((10 * PATIENCE).saturating_sub(began.elapsed())))?;
            rest = &rest[stream.write(rest)?..];
        }
    }
    Ok(())
}
