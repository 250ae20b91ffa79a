//! The matrix and the files, with a subject whose figures are known.

use anyhow::ensure;
use bluestore_lab::{Figures, Lab};
use rstest::rstest;

use crate::{mean, read, run};

/// Its figure `sum` is `a + b + seed`.
fn adder() -> Lab {
    Lab::new().subject("add", |settings| {
        let sum = settings.get::<f64>("a", "0")? + settings.get::<f64>("b", "0")?;
        Ok(Box::new(move |run| {
            ensure!(run.seed != 13, "bad luck");
            let figures = [("sum", sum + run.seed as f64), ("never", f64::NAN)];
            Ok(Figures::from(figures.map(|(name, value)| (name.into(), value))))
        }))
    })
}

const EXPERIMENT: &str = r#"
title = "<b> & co"
seeds = [1, 2, 6]
show = ["sum"]
[settings]
subject = "add"
b = 100
[matrix]
kind = [{ name = "=1+1, \"x\"|y", b = 10 }, { name = "plain" }]
a = [-1, 0.5]
"#;

#[test]
fn each_combination_has_its_runs_its_interval_and_its_bar_and_names_stay_text() {
    let (results, folder) = run(&adder(), EXPERIMENT).unwrap();
    assert_eq!(mean(&results, &["plain", "0.5"], "sum"), 103.5);
    assert_eq!(results.figures(), ["sum"]);
    assert_eq!(
        results.to_string().lines().take(3).collect::<Vec<_>>(),
        [
            r#"| kind         | a   |          sum |"#,
            r#"| ------------ | --- | -----------: |"#,
            r#"| =1+1, "x"\|y | -1  | 12.00 ± 6.57 |"#
        ]
    );

    let (runs, name) = (read(&folder, "runs.csv"), r#""'=1+1, ""x""|y""#);
    assert!(
        runs.starts_with(&format!("kind,a,run,seed,sum\n{name},-1,1,1,10\n{name},-1,5,2,11\n"))
    );
    assert_eq!(runs.lines().count(), 1 + 4 * 3);
    assert!(read(&folder, "summary.csv").contains("\nplain,-1,sum,3,102,95.427"));
    let plot = read(&folder, "sum.svg");
    assert!(plot.contains("&lt;b&gt; &amp; co") && plot.contains("\n13.5\n"), "{plot}");
}

#[test]
fn the_record_repeats_the_experiment_and_has_the_defaults() {
    let (_, first) = run(&adder(), &EXPERIMENT.replace("b = 100", "")).unwrap();
    let record = read(&first, "repeat.toml");
    assert!(record.contains("[record.defaults]\nb = \"0\"") && record.contains("kernel = "));
    let (_, second) = run(&adder(), &record).unwrap();
    assert_eq!(read(&first, "runs.csv"), read(&second, "runs.csv"));
}

#[test]
fn a_setting_from_outside_replaces_that_of_the_file_wherever_it_is() {
    let mut experiment: bluestore_lab::Experiment = EXPERIMENT.parse().unwrap();
    experiment.set("kind", &["=1+1, \"X\"|Y"]).unwrap();
    experiment.set("b", &["20", "30"]).unwrap();
    experiment.set("a", &["7"]).unwrap();
    experiment.set("seeds", &["4", "13"]).unwrap();
    let folder = tempfile::tempdir().unwrap();
    let error = format!("{:#}", adder().run(&experiment, &folder).unwrap_err());
    assert!(
        error.starts_with("run 3 of 4 (")
            && error.ends_with("a=7, b=20, seed 13) failed: bad luck")
    );
    let runs = read(&folder, "runs.csv");
    assert!(runs.contains(",7,20,1,4,31\n") && runs.ends_with(",7,30,2,4,41\n"), "{runs}");
}

#[rstest]
#[case("b = 100", "c = 100", "has the setting \"c\"; its parts have a, b, subject")]
#[case("b = 100", "b = \"x\"", "b cannot be \"x\"")]
#[case("b = 100", "b = [1, 2]", "belongs in [matrix]")]
#[case("\"add\"", "\"sub\"", "choose from add, allocator, flash, store")]
#[case("seeds", "seed", "unknown field `seed`")]
#[case("2, 6", "1", "none twice")]
#[case("-1, 0.5", "1, 1", "a has \"1\" twice")]
#[case("-1, 0.5", "", "a has no values")]
#[case("b = 10 ", "a = 10 ", "two axes of the matrix set a")]
#[case("name = \"plain\"", "b = 1", "needs a name")]
#[case("[\"sum\"]", "[\"product\"]", "no run has the figure \"product\"; they have sum")]
#[case("0.5]", "0.5]\n[[plot]]\nfile = '../a.svg'\ny = 'sum'", "with no folder")]
#[case("0.5]", "0.5]\n[[plot]]\nfile = 'a.svg'\ny = 'sum'\nx = 'b'", "no axis of the matrix")]
#[case("-1, 0.5", &["1"; 20_000].join(","), "limit of 100000 runs")]
fn a_slip_is_named(#[case] good: &str, #[case] bad: &str, #[case] why: &str) {
    let error = run(&adder(), &EXPERIMENT.replacen(good, bad, 1)).unwrap_err();
    assert!(error.contains(why), "{error}");
}
