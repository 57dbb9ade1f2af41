//! A status in the OpenMetrics text format.

use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;

use super::families::{FAMILIES, Family, Kind, Samples};
use crate::status::Status;

/// The body of a scrape.
pub(super) fn encode(status: Status) -> Result<String, fmt::Error> {
    let mut registry = Registry::with_prefix("fairlink");
    registry.register_collector(Box::new(status));
    let mut body = String::new();
    text::encode(&mut body, &registry)?;
    Ok(body)
}

impl Collector for Status {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        for family in FAMILIES {
            encode_family(&mut encoder, family, self)?;
        }
        Ok(())
    }
}

fn encode_family(encoder: &mut DescriptorEncoder<'_>, family: &Family, status: &Status) -> fmt::Result {
    let metric_type = match family.kind {
        Kind::Counter => MetricType::Counter,
        Kind::Gauge => MetricType::Gauge,
    };
    let mut encoder = encoder.encode_descriptor(family.name, family.help, None, metric_type)?;
    let mut sample = |labels: &[(&str, &str)], value: f64| {
        let encoder = encoder.encode_family(&labels)?;
        match family.kind {
            Kind::Counter => ConstCounter::new(value).encode(encoder),
            Kind::Gauge => ConstGauge::new(value).encode(encoder),
        }
    };
    let device = ("device", status.device.as_str());
    match family.samples {
        Samples::Device(value_of) => sample(&[device], value_of(status))?,
        Samples::Direction(value_of) => {
            for side in &status.directions {
                sample(&[device, ("direction", side.direction.name())], value_of(side))?;
            }
        }
        Samples::Class(value_of) => {
            for side in &status.directions {
                let direction = ("direction", side.direction.name());
                for class in &side.classes {
                    let Some(value) = value_of(class) else { continue };
                    let parent = class.parent.as_deref().unwrap_or_default();
                    sample(&[device, direction, ("class", &class.name), ("parent", parent)], value)?;
                }
            }
        }
    }
    Ok(())
}
