//! What no read meets is found in the background.

use std::time::Duration;

use rstest::rstest;

use crate::damage::wait_for_repair;
use crate::rig::*;

/// With a sparse object `o`, which takes several slices.
fn scrubbed_rig() -> Result<Rig> {
    let rig = Rig::with(1, |config| {
        (config.scrub_interval, config.scrub_rate) = (Some(Duration::from_millis(500)), None)
    });
    let mut change = txn();
    (0..40).for_each(|nth| _ = change.write("o", nth * MIB, noise(nth, 8192)));
    rig.client.commit(C, change.omap_set("o", "key", "value").write("small", 0, "inline"))?;
    for machine in &rig.machines {
        eventually("the object", || machine.store().exists(&machine.state(), "c/o").unwrap());
    }
    Ok(rig)
}

#[test]
fn bad_blocks_are_repaired_on_every_replica() -> Result {
    let rig = scrubbed_rig()?;
    let spoil = |(nth, machine): (u64, &Machine)| {
        let state = machine.state();
        crate::damage::spoil(machine, &state, b"c/o", nth * 3 * MIB)
    };
    (0..).zip(&rig.machines).for_each(spoil);
    rig.machines.iter().for_each(wait_for_repair);
    rig.finish();
    Ok(())
}

#[rstest]
fn a_replica_that_differs_from_the_majority_is_made_the_same(
    #[values(0, 1)] after_leader: usize,
) -> Result {
    let rig = scrubbed_rig()?;
    let odd = &rig.machines[(rig.leader() + after_leader) % 3];
    let (store, state) = (odd.store(), odd.state());
    let sound = content(store, &state);
    let edits = [
        txn().write("c/o", 39 * MIB + 5, "wrong").clone(),
        txn().write("c/o", 20 * MIB + 65536, "in a hole").clone(),
        txn().omap_set("c/o", "key", "wrong").clone(),
        txn().remove("c/small").touch("c/stray").clone(),
    ];
    for edit in edits {
        // The version gives nothing away.
        let version = store.version(&state, "c/o")?.assigned().unwrap();
        store.commit(
            &state,
            &txn().assign_version(version).operations().chain(edit.operations()).collect(),
        )?;
        eventually("its repair", || {
            let snapshot = store.snapshot(&state).unwrap();
            let is_whole = snapshot.attr_get("/state", "basis").unwrap().is_none();
            is_whole
                && snapshot.exists("c/small").unwrap()
                && snapshot.omap_get("c/o", "key").unwrap().unwrap() == "value"
                && snapshot.read("c/o", 39 * MIB, 8192).unwrap() == noise(39, 8192)
                && snapshot.read("c/o", 20 * MIB + 65536, 1).unwrap() == [0][..]
        });
    }
    assert!(content(store, &state) == sound);
    rig.finish();
    Ok(())
}
