//! `cargo xtask test`: everything that a change must pass.

use std::thread;

use anyhow::Result;

use crate::shell::{self, cargo, step, target_dir};

/// For each test program, so that a hang becomes a failure. The slowest takes a few minutes.
const TIME_LIMIT: &str = "target.'cfg(unix)'.runner = 'timeout --foreground --verbose 20m'";

/// The modules of the store's tests in which some obey `STORE_ON`.
const ON_ANY_STORE: &[&str] = &[
    "atomicity::",
    "clones::",
    "collections::",
    "commits::",
    "compression::",
    "limits::",
    "objects::",
    "paging::",
    "space::",
    "tables::",
    "threads::",
    "uploads::",
    "writes::",
];

pub(crate) fn run() -> Result<()> {
    crate::prepare::setup()?;

    step("Checking format");
    shell::run(&mut cargo(&["fmt", "--all", "--check"]))?;

    step("Looking for module cycles");
    crate::cycles::run()?;

    step("Checking that each planted bug still has its place");
    crate::mutants::check_places()?;

    step("Type-checking and linting all code, tests included");
    let everything = ["--workspace", "--all-features", "--locked"];
    shell::run(cargo(&["clippy", "--all-targets"]).args(everything).args(["--", "-Dwarnings"]))?;

    step("Checking the API docs");
    let mut doc = cargo(&["doc", "--no-deps", "--lib"]);
    shell::run(doc.args(everything).env("RUSTDOCFLAGS", "-Dwarnings"))?;

    step("Running unit tests, integration tests and doctests");
    // The temporary folder is often a tmpfs, which has no O_DIRECT to test.
    let scratch = target_dir().join("tmp");
    std::fs::create_dir_all(&scratch)?;
    let test = || {
        let mut test = cargo(&["test", "--no-fail-fast", "--config", TIME_LIMIT]);
        test.args(everything).env("TMPDIR", &scratch);
        test
    };
    shell::run(&mut test())?;

    // These tests mostly wait for the disk, so the other build gets its time meanwhile.
    thread::scope(|scope| {
        let seeded = scope.spawn(crate::schedules::check);
        for device in ["file", "loop"] {
            step(&format!("Running the store's tests again, on a whole store: STORE_ON={device}"));
            let again = ["--test=store", "--", "--test-threads=4"];
            shell::run(test().args(again).args(ON_ANY_STORE).env("STORE_ON", device))?;
        }
        seeded.join().expect("a failure is an error")
    })
}
