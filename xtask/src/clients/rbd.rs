//! Ceph's `rbd merge-diff` reads the diffs that `export` writes, and `import` reads what it writes.

use std::fs;

use anyhow::Result;

use crate::sandbox::{Sandbox, noise};

/// What happens to the disk before each snapshot. It grows, and it shrinks and grows again.
const CHANGES: [&[&str]; 5] = [
    &["put store rbd/disk large --offset 1M", "truncate store rbd/disk 8M"],
    &["put store rbd/disk small --offset 5000", "zero store rbd/disk --offset 2M --length 1M"],
    &["put store rbd/disk small --offset 2500K", "put store rbd/disk large --offset 7M"],
    &["truncate store rbd/disk 4M", "zero store rbd/disk --offset 4K --length 8K"],
    &["put store rbd/disk small --offset 9M"],
];

pub(super) fn run(sandbox: &Sandbox) -> Result<()> {
    sandbox.step("rbd diffs through Ceph's rbd merge-diff")?;
    fs::write(sandbox.path("large"), noise(1, 5 << 20))?;
    fs::write(sandbox.path("small"), noise(2, 70_000))?;
    // With this, rbd looks for no cluster's settings.
    fs::write(sandbox.path("ceph.conf"), "")?;
    let bluestore = |line: &str| sandbox.run(&format!("bluestore {line}"));
    for (tag, changes) in CHANGES.into_iter().enumerate() {
        changes.iter().try_for_each(|change| bluestore(change).map(drop))?;
        bluestore(&format!("snapshot store {tag} --only rbd"))?;
        bluestore(&format!("get store rbd/disk {tag}.disk"))?;
        let since = tag.checked_sub(1).map(|last| format!("--since @{last}")).unwrap_or_default();
        bluestore(&format!("export store {tag}.diff --format rbd --only rbd/disk@{tag} {since}"))?;
    }

    // Every run of two or more diffs becomes one, and is applied after those before it.
    for first in 0..CHANGES.len() {
        let mut earlier = format!("{first}.diff");
        for last in first + 1..CHANGES.len() {
            let disk = format!("{first}-{last}");
            let merged = format!("{disk}.diff");
            sandbox.run(&format!(
                "rbd --conf ceph.conf merge-diff --no-progress {earlier} {last}.diff {merged}"
            ))?;
            for diff in (0..first).map(|tag| format!("{tag}.diff")).chain([merged.clone()]) {
                bluestore(&format!("import store {diff} --into merged/{disk}"))?;
            }
            bluestore(&format!("get store merged/{disk}@{last} image"))?;
            sandbox.run(&format!("cmp image {last}.disk"))?;
            earlier = merged;
        }
    }
    bluestore("collection rm -r store merged").map(drop)
}
