//! The keys of one `[[class]]` table.

use std::collections::HashSet;
use std::sync::Arc;

use fairlink::{Priority, Rate};
use fairlink_text::{Diagnostic, Problem, quoted, units};

use super::queues::read_per;
use super::table::{Table, Value};
use super::values::{bucket_depth, packet_size, read_buffer, whole_number};
use super::{keys, rules};
use crate::model::rule::RuleSet;
use crate::model::{Class, LinkSettings, PerHost, Police, Profile, TokenBucket};

/// The keys that [`check_inner`] objects to.
pub(super) const LEAF_KEYS: [&str; 3] = ["arrival_burst", "quantum", "regulate"];

/// The different profiles that have been seen, so that classes with equal ones share one.
#[derive(Default)]
pub(super) struct Profiles(HashSet<Arc<Profile>>);

impl Profiles {
    pub fn intern(&mut self, profile: Profile) -> Arc<Profile> {
        if let Some(known) = self.0.get(&profile) {
            return Arc::clone(known);
        }
        let shared = Arc::new(profile);
        self.0.insert(Arc::clone(&shared));
        shared
    }
}

/// Reads all that does not depend on the class's place in the tree, and adds its rules to `rule_set`.
pub(super) fn read(
    table: Table<'_>,
    name: String,
    link: &LinkSettings,
    rule_set: &mut RuleSet,
    profiles: &mut Profiles,
) -> Class {
    let max = table.optional("max", units::rate);
    if !table.has("max") {
        table.warn("burst", "ignored, since the class has no cap", "give it a `max`, or remove this key");
    }
    let mut profile = Profile {
        burst: None,
        written_burst: table.optional("burst", units::size),
        per_host: read_per(table, link),
        flow_queues: None,
        buffer: read_buffer(table, "buffer", link.max_packet).unwrap_or(link.buffer),
        arrival_burst: table.optional("arrival_burst", units::size),
        max_frame: table.optional("max_packet", |text| max_frame(text, link)).unwrap_or(link.max_frame),
        max_packet: link.max_packet,
        quantum: table.optional("quantum", quantum),
        police: None,
        regulate: table.optional("regulate", units::rate),
    };
    let cap = profile.place_cap(max);
    let floor = table.optional("min", |text| floor(text, cap));
    if is_out_of_reach(floor, profile.per_host) {
        let help = "lower it, or raise `max` or `max_hosts`";
        table.warn("min", "all its hosts together cannot use so much", help);
    }
    Class {
        name,
        line: Some(table.line),
        parent: None,
        children: Vec::new(),
        weight: table.optional("weight", weight).unwrap_or(1.0),
        cap,
        floor,
        has_own_floor: floor.is_some(),
        suspended: table.flag("suspended").unwrap_or(false),
        priority: table.optional("priority", priority).unwrap_or_default(),
        rules: rules::read(table, link, rule_set),
        profile: profiles.intern(profile),
    }
}

/// Whether a floor is above the caps of all hosts together, counting the class that the overflow shares.
pub(super) fn is_out_of_reach(floor: Option<Rate>, per_host: Option<PerHost>) -> bool {
    let (Some(floor), Some(per_host)) = (floor, per_host) else { return false };
    let classes = f64::from(per_host.limit + 1);
    per_host.cap.is_some_and(|cap| floor.as_per_second() > cap.as_per_second() * classes)
}

/// Objects to the [`LEAF_KEYS`] in the table of a class that has children.
pub(super) fn check_inner(table: Table<'_>) -> Result<(), Diagnostic> {
    table.warn("arrival_burst", "ignored, since only leaves have a delay bound", "put it on the leaves");
    table.warn("quantum", "ignored, since only leaves have a quantum", "put it on the leaves");
    if let Some(value) = table.get("regulate") {
        let help = "put it on the leaves, or limit their sum with `max` or `police`";
        return Err(value.error(Problem::new("only a leaf can have a regulator", help)));
    }
    Ok(())
}

/// Reads the `police` key of a class whose packets have up to `largest` bytes.
pub(super) fn read_police(value: Value<'_>, largest: u32) -> Result<Police, Diagnostic> {
    const EXAMPLE: &str = r#"police = { rate = "4Mbit", burst = "50kB" }"#;
    let table = value.table("the policer", EXAMPLE)?.allow(keys::POLICE);
    let peak = table.optional("peak", units::rate);
    if table.has("peak") && !table.has("rate") && !table.has("burst") {
        return Ok(Police { average: None, peak });
    }
    let rate = table.require("rate", r#""4Mbit""#)?.read(units::rate)?;
    let burst = table.require("burst", r#""50kB""#)?.read(|text| bucket_depth(text, largest))?;
    Ok(Police { average: Some(TokenBucket { rate, burst }), peak })
}

fn floor(text: &str, cap: Option<Rate>) -> Result<Rate, Problem> {
    let floor = units::rate(text)?;
    if cap.is_some_and(|cap| floor > cap) {
        return Err(Problem::new("the floor is above the class's `max`", "lower `min` or raise `max`"));
    }
    Ok(floor)
}

fn max_frame(text: &str, link: &LinkSettings) -> Result<u32, Problem> {
    let size = packet_size(text, 1)?;
    if size > link.max_frame {
        let message = format!("it is above the link's `max_packet`, {} bytes", link.max_frame);
        return Err(Problem::new(message, "lower it, or raise the link's"));
    }
    Ok(size)
}

fn quantum(text: &str) -> Result<u32, Problem> {
    let size = units::size(text)?;
    if !(1..=u32::MAX.into()).contains(&size) {
        let help = format!("give from 1 to {}, such as 1514", u32::MAX);
        return Err(Problem::new(format!("{size} bytes is out of range"), help));
    }
    Ok(size as u32)
}

pub(super) fn priority(text: &str) -> Result<Priority, Problem> {
    Ok(Priority::new(whole_number(0, 7)(text)? as u8).unwrap_or_default())
}

pub(super) fn weight(text: &str) -> Result<f64, Problem> {
    const HELP: &str = "give a positive number such as 1 or 2.5; to hold a class back, give it a `max`";
    match text.trim().parse::<f64>() {
        Ok(weight) if (1e-12..=1e15).contains(&weight) => Ok(weight),
        Ok(0.0) => Err(Problem::new("a class of weight zero would never be served", HELP)),
        Ok(weight) if weight > 0.0 => {
            Err(Problem::new(format!("{} is out of range", quoted(text)), "give from 1e-12 to 1e15"))
        }
        _ => Err(Problem::new(format!("{} is not a positive number", quoted(text)), HELP)),
    }
}
