//! How a leaf queues its packets: the keys `queue` and `codel`, and `per` with those that go with it.

use std::time::Duration;

use fairlink::{FqCodel, Rate};

use super::choices::{HOST_ADDRESSES, QUEUE_KINDS};
use super::document::{Table, Value, one_of, whole_number};
use super::{keys, packet_size};
use crate::model::PerHost;
use fairlink_text::{Diagnostic, Problem, quoted, units};

const MOST_HOSTS: u32 = 1_000_000;

/// What one table says, which may be nothing.
#[derive(Clone, Copy, Default)]
pub(super) struct Queue {
    has_flows: Option<bool>,
    settings: Option<FqCodel>,
}

impl Queue {
    pub fn read(table: Table<'_>) -> Result<Self, Diagnostic> {
        let kind = |text: &str| one_of("queue", QUEUE_KINDS, &text.replace('_', "-"));
        let settings = table.get("codel").map(read_codel).transpose()?;
        Ok(Self { has_flows: table.optional("queue", kind)?, settings })
    }

    /// With what it does not say taken from above.
    pub fn or(self, above: Self) -> Self {
        Self { has_flows: self.has_flows.or(above.has_flows), settings: self.settings.or(above.settings) }
    }

    pub fn flow_queues(self) -> Option<FqCodel> {
        (self.has_flows == Some(true)).then(|| self.settings.unwrap_or_default())
    }
}

fn read_codel(value: Value<'_>) -> Result<FqCodel, Diagnostic> {
    let table = value.table("`codel`", r#"codel = { target = "5ms", ecn = true }"#)?;
    table.allow(keys::CODEL)?;
    let time = |text: &str| match units::duration(text)? {
        Duration::ZERO => {
            Err(Problem::new(format!("{} is too short", quoted(text)), r#"give a time like "5ms""#))
        }
        time => Ok(time),
    };
    let mut settings = FqCodel::new().quantum(table.optional("quantum", |text| packet_size(text, 1))?);
    if let Some(target) = table.optional("target", time)? {
        settings = settings.target(target);
    }
    if let Some(interval) = table.optional("interval", time)? {
        settings = settings.interval(interval);
    }
    if let Some(flows) = table.optional("flows", whole_number(1, 65_536))? {
        settings = settings.flows(flows as u32);
    }
    Ok(settings.marking(table.get("ecn").map_or(Ok(true), Value::boolean)?))
}

/// `cap` and `burst` are those that the table gives.
pub(super) fn read_per(
    table: Table<'_>,
    cap: Option<Rate>,
    burst: Option<u64>,
) -> Result<Option<PerHost>, Diagnostic> {
    let Some(by_source) = table.optional("per", |text| one_of("address", HOST_ADDRESSES, text))? else {
        let stray = ["max_hosts", "ipv4_prefix", "ipv6_prefix"].into_iter().find_map(|key| table.get(key));
        let problem = || {
            Problem::new("the class has no `per`", r#"add per = "src" or per = "dst", or remove this key"#)
        };
        return stray.map_or(Ok(None), |value| Err(value.error(problem())));
    };
    Ok(Some(PerHost {
        by_source,
        ipv4_prefix: table.optional("ipv4_prefix", whole_number(1, 32))?.unwrap_or(32) as u8,
        ipv6_prefix: table.optional("ipv6_prefix", whole_number(1, 128))?.unwrap_or(64) as u8,
        limit: table.optional("max_hosts", whole_number(1, MOST_HOSTS.into()))?.unwrap_or(1000) as u32,
        cap,
        burst,
    }))
}
