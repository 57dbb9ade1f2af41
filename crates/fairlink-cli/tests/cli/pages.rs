//! The pages of `--report`: as text, and in a browser.

use std::process::Command;

use serde_json::Value;

use crate::sandbox::{Run, Sandbox, repository};

const HOSTILE: &str = "<script>alert(1)</script><img src=x>&amp;";

fn policy(classes: usize, seconds: f64) -> String {
    let mut text = "[link]\nrate = '100Mbit'\nbuffer = '10 packets'\n".to_owned();
    for class in 0..classes {
        let name = if class == 0 { HOSTILE.to_owned() } else { format!("{}{class}", "<W>".repeat(80)) };
        let (cap, rate) = (60_000 / classes + class % 7, if class == 0 { 50_000 } else { 150_000 / classes });
        text += &format!("[[class]]\nname = '{name}'\nmax = '{cap}kbit'\n");
        text += &format!(
            "[[source]]\nclass = '{name}'\nkind = 'poisson'\nrate = '{rate}kbit'\nstop = '{seconds}s'\n"
        );
    }
    text
}

/// The text of each figure, without its markup.
fn figures(page: &str) -> Vec<String> {
    let text = |figure: &str| {
        figure
            .split('<')
            .filter_map(|part| Some(part.split_once('>')?.1.trim()))
            .collect::<Vec<_>>()
            .join("|")
    };
    page.split("<figure").skip(1).map(|rest| text(rest.split("</figure>").next().unwrap())).collect()
}

#[test]
fn a_page_has_every_chart_with_units_floors_and_caps_and_needs_nothing_else() {
    let sandbox = Sandbox::new(&policy(2, 0.01));
    for (command, words) in [("sim", "promised by then"), ("compare --discipline wfq,wf2q-m", "wfq")] {
        sandbox.run(&format!("{command} p.toml --report r.html")).ok();
        let page = sandbox.read("r.html");
        let wanted = [
            &["Throughput (Mbit/s)", "Time (ms)", "guaranteed ", "cap 30 Mbit/s"][..],
            &["Delay (log scale)", "(%)"],
            &["Ahead of the fluid model (kB)", "upper bound", "lower"],
            &["on the link", "waiting", "&lt;script&gt;"],
            &[words],
        ];
        for words in wanted {
            assert!(
                figures(&page).iter().any(|text| words.iter().all(|it| text.contains(it))),
                "{command}: {words:?}"
            );
        }
        assert!(page.contains("worst lateness"), "{page}");
        assert!(page.contains("Every promise was kept"), "{page}");
        assert!(!["<script", "<img", "<link", "url(", "href=\"h"].iter().any(|it| page.contains(it)));
    }
}

#[test]
fn a_page_shows_a_broken_promise() {
    let sandbox = Sandbox::new(&policy(2, 1.0));
    assert_eq!(
        sandbox.run("sim p.toml --discipline fifo --audit-as wf2q-m+ --report r.html").status,
        Some(1)
    );
    assert!(["A promise was broken", "BROKEN</td>"].iter().all(|it| sandbox.read("r.html").contains(it)));
}

/// Two leaves of one parent get what they would get directly under the link.
#[test]
fn the_fluid_model_of_a_tree_agrees_with_the_flat_one() {
    let lead_ticks = |policy: &str| {
        let sandbox = Sandbox::new(policy);
        sandbox.run("sim p.toml --report r.html").ok();
        let page = sandbox.read("r.html");
        let charts = page.split("<figure").filter(|figure| figure.contains("lead over the fluid model"));
        charts.map(|figure| figure.split("</figure>").next().unwrap().to_owned()).collect::<Vec<_>>()
    };
    let leaf = |name, keys| {
        format!(
            "[[class]]\nname = '{name}'\n{keys}\n[[source]]\nclass = '{name}'\nkind = 'poisson'\nrate = '4Mbit'\nstop = '0.1s'\n"
        )
    };
    let flat = "[link]\nrate = '10Mbit'\n".to_owned() + &leaf("a", "weight = 3") + &leaf("b", "");
    // An idle subtree makes it a tree, and is too light to change the bounds that are drawn.
    let idle = "[[class]]\nname = 'site'\nweight = 1e-8\n[[class]]\nname = 'idle'\nparent = 'site'\n";
    assert_eq!(lead_ticks(&flat).len(), 2);
    assert!(lead_ticks(&flat) == lead_ticks(&(flat + idle)));
}

#[test]
fn runs_with_next_to_nothing_in_them_still_give_a_page() {
    let sandbox = Sandbox::new("[link]\nrate = '1600Gbit'\n[[class]]\nname = 'a'\nbuffer = '1kB'");
    for rows in ["", "0,a,1\n", "1700000000,a,1\n", "0,a,2000\n", "0,a,1\n9000000000,a,1\n"] {
        sandbox.write("t.csv", format!("time,class,size\n{rows}"));
        sandbox.run("compare p.toml --trace t.csv --report r.html --series s.csv").ok();
        sandbox.run("sim p.toml --trace t.csv --report r.html").ok();
        assert!(sandbox.read("r.html").ends_with("</html>"), "{rows}");
        assert!(!sandbox.read("r.html").contains("NaN"), "{rows}");
    }
}

#[test]
fn ten_thousand_classes_under_every_discipline_take_less_than_5_mb() {
    let sandbox = Sandbox::new(&policy(10_000, 2.0));
    sandbox.run("compare p.toml --report r.html").ok();
    let page = sandbox.read("r.html");
    assert!(page.len() < 5_000_000, "{}", page.len());
    assert!(page.contains("There are 10,000 classes"));
    assert!(figures(&page).len() < 60, "{}", figures(&page).len());
}

/// Loads a page in a frame, and reports on what the browser made of it.
const INSPECTOR: &str = r#"<!doctype html><iframe src="PAGE" style="width: WIDTHpx; height: 900px"></iframe><pre></pre><script>
onload = () => {
  const page = frames[0].document, all = (selector) => [...page.querySelectorAll(selector)];
  const box = (element) => element.getBoundingClientRect();
  const inside = (a, b) => a.left >= b.left - 1 && a.right <= b.right + 1 && a.top >= b.top - 1 && a.bottom <= b.bottom + 1;
  const meet = (a, b) => a.left + 1 < b.right && b.left + 1 < a.right && a.top + 2 < b.bottom && b.top + 2 < a.bottom;
  const labels = (svg) => [...svg.querySelectorAll("text")].filter((text) => text.textContent.trim());
  const faults = all("svg").flatMap((svg) => labels(svg).filter((text, at, others) =>
    !inside(box(text), box(svg)) || others.slice(0, at).some((other) => meet(box(text), box(other)))));
  document.querySelector("pre").textContent = encodeURIComponent(JSON.stringify({
    charts: all("svg").filter((svg) => box(svg).width > 300 && box(svg).height > 50).length,
    clipped_or_overlapping: faults.map((text) => text.textContent),
    scrolls_sideways: page.documentElement.scrollWidth > page.documentElement.clientWidth,
    foreign: all("script, img, iframe, link").length + frames[0].performance.getEntriesByType("resource").length,
    names: all("td, figcaption").filter((cell) => cell.textContent.includes("<script>alert(1)<\/script><img src=x>&amp;")).length,
  }));
};
</script>"#;

fn inspect(sandbox: &Sandbox, page: &str, width: u32) -> Value {
    sandbox.write("inspector.html", INSPECTOR.replace("PAGE", page).replace("WIDTH", &width.to_string()));
    let mut chromium = Command::new("timeout");
    chromium.args([
        "60",
        "chromium",
        "--headless",
        "--no-sandbox",
        "--disable-gpu",
        "--no-first-run",
        "--dump-dom",
    ]);
    chromium.args([
        "--allow-file-access-from-files",
        "--disable-background-networking",
        "--disable-component-update",
    ]);
    chromium.args(["--disable-sync", "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND"]);
    chromium
        .arg(format!("--user-data-dir={}", sandbox.path("profile").display()))
        .arg(sandbox.path("inspector.html"));
    let dom = Run::of(&mut chromium).ok().out;
    let encoded = dom.split("<pre>").nth(1).unwrap().split("</pre>").next().unwrap();
    let byte = |part: &str| [&[u8::from_str_radix(&part[..2], 16).unwrap()], &part.as_bytes()[2..]].concat();
    serde_json::from_slice(&encoded.split('%').skip(1).flat_map(byte).collect::<Vec<_>>()).unwrap()
}

#[test]
#[ignore = "needs Chromium"]
fn a_browser_shows_every_chart_whole_and_names_as_text() {
    let sandbox = Sandbox::new(&policy(3, 0.02));
    sandbox.write("many.toml", policy(10_000, 2.0));
    sandbox.write("office.toml", std::fs::read(repository().join("examples/office.toml")).unwrap());
    let network = std::fs::read_to_string(repository().join("examples/network.toml")).unwrap();
    sandbox.write("network.toml", network.replace("voice", HOSTILE).replace("metro", &"W".repeat(99)));
    let pages = [
        ("sim network.toml --report r.html", "r.html", true),
        ("sim p.toml --report r.html", "r.html", true),
        ("compare p.toml --report r.html", "r.html", true),
        ("sim many.toml --report r.html", "r.html", true),
        ("sim office.toml --report r.html", "r.html", false),
        ("paper --out paper", "paper/index.html", false),
    ];
    for (line, page, is_hostile) in pages {
        sandbox.run(line).ok();
        for width in [1200, 400] {
            let found = inspect(&sandbox, page, width);
            let is_sound = found["charts"] == figures(&sandbox.read(page)).len()
                && found["clipped_or_overlapping"] == Value::Array(Vec::new())
                && found["scrolls_sideways"] == false
                && found["foreign"] == 0
                && (found["names"] != 0) == is_hostile;
            assert!(is_sound, "{line}, {width} pixels wide: {found}");
        }
    }
}
