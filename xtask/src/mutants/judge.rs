//! Builds and runs what must notice a bug.

use std::fmt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use super::bug::{Bug, Judge, SWITCH};
use crate::schedules::seeded_cargo;
use crate::shell::{built_program, cargo, scratch_dir, target_dir};

/// A bug that the harness has not caught by then has survived.
const HARNESS: [&str; 2] = ["--seed=1", "--cuts=30000"];

/// A bug may make a test wait for ever.
const TIME_LIMIT: &str = "10m";

/// A judge that has been built.
pub(super) struct Program {
    path: PathBuf,
    args: Vec<&'static str>,
}

impl Judge {
    pub(super) fn build(self, copy: &Path) -> Result<Program> {
        let (mut build, kind, name, args) = match self {
            Self::Harness => {
                let build = seeded_cargo(&["build", "-pbluestore-crash"]);
                (build, "bin", "bluestore-crash", HARNESS.to_vec())
            }
            Self::Tests { program, filter } => {
                // With the flags of `cargo xtask test`, whose dependencies it can then share.
                let mut build = cargo(&["test", "--no-run", "--workspace", "--all-features"]);
                build.args(["--test", program]).env("CARGO_TARGET_DIR", target_dir());
                (build, "test", program, vec![filter])
            }
        };
        build.arg("--manifest-path").arg(copy.join("Cargo.toml"));
        Ok(Program { path: built_program(&mut build, kind, name)?, args })
    }
}

impl fmt::Display for Judge {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Harness => f.write_str("the seeded harness"),
            Self::Tests { program, filter } => write!(f, "the tests {program}::{filter}"),
        }
    }
}

impl Program {
    /// How it failed, if it did.
    pub(super) fn verdict(&self, bug: Option<&Bug>) -> Result<Option<String>> {
        let mut run = Command::new("timeout");
        run.arg(TIME_LIMIT).arg(&self.path).args(&self.args).env("TMPDIR", scratch_dir()?);
        let ran = run.env(SWITCH, bug.map_or("", |bug| bug.name)).output()?;
        let said = String::from_utf8_lossy(&[ran.stdout, ran.stderr].concat()).into_owned();
        let cause = said.lines().find_map(|line| {
            let test = line.strip_prefix("test ").and_then(|it| it.strip_suffix(" ... FAILED"));
            test.or(line.starts_with("seed ").then_some(line))
        });
        let cause = cause.map_or_else(|| ran.status.to_string(), |cause| format!("{cause:.90}"));
        Ok((!ran.status.success()).then_some(cause))
    }
}
