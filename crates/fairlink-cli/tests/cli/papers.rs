//! `fairlink paper`

use std::process::Command;

use serde_json::Value;

use crate::sandbox::{BINARY, Run, Sandbox, repository};

fn experiments(report: &Value) -> &[Value] {
    report["experiments"].as_array().unwrap()
}

/// Verdicts on running times depend on the machine, so they are not held to anything here.
#[test]
fn every_experiment_gives_its_verdicts_charts_and_scenarios() {
    let verdicts = [
        ("wf2qm-fig3", "++++-"),
        ("wf2qm-fig4-7", "++++"),
        ("wf2qm-fig16", "++++++"),
        ("wf2qm-fig17", "++"),
        ("wf2qm-fig18", ""),
        ("wf2qm-inequalities", "--+-"),
        ("wf2qm-theorem5", "-"),
        ("wf2qm-theorem6", "-"),
        ("wf2qm-short-fig8", "++++++-"),
        ("allocation-fig7", ""),
        ("pdrr-table1", "++"),
        ("pdrr-example", "+"),
        ("pdrr-fig1-3", "++"),
        ("pdrr-fig4", "++++"),
        ("pdrr-fig5-6", "--+--+"),
        ("pdrr-fig7", "+-"),
        ("pdrr-fig8", "+++"),
        ("stamps-fig2", "++-+"),
        ("stamps-detf", "+-"),
        ("stamps-lag", "--+"),
        ("stamps-bounds", "-----"),
    ];
    let sandbox = Sandbox::new("");
    let report = sandbox.run("paper --json").json();
    let index = sandbox.read("fairlink-paper/index.html");
    assert_eq!(experiments(&report).len(), verdicts.len());
    for (experiment, (name, expected)) in experiments(&report).iter().zip(verdicts) {
        let claims = experiment["claims"].as_array().unwrap();
        let found: String =
            claims.iter().map(|claim| if claim["reproduced"] == true { '+' } else { '-' }).collect();
        assert_eq!(experiment["name"], name, "{experiment}");
        assert!(found == expected || expected.is_empty(), "{experiment}");
        assert!(!claims.is_empty(), "{experiment}");
        assert!(claims.iter().all(|claim| index.contains(claim["measured"].as_str().unwrap())), "{claims:?}");
        assert!(sandbox.read(&format!("fairlink-paper/{name}/chart-1.svg")).contains("<polyline"));

        // The first scenario runs as its first line says.
        let Some(file) = experiment["scenarios"][0]["file"].as_str() else { continue };
        let policy = sandbox.read(&format!("fairlink-paper/{name}/{file}"));
        let arguments = policy.lines().next().unwrap().strip_prefix("# fairlink ").unwrap().split(' ');
        let run = Run::of(
            Command::new(BINARY).args(arguments).current_dir(sandbox.path("fairlink-paper").join(name)),
        );
        assert_eq!(run.ok().err, "", "{name}");
        assert!(index.contains(&format!("href=\"{name}/{file}\"")), "{name}");
    }
}

#[test]
fn the_readme_has_the_chart_that_it_draws() {
    let sandbox = Sandbox::new("");
    let run = sandbox.run("paper wf2qm-fig16 --out out").ok();
    assert!(run.out.contains("2.8, 4.2, 3, 0"), "{}", run.out);
    assert!(run.out.contains("Claims reproduced: 6 of 6"), "{}", run.out);
    let kept = std::fs::read_to_string(repository().join("docs/figure-16b.svg")).unwrap();
    assert!(
        kept == sandbox.read("out/wf2qm-fig16/chart-2.svg"),
        "copy chart-2.svg of wf2qm-fig16 to docs/figure-16b.svg"
    );
}

#[test]
fn an_edited_scenario_is_left_alone() {
    let sandbox = Sandbox::new("");
    assert!((0..2).all(|_| sandbox.run("paper pdrr-example --out out").ok().err.is_empty()));
    sandbox.write("out/pdrr-example/section-3-3.toml", "mine");
    assert!(sandbox.run("paper pdrr-example --out out").ok().err.contains("section-3-3.toml: it differs"));
    assert_eq!(sandbox.read("out/pdrr-example/section-3-3.toml"), "mine");
}

#[test]
fn a_name_picks_an_experiment_or_a_paper() {
    let sandbox = Sandbox::new("");
    let count = |name: &str| experiments(&sandbox.run(&format!("paper {name} --list --json")).json()).len();
    assert_eq!(["wf2qm", "allocation", "pdrr", "pdrr-fig4"].map(count), [9, 1, 7, 1]);
    sandbox.run("paper wf2qm-fig1").refused(&["`wf2qm-fig1`", "wf2qm-fig16"]);
    sandbox.run("paper --out p.toml/inside").refused(&["p.toml/inside", "cannot write"]);
    assert!(!sandbox.path("fairlink-paper").exists());
}
