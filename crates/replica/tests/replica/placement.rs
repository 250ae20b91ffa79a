//! Where groups go.

use std::collections::BTreeSet;

use bluestore_replica::{ConcernKind, ErrorKind};

use crate::healing::concerns;
use crate::membership::groups_on;
use crate::refusals::refused;
use crate::rig::*;

fn in_domain(domain: &str) -> Machine {
    let mut machine = Machine::new(32 * MIB);
    machine.config.domain = Some(domain.into());
    machine
}

#[test]
fn a_group_never_has_two_replicas_in_one_failure_domain() -> Result {
    let mut rig = Rig::of(["a", "a", "b", "b"].map(in_domain), 4);
    eventually("a concern", || {
        concerns(&rig.client) == [ConcernKind::Degraded, ConcernKind::TooFewNodes]
    });
    rig.machines.push(in_domain("c").started());
    rig.client.add_node(&rig.machines[4].address())?;
    let on = |nth: usize| groups_on(&rig.client, &rig.machines[nth].address());
    assert_eq!([0, 1, 2, 3, 4].map(|nth| on(nth).len()), [2, 2, 2, 2, 4]);
    assert!(
        [0, 2].iter().all(|&nth| BTreeSet::from_iter([on(nth), on(nth + 1)].concat()).len() == 4)
    );

    let [first, second, last] = [0, 1, 4].map(|nth| rig.machines[nth].address());
    let group = on(0)[0];
    refused(rig.client.move_group(group, &last, &second), ErrorKind::Invalid, "failure domain");
    rig.client.move_group(group, &first, &second)?;
    rig.finish();
    Ok(())
}

#[test]
fn a_larger_node_gets_more_groups() {
    let rig = Rig::of([32, 32, 32, 32, 64].map(|size| Machine::new(size * MIB)), 6);
    let counts = rig.machines.iter().map(|it| groups_on(&rig.client, &it.address()).len());
    assert_eq!(counts.collect::<Vec<_>>(), [3, 3, 3, 3, 6]);
}

#[test]
fn a_group_that_does_not_fit_holds_up_no_other() -> Result {
    let mut rig = Rig::of([Machine::new(128 * MIB)], 3);
    for nth in 0..20 {
        rig.client.commit(C, txn().write(nth.to_string(), 0, noise(nth, MIB)))?;
    }
    rig.machines.push(Machine::new(16 * MIB).started());
    let (small, large) = (rig.machines[1].address(), rig.group());
    refused(rig.client.add_node(&small), ErrorKind::NoSpace, &format!("no room for group {large}"));
    let groups = groups_on(&rig.client, &small);
    assert!(groups.len() == 2 && !groups.contains(&large));
    assert!(concerns(&rig.client).contains(&ConcernKind::NoRoom));
    Ok(())
}

#[test]
fn changes_that_are_made_at_once_leave_each_group_its_number_of_replicas() {
    let mut rig = Rig::with(4, |_| {});
    rig.machines.extend([(); 3].map(|()| Machine::new(128 * MIB).started()));
    std::thread::scope(|scope| {
        for machine in &rig.machines[3..] {
            scope.spawn(|| {
                eventually("its turn", || rig.client.add_node(&machine.address()).is_ok())
            });
        }
    });
    eventually("three replicas of each group, and no more", || {
        let status = rig.client.status();
        status.is_healthy() && status.groups[1..].iter().all(|it| it.replicas.len() == 3)
    });
    assert_eq!(rig.client.status().nodes.len(), 6);
}
