//! The clients that speak NBD themselves: qemu's, libnbd's and fio.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::sandbox::{Sandbox, URI, noise};

const MIB: u64 = 1 << 20;

pub(super) fn run(sandbox: &Sandbox) -> Result<()> {
    let server = sandbox.serve("disks/tools --size 64M")?;
    qemu_img(sandbox)?;
    qemu_io(sandbox)?;
    fio(sandbox)?;
    nbdcopy(sandbox)?;
    server.stop()?;
    snapshot(sandbox)
}

/// A sparse file of 64 MiB, with 4 MiB of data at each of `mebibytes`.
fn make_image(sandbox: &Sandbox, name: &str, mebibytes: &[u64]) -> Result<()> {
    let image = File::create(sandbox.path(name))?;
    image.set_len(64 * MIB)?;
    Ok(mebibytes.iter().try_for_each(|&at| image.write_all_at(&noise(at, 4 << 20), at * MIB))?)
}

fn compare(sandbox: &Sandbox, image: &str) -> Result<()> {
    sandbox.run(&format!("qemu-img compare -f raw -F raw {image} {URI}")).map(drop)
}

fn qemu_img(sandbox: &Sandbox) -> Result<()> {
    sandbox.step("qemu-img convert, compare and map")?;
    // The second image has holes where the first had data.
    for mebibytes in [[2, 30, 50], [0, 20, 60]] {
        make_image(sandbox, "image", &mebibytes)?;
        sandbox.run(&format!("qemu-img convert -n -f raw -O raw image {URI}"))?;
        compare(sandbox, "image")?;

        let map = sandbox.run(&format!("qemu-img map -f raw --output json {URI}"))?;
        let runs: Vec<Value> = serde_json::from_str(&map)?;
        let data = runs.iter().filter(|run| run["data"] == true);
        let data = data.map(|run| (run["start"].as_u64(), run["length"].as_u64()));
        ensure!(data.eq(mebibytes.map(|at| (Some(at * MIB), Some(4 * MIB)))), "wrong map: {map}");
    }
    Ok(())
}

fn qemu_io(sandbox: &Sandbox) -> Result<()> {
    sandbox.step("qemu-io, unaligned")?;
    let script = [
        "write -P 1 1 1",
        "write -P 2 4095 2",
        "write -f -P 3 12345 654321",
        "write -P 4 10000001 70001",
        "write -z 20001 9999",
        "write -z -u 100003 300007",
        "aio_write -P 5 67108861 3",
        "aio_flush",
        "read -P 2 4095 2",
        "read -P 3 12345 7656",
        "read -P 0 20001 9999",
        "read -P 0 100003 300007",
        "read -P 5 67108861 3",
    ];
    let script = script.map(|command| format!("--cmd={command}"));
    for target in ["image", URI] {
        sandbox.run_with(&format!("qemu-io -f raw {target}"), &script)?;
    }
    compare(sandbox, "image")
}

fn fio(sandbox: &Sandbox) -> Result<()> {
    sandbox.step("fio with verify, on four connections")?;
    let report = fio_report(
        sandbox,
        URI,
        "--rw=randwrite --bsrange=512-128k --iodepth=16 --numjobs=4 --size=16M \
         --offset_increment=16M --verify=crc32c --verify_fatal=1 --group_reporting",
    )?;
    let [written, verified] = ["write", "read"].map(|way| report[way]["io_bytes"].as_u64());
    ensure!(
        written >= Some(32 * MIB) && verified >= Some(32 * MIB),
        "fio did too little: {report}"
    );
    Ok(())
}

/// Runs a job through fio's nbd engine, and returns its figures.
pub(super) fn fio_report(sandbox: &Sandbox, uri: &str, job: &str) -> Result<Value> {
    let engine = format!("--ioengine=nbd --uri={uri} --thread");
    sandbox
        .run(&format!("fio --output-format=json --output=fio.json --name=job {engine} {job}"))?;
    let text = fs::read_to_string(sandbox.path("fio.json"))?;
    // The engine's notes come before the report.
    let json = &text[text.find('{').with_context(|| format!("fio made no report: {text}"))?..];
    let report = serde_json::from_str::<Value>(json)?["jobs"][0].take();
    ensure!(report["error"] == 0, "fio failed: {text}");
    Ok(report)
}

fn nbdcopy(sandbox: &Sandbox) -> Result<()> {
    sandbox.step("nbdcopy in and out, on four connections")?;
    sandbox.run(&format!("nbdinfo --can multi-conn {URI}"))?;
    make_image(sandbox, "image", &[1, 5, 33, 47])?;
    for ends in [format!("image {URI}"), format!("{URI} copy")] {
        sandbox.run(&format!("nbdcopy --connections=4 --threads=4 --flush {ends}"))?;
    }
    sandbox.run("cmp image copy").map(drop)
}

fn snapshot(sandbox: &Sandbox) -> Result<()> {
    sandbox.step("A clone as a read-only snapshot")?;
    sandbox.run("bluestore clone store disks/tools disks/snapshot")?;
    let server = sandbox.serve("disks/tools")?;
    sandbox.run_with(&format!("qemu-io -f raw {URI}"), &["--cmd=write -P 9 1000 8M".into()])?;
    server.stop()?;

    let server = sandbox.serve("disks/snapshot --read-only")?;
    sandbox.run(&format!("nbdinfo --is read-only {URI}"))?;
    compare(sandbox, "image")?;
    server.stop()
}
