//! The rates that an imported LibreQoS network gives, and the rows that are no ordinary circuits.

use crate::importing_libreqos::{LEGACY, legacy, run};
use crate::importing_results::Import;

const MAST: &str = r#"{"Mast": {"downloadBandwidthMbps": 20, "uploadBandwidthMbps": 20}}"#;

/// The Mbit/s of each leaf when all are busy, to two decimals.
#[track_caller]
fn rates(import: &Import, flags: &str) -> Vec<f64> {
    let report = import.sandbox.run(format!("allocate p.toml --json {flags}").trim()).json();
    let leaves = report["classes"].as_array().unwrap().iter().filter(|class| class["leaf"] == true);
    leaves.map(|leaf| (leaf["rate_bps"].as_f64().unwrap() / 1e4).round() / 100.0).collect()
}

fn both(rows: &str, network: &str, flags: &str) -> Import {
    Import::of(run(format!("{LEGACY}{rows}"), network, &format!("--direction both {flags}")))
}

#[test]
fn circuits_borrow_by_the_quanta_of_their_maximums() {
    let equal = "1,A,,,Mast,,192.0.2.1,,1,1,20,5,\n2,B,,,Mast,,192.0.2.2,,8,1,20,5,";
    assert_eq!(rates(legacy(equal, MAST).warns(&[]), ""), [6.5, 13.5]);

    // On a fast link both have the least quantum. On a slow one they have 11,961 and 5,980 bytes.
    let plans = "1,A,,,Mast,,192.0.2.1,,1,1,20,20,\n2,B,,,Mast,,192.0.2.2,,1,1,12,10,";
    let import = both(plans, MAST, "--rate 1Gbit --upload-rate 100Mbit");
    import.warns(&[(1, "cuts turns short")]);
    assert_eq!(rates(&import, "--direction down"), [10.0, 10.0]);
    assert_eq!(rates(&import, "--direction up"), [13.0, 7.0]);
}

#[test]
fn a_node_gets_nearly_its_bandwidth_before_a_circuit_beside_it_borrows() {
    let site = |bandwidth: u32| {
        format!(r#"{{"Site": {{"downloadBandwidthMbps": {bandwidth}, "children": {MAST}}}}}"#)
    };
    let rows = "1,A,,,Mast,,192.0.2.1,,1,1,20,5,\n2,B,,,Site,,192.0.2.2,,2,1,21,5,";
    assert_eq!(rates(legacy(rows, &site(22)).warns(&[]), ""), [19.5, 2.5]);
    legacy(rows, &site(21)).warns(&[(1, "add up to 22Mbit, and are held to its 21Mbit")]);
}

#[test]
fn minimums_that_exceed_a_node_are_lowered_alike() {
    let rows = |count: u32| -> String {
        (1..=count)
            .map(|id| format!("{id},C{id},,,Mast,,192.0.2.{id},,{},1,20,5,\n", 9 + id % 2 * 6))
            .collect()
    };
    assert_eq!(rates(legacy(&rows(2), MAST).warns(&[(1, "each becomes 1Mbit")]), ""), [10.0, 10.0]);
    legacy(&rows(21), MAST).warns(&[(1, "each becomes 10kbit")]).has("C1", &["min = \"10kbit\""]);
}

#[test]
fn floors_that_fill_the_link_leave_something_for_default() {
    let rows = "1,A,,,,,192.0.2.1,,50,1,100,5,\n2,B,,,,,192.0.2.2,,50,1,100,5,";
    let import = both(rows, "", "--rate 100Mbit");
    import.warns(&[(2, "`default` gets a floor of 1Mbit")]).has("default", &["min = { down = \"1Mbit\" }"]);
    assert_eq!(rates(&import, "--direction down"), [49.5, 49.5, 0.99]);
    both(rows, "", "--rate 100Mbit --unmatched-max 64kbit").has("default", &["min = { down = \"64kbit\" }"]);
    assert!(!both(rows, "", "--rate 102Mbit").warns(&[]).body().contains("default"));
}

#[test]
fn a_maximum_of_zero_suspends_the_circuit() {
    let rows =
        "1,A,,,Mast,,192.0.2.1,,1,1,20,5,\n2,B,,,Mast,,192.0.2.2,,8,1,0,0,\n3,C,,,Mast,,192.0.2.3,,1,0,20,0,";
    let import = both(rows, MAST, "--rate 1Gbit");
    import.warns(&[(3, "suspended")]).has("B", &["suspended = true", "!min"]);
    assert_eq!(rates(&import, "--direction down"), [10.0, 0.0, 10.0]);
    assert_eq!(rates(&import, "--direction up"), [5.0, 0.0, 0.0]);
    legacy(rows, MAST).routes(&[("tcp 10.0.0.1 192.0.2.2 1", "B")]);
    Import::of(run(format!("{LEGACY}1,A,,,,,192.0.2.1,,0,0,0,0,"), "", "")).has("A", &["suspended = true"]);
}

#[test]
fn a_separator_of_thousands_is_never_taken_for_a_decimal_mark() {
    let semicolons = LEGACY.replace(',', ";");
    for flags in ["", "--direction both"] {
        for max in ["1.000", "1,000", "1 000", "1'000", "1.000,5"] {
            let devices = format!("{semicolons}1;A;1;R;;;100.64.0.1;;0,5;0,5;{max};5;");
            run(devices, "", flags).refused(&["d.csv:2: ", max, "separator of thousands"]);
        }
        let devices = format!("{LEGACY}1,A,,,,,100.64.0.1,,1,1,\"1,000\",5,");
        run(devices, "", flags).refused(&["separator of thousands"]);
    }
    let fractions = format!("{semicolons}1;A;1;R;;;100.64.0.1;;0,512;0.512;1000,125;5;");
    Import::of(run(fractions, "", "")).has("A", &["min = \"512kbit\"", "max = \"1000.125Mbit\""]);
}

#[test]
fn a_total_is_not_a_circuit() {
    let rows = "1,A,,,,,192.0.2.1,,1,1,20,5,\n2,B,,,,,192.0.2.2,,8,1,20,5,\n";
    let expected = both(rows, "", "--rate 1Gbit").body();
    for total in [
        "Total,,,,,,,,9,2,40,10,",
        ",Grand total,,,,,,,,,40,,",
        ",,,,,,,,9,2,40,10,\n,,,\n",
        "3,,,,,,,,9,2,40,10,",
    ] {
        let import = both(&format!("{rows}{total}"), "", "--rate 1Gbit");
        assert_eq!(import.warns(&[(4, "taken for a total")]).body(), expected);
    }
    legacy(&format!("{rows}3,Total,,,,,192.0.2.3,,9,2,40,10,"), "").warns(&[]).has("Total", &[]);
}
