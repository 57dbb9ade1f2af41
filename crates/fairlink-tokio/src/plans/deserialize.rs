//! Plans as serde reads them.

use std::collections::HashMap;
use std::fmt;
use std::hash::Hash;
use std::time::Duration;

use fairlink::{Priority, Rate, Weight};
use serde::de::{self, Error as _, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};

use crate::{Plan, Plans};

struct RateText(Rate);

impl<'de> Deserialize<'de> for RateText {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_str(RateVisitor)
    }
}

struct RateVisitor;

impl Visitor<'_> for RateVisitor {
    type Value = RateText;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a rate, such as \"600/min\"")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<RateText, E> {
        let Some((amount, period)) = read_rate(text) else {
            let cure =
                "write a whole amount in each s, min, h, day or week, as in \"600/min\" or \"100/10s\"";
            return Err(E::custom(format!("{text:?} is not a rate; {cure}")));
        };
        Rate::new(amount, period).map(RateText).map_err(|cause| E::custom(format!("{text:?}: {cause}")))
    }
}

/// A map in which a key that comes twice is an error. JSON's readers would keep the last in silence.
struct UniqueMap<K, V>(HashMap<K, V>);

impl<K, V> Default for UniqueMap<K, V> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<'de, K: Deserialize<'de> + Hash + Eq, V: Deserialize<'de>> Deserialize<'de> for UniqueMap<K, V> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self::default())
    }
}

impl<'de, K: Deserialize<'de> + Hash + Eq, V: Deserialize<'de>> Visitor<'de> for UniqueMap<K, V> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a map")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut entries: A) -> Result<Self, A::Error> {
        while let Some((key, value)) = entries.next_entry()? {
            if self.0.insert(key, value).is_some() {
                return Err(A::Error::custom("this name is given twice; keep one"));
            }
        }
        Ok(self)
    }
}

fn read_rate(text: &str) -> Option<(u64, Duration)> {
    let (amount, period) = text.split_once('/')?;
    let period = period.trim();
    let (count, unit) = period.split_at(period.find(|letter: char| !letter.is_ascii_digit())?);
    let seconds = match unit.trim().to_ascii_lowercase().as_str() {
        "s" | "sec" | "second" | "seconds" => 1,
        "min" | "minute" | "minutes" => 60,
        "h" | "hour" | "hours" => 3600,
        "d" | "day" | "days" => 86_400,
        "week" | "weeks" => 7 * 86_400,
        _ => return None,
    };
    let count: u32 = if count.is_empty() { 1 } else { count.parse().ok()? };
    Some((amount.trim().replace('_', "").parse().ok()?, Duration::from_secs(seconds) * count))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a cap and its burst")]
struct CapFields {
    cap: RateText,
    burst: u64,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a plan")]
struct PlanFields {
    weight: Option<f64>,
    priority: Option<u8>,
    floor: Option<RateText>,
    cap: Option<RateText>,
    burst: Option<u64>,
    exact_burst: Option<u64>,
    #[serde(default)]
    cap_of: UniqueMap<String, CapFields>,
    group: Option<String>,
    max_cost: Option<u64>,
    max_waiting: Option<usize>,
    max_in_flight: Option<usize>,
}

impl<'de> Deserialize<'de> for Plan {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let fields = PlanFields::deserialize(deserializer)?;
        let mut plan = Self::new().floor(fields.floor.map(|it| it.0)).cap(fields.cap.map(|it| it.0));
        plan = match (fields.burst, fields.exact_burst) {
            (None, None) => plan,
            (Some(_), Some(_)) => {
                return Err(D::Error::custom("a plan has `burst` and `exact_burst`; keep one"));
            }
            _ if plan.cap.is_none() => return Err(D::Error::custom("a burst is that of a cap; add `cap`")),
            (Some(cost), None) => plan.burst(cost),
            (None, Some(cost)) => plan.exact_burst(cost),
        };
        if let Some(weight) = fields.weight {
            plan.weight = Weight::new(weight).map_err(D::Error::custom)?;
        }
        if let Some(number) = fields.priority {
            plan.priority = Priority::new(number).map_err(D::Error::custom)?;
        }
        for (resource, CapFields { cap, burst }) in fields.cap_of.0 {
            plan = plan.cap_of(&resource, cap.0, burst);
        }
        plan.group = fields.group.map(Into::into);
        plan.max_cost = fields.max_cost.unwrap_or(plan.max_cost);
        plan.max_waiting = fields.max_waiting.unwrap_or(plan.max_waiting);
        plan.max_in_flight = fields.max_in_flight.unwrap_or(plan.max_in_flight);
        Ok(plan)
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a set of plans")]
struct PlansFields<K: Hash + Eq> {
    total: Option<RateText>,
    #[serde(default)]
    default: Plan,
    #[serde(default)]
    groups: UniqueMap<String, Plan>,
    #[serde(default)]
    plans: UniqueMap<String, Plan>,
    #[serde(default = "UniqueMap::default")]
    tenants: UniqueMap<K, String>,
}

impl<'de, K: Deserialize<'de> + Hash + Eq> Deserialize<'de> for Plans<K> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let fields = PlansFields::<K>::deserialize(deserializer)?;
        let mut tenants = Vec::with_capacity(fields.tenants.0.len());
        for (key, name) in fields.tenants.0 {
            let Some(plan) = fields.plans.0.get(&name) else {
                return Err(D::Error::custom(format!("`tenants` names a plan {name:?}; add it to `plans`")));
            };
            tenants.push((key, plan.clone()));
        }
        Ok(Self {
            total: fields.total.map(|it| it.0),
            default_plan: fields.default,
            groups: fields.groups.0.into_iter().collect(),
            tenants,
            named: fields.plans.0.into_iter().collect(),
        })
    }
}
