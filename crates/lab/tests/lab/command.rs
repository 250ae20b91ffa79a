//! The program, on the experiments that come with the project.

use std::fs;
use std::path::Path;
use std::process::Command;

use rstest::rstest;
use tempfile::TempDir;

use crate::read;

/// Its standard output, or else its message.
fn lab(folder: &TempDir, experiment: &str, arguments: &str) -> Result<String, String> {
    let experiments = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../experiments");
    let mut command = Command::new(env!("CARGO_BIN_EXE_lab"));
    command.arg(experiments.join(format!("{experiment}.toml"))).args(arguments.split(' '));
    let output = command.current_dir(folder).output().unwrap();
    let [out, error] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
    if output.status.success() { Ok(out) } else { Err(error) }
}

#[rstest]
#[case("allocator-aging", "size=1G requests=20", 48)]
#[case("allocator-free-dump", "free_dump=dump requests=20", 12)]
#[case("allocator-replay", "allocations=log", 4)]
#[case("study/fullness", "warm_up=0 ops=5 fill=30%", 3)]
#[case("study/purposes", "warm_up=0 ops=5 fill=1%", 8)]
#[case("study/streams-and-discard", "warm_up=0 ops=5 fill=20% commit=journal", 6)]
#[case("trace", "trace_file=trace", 2)]
#[case("ycsb", "records=20 ops=50 commit=journal", 6)]
fn each_experiment_runs(#[case] name: &str, #[case] smaller: &str, #[case] rows: usize) {
    let folder = TempDir::new().unwrap();
    let log = "bluestore-allocations 1\ndevice 8192 4096\nrelease 0 8192\nallocate 4096\ngot 0 4096\nend 5\n";
    let dump = include_str!("../fixtures/ceph-16.2.15-free-dump.txt");
    for (name, text) in [("log", log), ("dump", dump), ("trace", "0,W,0,512,1")] {
        fs::write(folder.path().join(name), text).unwrap();
    }
    let table =
        lab(&folder, name, &format!("--set seeds=1 --set {}", smaller.replace(' ', " --set ")));
    assert_eq!(table.unwrap().trim().lines().count(), 2 + rows);
}

#[test]
fn only_the_marked_parts_of_a_page_are_rewritten() {
    let (folder, arguments) = (TempDir::new().unwrap(), "--set size=64M --page page.md");
    let page = "above\n<!-- table of flash-model -->\nstale\n<!-- end -->\nbetween\n\
                <!-- source of flash-model --><!-- end -->\nbelow\n";
    let unended = page.replacen("<!-- end -->", "", 1);
    fs::write(folder.path().join("page.md"), &unended).unwrap();
    assert!(
        lab(&folder, "study/flash-model", arguments).unwrap_err().contains("has no `<!-- end -->`")
    );
    assert_eq!(read(&folder, "page.md"), unended);

    fs::write(folder.path().join("page.md"), page).unwrap();
    let table = lab(&folder, "study/flash-model", arguments).unwrap();
    let page = read(&folder, "page.md");
    let start = format!("above\n<!-- table of flash-model -->\n\n{table}<!-- end -->\nbetween\n");
    assert!(page.starts_with(&start) && page.ends_with(".\n\n<!-- end -->\nbelow\n"), "{page}");
    assert!(page.contains("flash-model.toml --set size=64M --page page.md`, on "));
    let plots =
        ["img", "target/lab/flash-model"].map(|it| read(&folder, &format!("{it}/flash-model.svg")));
    assert!(plots[0] == plots[1] && plots[0].contains("50%"));
}
