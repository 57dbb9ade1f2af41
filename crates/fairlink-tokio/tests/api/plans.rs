//! Plans as data.

use fairlink_tokio::{Error, Limiter, Plan, Plans, Priority, Rate};

use crate::load::{assert_rates, busy, limiter, ms, per_minute, rate, secs, weight};

fn read(json: &str) -> Result<Plans<usize>, String> {
    serde_json::from_str(json).map_err(|error| error.to_string())
}

#[test]
fn every_key_of_a_plan_is_read() {
    let text = r#"
        weight = 2
        priority = 1
        floor = "1_000 / Hour"
        cap = "100/10s"
        exact_burst = 5
        cap_of.requests = { cap = "60/min", burst = 3 }
        group = "paid"
        max_cost = 4
        max_waiting = 6
        max_in_flight = 7
    "#;
    let expected = weight(2.0)
        .priority(Priority::new(1).unwrap())
        .floor(Rate::new(1000, secs(3600)).unwrap())
        .cap(rate(10))
        .exact_burst(5)
        .cap_of("requests", per_minute(60), 3)
        .group("paid")
        .max_cost(4)
        .max_waiting(6)
        .max_in_flight(7);
    assert_eq!(toml::from_str(text), Ok(expected));
    assert_eq!(toml::from_str("cap = '1/s'\nburst = 9"), Ok(Plan::new().cap(rate(1)).burst(9)));
}

#[test]
fn a_mistake_is_named_with_its_cure() {
    for (json, message) in [
        (r#"{"default": {"cap": "5/fortnight"}}"#, r#""5/fortnight" is not a rate; write"#),
        (r#"{"default": {"cap": 5}}"#, "expected a rate, such as \"600/min\""),
        (r#"{"total": "0/s"}"#, r#""0/s": "#),
        (r#"{"default": {"caps": "5/s"}}"#, "unknown field `caps`, expected one of"),
        (r#"{"default": {"burst": 5}}"#, "add `cap`"),
        (r#"{"default": {"cap": "1/s", "burst": 5, "exact_burst": 5}}"#, "keep one"),
        (r#"{"default": {"weight": 0}}"#, "weight"),
        (r#"{"default": {"priority": 8}}"#, "priority"),
        (r#"{"tenants": {"1": "gold"}}"#, r#"names a plan "gold"; add it"#),
        (r#"{"plans": {"a": {}, "a": {}}}"#, "twice"),
        (r#"{"plans": {"a": {}}, "tenants": {"1": "a", "1": "a"}}"#, "twice"),
    ] {
        let error = read(json).unwrap_err();
        assert!(error.contains(message), "{json}: {error}");
    }
}

#[tokio::test(start_paused = true)]
async fn plans_are_applied_while_it_runs_and_groups_come_and_go() {
    let limiter = limiter(100, &[]);
    let _load = busy(&limiter, &[(0, 3, 1), (1, 3, 1), (2, 3, 1)]);
    let first = r#"{
        "total": "1000/s",
        "default": {"group": "free"},
        "groups": {"free": {"group": "outer"}, "outer": {}},
        "plans": {"pro": {"weight": 4}},
        "tenants": {"0": "pro", "7": "pro"}
    }"#;
    limiter.apply(read(first).unwrap()).unwrap();
    assert_rates(&limiter, ms(5000), &[800.0, 100.0, 100.0]).await;
    assert_eq!(limiter.remove_group("free"), Err(Error::GroupInUse("free".into())));
    assert_eq!(limiter.remove_group("outer"), Err(Error::GroupInUse("outer".into())));

    // The two groups change places, which no sequence of two calls could do without a moment's other shares.
    let swapped =
        Plans::new().group("outer", Plan::new().group("free")).group("free", Plan::new().cap(rate(100)));
    limiter.apply(swapped.tenant(1, Plan::new().group("outer"))).unwrap();
    assert_rates(&limiter, ms(5000), &[450.0, 100.0, 450.0]).await;

    limiter.set_rule(|&key| (key == 2).then(|| weight(2.0))).unwrap();
    limiter.apply(Plans::new()).unwrap();
    assert_rates(&limiter, ms(5000), &[250.0, 250.0, 500.0]).await;
    assert!(limiter.group_stats().is_empty());
    assert_eq!(limiter.remove_group("free"), Err(Error::NoSuchGroup("free".into())));
}

#[tokio::test(start_paused = true)]
async fn plans_that_cannot_be_had_change_nothing() {
    let limiter = Limiter::<usize>::new(rate(1000));
    limiter.set_group("ruled", weight(3.0)).unwrap();
    limiter.set_rule(|&key| (key == 0).then(|| Plan::new().group("ruled"))).unwrap();
    let _load = busy(&limiter, &[(0, 3, 1), (1, 3, 1)]);
    assert_rates(&limiter, ms(2000), &[750.0, 250.0]).await;

    let deep = (1..40).fold(Plans::new().group("0", Plan::new()), |plans, depth: u32| {
        plans.group(&depth.to_string(), Plan::new().group(&(depth - 1).to_string()))
    });
    let read = |json| read(json).unwrap();
    for (plans, message) in [
        (read("{}"), r#"in a plan that the rule gives: there is no group "ruled""#),
        (
            read(r#"{"groups": {"a": {"group": "b"}, "b": {"group": "a"}}}"#),
            r#"in the group "a": it is in itself"#,
        ),
        (read(r#"{"plans": {"pro": {"group": "x"}}}"#), r#"in the plan "pro": there is no group "x""#),
        (
            read(r#"{"default": {"cap_of": {"x": {"cap": "1/s", "burst": 1}}}}"#),
            "in the default plan: there is no resource",
        ),
        (deep, "levels deep"),
    ] {
        let error = limiter.apply(plans.total(rate(1))).unwrap_err().to_string();
        assert!(error.contains(message), "{error}");
    }
    assert_rates(&limiter, ms(2000), &[750.0, 250.0]).await;
}
