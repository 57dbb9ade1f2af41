//! How a leaf queues its packets: the keys `queue` and `codel`, and `per` with those that go with it.

use std::time::Duration;

use fairlink::FqCodel;
use fairlink_text::{Diagnostic, Problem, quoted, units};

use super::choices::{ENDS, QUEUE_KINDS};
use super::table::{Table, Value};
use super::values::{one_of, packet_size, whole_number};
use super::{ends, keys};
use crate::model::{LinkSettings, PerHost};

/// The greatest `max_hosts` of one class.
const MAX_HOSTS: u32 = 1_000_000;

/// The keys `queue` and `codel` of one table. Each is inherited on its own.
#[derive(Default)]
pub(super) struct QueueKeys {
    has_flow_queues: Option<bool>,
    /// Boxed, since one of these is kept for every class and few have the key.
    codel: Option<Box<FqCodel>>,
}

impl QueueKeys {
    pub fn read(table: Table<'_>) -> Self {
        let codel = table.get("codel").and_then(|value| table.note(read_codel(value)));
        let kind = |text: &str| one_of("queue", QUEUE_KINDS, &text.replace('_', "-"));
        Self { has_flow_queues: table.optional("queue", kind), codel: codel.map(Box::new) }
    }

    pub fn has_codel(&self) -> bool {
        self.codel.is_some()
    }

    /// A leaf's flow queues, given the keys of its own table and of those above it, nearest first.
    pub fn flow_queues<'a>(path: impl IntoIterator<Item = &'a Self>) -> Option<FqCodel> {
        let mut has_flow_queues = None;
        let mut codel = None;
        for keys in path {
            has_flow_queues = has_flow_queues.or(keys.has_flow_queues);
            codel = codel.or(keys.codel.as_deref().copied());
        }
        (has_flow_queues == Some(true)).then(|| codel.unwrap_or_default())
    }
}

fn read_codel(value: Value<'_>) -> Result<FqCodel, Diagnostic> {
    let table = value.table("`codel`", r#"codel = { target = "5ms", ecn = true }"#)?;
    table.allow(keys::CODEL);
    let time = |text: &str| match units::duration(text)? {
        Duration::ZERO => {
            Err(Problem::new(format!("{} is too short", quoted(text)), r#"give a time like "5ms""#))
        }
        time => Ok(time),
    };
    let mut settings = FqCodel::new().quantum(table.optional("quantum", |text| packet_size(text, 1)));
    if let Some(target) = table.optional("target", time) {
        settings = settings.target(target);
    }
    if let Some(interval) = table.optional("interval", time) {
        settings = settings.interval(interval);
    }
    if let Some(flows) = table.optional("flows", whole_number(1, 65_536)) {
        settings = settings.flows(flows as u32);
    }
    Ok(settings.marking(table.flag("ecn").unwrap_or(true)))
}

/// Reads `per` and its companions, but not the cap and the burst of each host.
pub(super) fn read_per(table: Table<'_>, link: &LinkSettings) -> Option<PerHost> {
    let Some(per) = table.get("per") else {
        for value in ["max_hosts", "ipv4_prefix", "ipv6_prefix"].into_iter().filter_map(|key| table.get(key))
        {
            let help = r#"add per = "src" or per = "dst", or remove this key"#;
            table.refuse(value.error(Problem::new("the class has no `per`", help)));
        }
        return None;
    };
    let end = table.note(per.read(|text| one_of("address", ENDS, text)));
    let by_source = end.and_then(|end| table.note(ends::is_source(end, per, link))).unwrap_or(false);
    if let Some(end) = end {
        ends::warn_if_one_sided(end, per, link);
    }
    Some(PerHost {
        by_source,
        ipv4_prefix: table.optional("ipv4_prefix", whole_number(1, 32)).unwrap_or(32) as u8,
        ipv6_prefix: table.optional("ipv6_prefix", whole_number(1, 128)).unwrap_or(64) as u8,
        limit: table.optional("max_hosts", whole_number(1, MAX_HOSTS.into())).unwrap_or(1000) as u32,
        cap: None,
        burst: None,
    })
}
