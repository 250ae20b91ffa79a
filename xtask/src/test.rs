//! `cargo xtask test`: everything that a change must pass.

use std::process::Command;
use std::thread;

use anyhow::Result;
use bluestore_setup::Optimization;

use crate::shell::{self, cargo, step, workspace_root};

/// The same for every step, so that each dependency is compiled with one set of features.
const EVERYTHING: [&str; 3] = ["--workspace", "--all-features", "--locked"];

/// For each test program, so that a hang becomes a failure. The slowest takes a few minutes.
const TIME_LIMIT: &str = "target.'cfg(unix)'.runner = 'timeout --foreground --verbose 20m'";

/// The modules of the store's tests in which some obey `STORE_ON`.
const ON_ANY_STORE: &[&str] = &[
    "across::",
    "atomicity::",
    "clones::",
    "collections::",
    "commits::",
    "compression::",
    "conditions::",
    "files::",
    "limits::",
    "objects::",
    "paging::",
    "snapshots::",
    "space::",
    "tables::",
    "threads::",
    "uploads::",
    "writes::",
];

pub(crate) fn run() -> Result<()> {
    if nix::unistd::geteuid().is_root() {
        // For the tests on full filesystems and in network namespaces, which only root can make.
        crate::prepare::install(&["btrfs-progs", "iproute2", "xfsprogs"])?;
    }
    crate::prepare::setup_during(Optimization::Quick, check_sources)?;

    step("Running unit tests, integration tests and doctests");
    let scratch = shell::scratch_dir()?;
    let test = || {
        let mut test = cargo(&["test", "--no-fail-fast", "--config", TIME_LIMIT]);
        test.args(EVERYTHING).env("TMPDIR", &scratch);
        test
    };
    // Asking cargo for that one program would build it anew, with other features below it.
    let store_tests = shell::built_program(test().arg("--no-run"), "test", "store")?;
    let on_a_whole_store = |device: &str| {
        step(&format!("Running the store's tests again, on a whole store: STORE_ON={device}"));
        let mut again = Command::new("timeout");
        again.args(["--foreground", "--verbose", "20m"]).arg(&store_tests).arg("--test-threads=4");
        again.args(ON_ANY_STORE).env("STORE_ON", device).env("TMPDIR", &scratch);
        shell::run(again.current_dir(workspace_root().join("crates/store")))
    };

    // Many tests wait for the disk, so the other build gets its time meanwhile.
    thread::scope(|scope| {
        let seeded = scope.spawn(crate::schedules::check);
        shell::run(&mut test())?;
        let on_a_file = scope.spawn(|| on_a_whole_store("file"));
        on_a_whole_store("loop")?;
        [on_a_file, seeded].into_iter().try_for_each(|it| it.join().expect("a failure is an error"))
    })
}

/// The steps that link no program.
fn check_sources() -> Result<()> {
    step("Checking format");
    shell::run(&mut cargo(&["fmt", "--all", "--check"]))?;

    step("Looking for module cycles");
    crate::cycles::run()?;

    step("Checking that each planted bug still has its place");
    crate::mutants::check_places()?;

    step("Type-checking and linting all code, tests included");
    shell::run(cargo(&["clippy", "--all-targets"]).args(EVERYTHING).args(["--", "-Dwarnings"]))?;

    step("Checking the API docs");
    // The examples bring in the features of the dev-dependencies, which the other steps have too.
    let mut doc = cargo(&["doc", "--no-deps", "--lib", "--examples"]);
    shell::run(doc.args(EVERYTHING).env("RUSTDOCFLAGS", "-Dwarnings"))
}
