//! `cargo xtask fuzz`: runs cargo-fuzz on each parser, from inputs that the project makes itself.

use anyhow::Result;

use crate::shell::{self, cargo, step, target_dir};

const TARGETS: [&str; 8] =
    ["label", "journal", "rows", "bluefs", "archive", "nbd", "socket", "cluster"];

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The parsers to try [default: all]
    #[arg(value_parser = TARGETS, ignore_case = true)]
    targets: Vec<String>,
    /// How long to try each
    #[arg(long, default_value_t = 60, value_parser = clap::value_parser!(u32).range(1..))]
    seconds: u32,
}

pub(crate) fn run(Args { targets, seconds }: Args) -> Result<()> {
    crate::prepare::setup()?;
    if shell::output(&mut cargo(&["fuzz", "--version"])).is_err() {
        step("Installing cargo-fuzz");
        shell::run(&mut cargo(&["install", "--locked", "cargo-fuzz"]))?;
    }
    let is_wanted =
        |name: &&str| targets.is_empty() || targets.iter().any(|it| it.eq_ignore_ascii_case(name));
    for target in TARGETS.into_iter().filter(is_wanted) {
        let corpus = target_dir().join("fuzz/corpus").join(target);
        step(&format!("Fuzzing {target}, with its inputs in {}", corpus.display()));
        shell::run(cargo(&["run", "--quiet", "--bin=parser", "--", target]).arg(&corpus))?;

        // The parsers are safe Rust, and a sanitizer would need the nightly compiler.
        let mut fuzz = cargo(&["fuzz", "run", "--sanitizer=none", "--dev", "parser"]);
        fuzz.arg("--target-dir").arg(target_dir().join("fuzz")).arg(&corpus);
        fuzz.args(["--", "-timeout=20", &format!("-max_total_time={seconds}")]);
        shell::run(fuzz.env("FUZZ_TARGET", target))?;
    }
    Ok(())
}
