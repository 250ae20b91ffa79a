//! `cargo xtask mutants`: tests the tests, by giving them known bugs to find.
//!
//! All bugs go into one copy of the code, each behind a switch, so that one build serves them all.

mod bug;
mod judge;
mod list;

use std::collections::BTreeSet;
use std::time::Instant;

use anyhow::{Result, ensure};

use self::list::BUGS;
use crate::shell::{step, target_dir, workspace_root};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Try only the bugs whose names contain this
    #[arg(default_value = "")]
    filter: String,
}

/// Fails if the code has changed where a bug is to go.
pub(crate) fn check_places() -> Result<()> {
    bug::planted_files(workspace_root(), BUGS).map(drop)
}

pub(crate) fn run(Args { filter }: &Args) -> Result<()> {
    let bugs: Vec<_> = BUGS.iter().filter(|bug| bug.name.contains(filter)).collect();
    ensure!(!bugs.is_empty(), "no bug has `{filter}` in its name");
    crate::prepare::setup()?;
    let copy = target_dir().join("mutants");
    bug::make_copy(workspace_root(), &copy, BUGS)?;

    let mut survivors = Vec::new();
    for judge in bugs.iter().map(|bug| bug.judge).collect::<BTreeSet<_>>() {
        step(&format!("Building {judge}, and running it with no bug switched on"));
        let program = judge.build(&copy)?;
        ensure!(program.verdict(None)?.is_none(), "{judge} fails without a bug");
        for bug in bugs.iter().filter(|bug| bug.judge == judge) {
            let started = Instant::now();
            let verdict = program.verdict(Some(bug))?;
            survivors.extend(verdict.is_none().then_some(bug.name));
            let verdict = verdict.unwrap_or_else(|| "SURVIVED".into());
            println!("{:<44}{:>4} s  {verdict}", bug.name, started.elapsed().as_secs());
        }
    }
    ensure!(survivors.is_empty(), "nothing caught {}", survivors.join(", "));
    println!("all {} bugs were caught", bugs.len());
    Ok(())
}
