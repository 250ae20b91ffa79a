//! `cargo xtask demo`: puts real files through a new store, and says how to go on from there.

use std::ffi::OsStr;
use std::fs;
use std::process::Command;

use anyhow::Result;

use crate::prepare::build_quick_cli;
use crate::shell::{self, step, target_dir, workspace_root};

const SOURCES: &str = "crates/store/src";

pub(crate) fn run() -> Result<()> {
    let binary = build_quick_cli(&["--no-default-features"])?;
    let [store, copy] = ["demo-store", "demo-copy"].map(|name| target_dir().join(name));
    [&store, &copy].into_iter().filter(|old| old.exists()).try_for_each(fs::remove_dir_all)?;
    let bluestore = |command: &str, args: &str, file: Option<&OsStr>| {
        let mut line = Command::new(&binary);
        line.arg(command).arg(&store).args(args.split_whitespace()).args(file);
        shell::run(line.current_dir(workspace_root()))
    };

    step("Making a store on a sparse file");
    bluestore("mkfs", "--size 4G", None)?;
    step("Storing the store's own sources, and the binary");
    bluestore("put", "-r files/sources", Some(SOURCES.as_ref()))?;
    bluestore("put", "files/bluestore", Some(binary.as_ref()))?;

    step("Cloning the binary, which copies nothing, and overwriting a part of the clone");
    bluestore("clone", "files/bluestore files/patched", None)?;
    bluestore("put", "files/patched README.md --offset 1000", None)?;
    bluestore("df", "", None)?;

    step("Reading the files back, and comparing every byte");
    bluestore("get", "-r files/sources", Some(copy.as_ref()))?;
    shell::run(Command::new("diff").arg("-r").arg(workspace_root().join(SOURCES)).arg(&copy))?;
    let binary_copy = copy.join("bluestore");
    bluestore("get", "files/bluestore", Some(binary_copy.as_ref()))?;
    shell::run(Command::new("cmp").args([&binary, &binary_copy]))?;
    fs::remove_dir_all(&copy)?;

    step("Timing each state of a commit, in this lightly optimized build");
    bluestore("bench", "--workload serial-4k --seconds 1", None)?;
    step("Checking the metadata and every checksum");
    bluestore("fsck", "--deep", None)?;

    let here = std::env::current_dir()?;
    let [binary, store] =
        [&binary, &store].map(|path| path.strip_prefix(&here).unwrap_or(path).display());
    println!("\nThe store is yours to try, until the next demo replaces it:\n");
    println!("    {binary} ls {store} files");
    println!("    {binary} put {store} notes/readme README.md");
    println!("    {binary} get {store} notes/readme");
    println!("    {binary} df {store}");
    println!("    {binary} --help");
    Ok(())
}
