//! `import libreqos`

use crate::importing_results::{Import, sample};
use crate::sandbox::{Run, Sandbox, utf16};

pub const LEGACY: &str = "Circuit ID,Circuit Name,Device ID,Device Name,Parent Node,MAC,IPv4,IPv6,\
    Download Min Mbps,Upload Min Mbps,Download Max Mbps,Upload Max Mbps,Comment\n";

pub fn run(devices: impl AsRef<[u8]>, network: &str, flags: &str) -> Run {
    let sandbox = Sandbox::new("");
    let network_file = if network.is_empty() { "" } else { " n.json" };
    sandbox.write("d.csv", devices).write("n.json", network);
    sandbox.run(format!("import libreqos d.csv{network_file} {flags}").trim())
}

pub fn legacy(rows: &str, network: &str) -> Import {
    Import::of(run(format!("{LEGACY}{rows}"), network, "--rate 1Gbit"))
}

fn town(devices: impl AsRef<[u8]>, flags: &str) -> Import {
    Import::of(run(devices, &sample("network.json"), flags))
}

#[test]
fn nodes_become_classes_and_circuits_leaves() {
    let import = town(sample("ShapedDevices.csv"), "");
    import.warns(&[]).has("[link]", &["rate = \"500Mbit\"", "queue = \"fq-codel\""]);
    import.has("Hill AP", &["parent = \"Town\"", "max = \"100Mbit\"", "weight = 8997"]);
    import.has(
        "Café Zoë",
        &["# Circuit 2: pays yearly", "parent = \"Hill AP\"", "min = \"2.5Mbit\"", "max = \"25Mbit\""],
    );
    import.has("School", &["parent = \"Town\""]).routes(&[
        ("tcp 192.0.2.1 100.64.0.2 1", "Mill Lane 4"),
        ("tcp 192.0.2.1 100.64.0.10 1", "Mill Lane 4"),
        ("tcp 192.0.2.1 100.64.0.9 1", "Café Zoë"),
        ("tcp 2001:db8::1 2001:db8:1:ff::1 1", "Mill Lane 4"),
        ("tcp 100.64.1.1 192.0.2.1 1", "default"),
    ]);
}

#[test]
fn upload_has_its_own_rates_queues_and_addresses() {
    let import = town(sample("ShapedDevices.csv"), "--direction upload --rate 1Gbit");
    import.has("[link]", &["rate = \"1Gbit\"", "!queue"]).has("Hill AP", &["max = \"20Mbit\""]);
    import
        .has("Café Zoë", &["min = \"500kbit\"", "max = \"5Mbit\"", "!queue"])
        .has("School", &["queue = \"fq-codel\""]);
    import.routes(&[("tcp 100.64.1.1 192.0.2.1 1", "School"), ("tcp 192.0.2.1 100.64.1.1 1", "default")]);
}

#[test]
fn the_file_is_read_as_spreadsheets_save_it() {
    let plain = sample("ShapedDevices.csv");
    let expected = town(&plain, "").body();
    let semicolons = plain.replace(',', ";").replace("2.5", "2,5");
    let respelt =
        plain.replace(" Mbps", "").replace("Circuit ID", " circuit_id ").replace(",Hill AP,", ", Hill AP ,");
    for saved in
        [utf16(&plain), semicolons.into(), respelt.into(), plain.replace('\n', "\r\n,,,\r\n# \"\r\n").into()]
    {
        assert_eq!(town(saved, "").warns(&[]).body(), expected);
    }
    let windows: Vec<u8> = plain.chars().map(|character| character as u8).collect();
    assert_eq!(town(windows, "").warns(&[(5, "Windows-1252")]).body(), expected);
}

#[test]
fn columns_are_never_shifted_silently() {
    let current = sample("ShapedDevices.csv");
    let import = town(current.clone() + "\n4,Farm,41,Router,Hill AP,,100.64.0.4,,3,2,30,20,7\n", "");
    import
        .warns(&[(8, "legacy form"), (8, "cuts turns short")])
        .has("Farm", &["min = \"3Mbit\"", "max = \"30Mbit\""]);

    let unquoted = format!("{LEGACY}1,A,,,,,10.0.0.1,10.0.0.2,,1,2,30,40,");
    run(unquoted, "", "--direction upload").refused(&["d.csv:2: ", "14 fields and the header 13"]);
    run(format!("{LEGACY}1,A,,,,,10.0.0.1,,1,2,3,4,\"x\n2,B,,,,,10.0.0.2,,1,2,3,4,"), "", "")
        .refused(&["d.csv:2: ", "never closed"]);
}

#[test]
fn what_is_changed_or_left_out_is_listed() {
    let network = r#"{"Region": {"virtual": true, "children": {
        "AP": {"downloadBandwidthMbps": 10, "colour": "red"},
        "Spare": {"downloadBandwidthMbps": 10}}}}"#;
    let rows = "\
        1,A,,,AP,,10.0.0.1,,8,1,50,5,
        1,A,,,AP,,10.0.0.2,,8,1,60,5,
        2,B,,,AP,,10.0.0.1,,9,1,6,5,
        3,C,,,Region,,10.0.1.1/24,,1,1,6,5,one,two
        4,D,,,Gone,,10.0.2.1,,1,1,6,5";
    let import = legacy(rows, network);
    import.warns(&[
        (2, "lowered to the 10Mbit of `AP`"),
        (3, "`sqm` of line 2"),
        (4, "10.0.0.1 is left out"),
        (4, "no address"),
        (4, "minimum is above"),
        (5, "host bits"),
        (5, "past the header"),
        (6, "`Gone` is not in the tree"),
        (1, "virtual"),
        (2, "`colour`"),
        (2, "add up to 14Mbit"),
        (3, "no circuit below"),
    ]);
    import
        .has("A", &["max = \"10Mbit\""])
        .has("B", &["min = \"1Mbit\"", "max = \"6Mbit\""])
        .has("AP", &["!parent"])
        .has("C", &["!parent"]);
}

#[test]
fn without_a_tree_circuits_are_under_the_link() {
    let rows =
        LEGACY.replace("Comment", "sqm") + "1,A,,,AP,,10.0.0.1,,1,1,20,5,cake\n2,B,,,AP,,10.0.0.2,,1,1,30,5,";
    for network in ["", "{}"] {
        let import = Import::of(run(&rows, network, ""));
        import.warns(&[(2, "`cake` becomes fq-codel"), (2, "so it is 50Mbit"), (2, "(also on line 3)")]);
        import.has("A", &["!parent"]);
    }
}

#[test]
fn names_are_made_valid_and_stay_text() {
    let names = [
        "Ann",
        "Ann",
        "",
        "default",
        "\"a\"\"\\\n[link]\u{1b}\"",
        &"é".repeat(300),
        &"é".repeat(301),
        "Ann (1)",
    ];
    let rows = names
        .iter()
        .enumerate()
        .map(|(id, name)| format!("{id},{name},,,,,10.0.0.{id},,1,1,5,5,\"x\n[link]\"\n"));
    let import = legacy(&rows.collect::<String>(), "");
    let report = import.sandbox.run("check p.toml --json").json();
    let found: Vec<_> =
        report["classes"].as_array().unwrap().iter().map(|it| it["name"].as_str().unwrap()).collect();
    let long = "é".repeat(200);
    assert_eq!(
        found,
        ["Ann", "Ann (1)", "2", "default (3)", "a\"\\ [link]", &long, &format!("{long} (6)"), "Ann (1) (7)"]
    );
    import.warns(&[(4, "has another (also on lines 8, 10, 13, 15, 17)")]);
}

#[test]
fn bad_files_are_refused_at_their_line() {
    for (row, words) in [
        ("1,A,,,,,10.0.0.1,,1,1,fast,5,", "`Download Max Mbps`: `fast`"),
        ("1,A,,,,,10.0.0.1,,1,1,\"1,5\",5,", "`1,5` is not a rate"),
        ("1,A,,,,,10.0.0.1/33,,1,1,5,5,", "`10.0.0.1/33`"),
        (",A,,,,,10.0.0.1,,1,1,5,5,", "`Circuit ID` is empty"),
    ] {
        run(format!("{LEGACY}\n# no\n{row}"), "", "").refused(&["d.csv:4: ", words]);
    }
    run(LEGACY, "", "").refused(&["no devices"]);
    run(LEGACY.replace("Upload Max", "Up"), "", "").refused(&["d.csv:1: ", "no `Upload Max Mbps` column"]);
    run(sample("network.json"), "", "").refused(&["no header"]);

    let deep = format!("{{\n{}{}}}", r#""a":{"virtual":true,"children":{"#.repeat(9999), "}}".repeat(9999));
    for (network, words) in [
        ("{\n\"A\": {,}}", "not valid JSON"),
        ("{}\n{}", "after the end"),
        ("{\n\"A\": 5}", "not an object"),
        ("{\n\"A\": {\"uploadBandwidthMbps\": 5}}", "no `downloadBandwidthMbps`"),
        ("{\n\"A\": {\"downloadBandwidthMbps\": -5}}", "`-5` is not a rate"),
        (&deep, "deeper than the limit"),
    ] {
        run(sample("ShapedDevices.csv"), network, "").refused(&["n.json:2: ", words]);
    }
}

#[test]
fn customers_whose_ids_a_spreadsheet_has_rounded_to_one_get_a_warning() {
    let rows = "1.2E+11,Di,1,,,,10.0.0.1,,1,1,20,20,\n1.2E+11,Ed,2,,,,10.0.0.2,,1,1,20,20,\n";
    let warnings = legacy(rows, "").run.err;
    assert!(warnings.contains("d.csv:3: this row has another name than line 2"), "{warnings}");
}
