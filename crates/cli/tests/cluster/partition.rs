//! A partition that lasts longer than a node may be down.

use std::thread::sleep;
use std::time::Duration;

use crate::checks::{connect, is_whole, placement};
use crate::fleet::{Process, init_with_tls, wait_for};
use crate::namespaces::{Hosts, with_hosts};

const NODES: usize = 4;

#[test]
fn a_node_that_only_the_healer_cannot_reach_keeps_its_groups() {
    with_hosts(NODES, |sandbox, hosts| {
        let start = |host| {
            let (name, address) = (format!("n{host}"), (Hosts::ip(host), 7400).into());
            sandbox.ok(format!("mkfs {name} --size 64M --journal-size 4M"));
            hosts.on(host, || {
                Process::on_store(sandbox, name, address, "tls = 'tls'\nheal_after_s = 6")
            })
        };
        let nodes: Vec<_> = (0..NODES).map(start).collect();
        let client = connect(&init_with_tls(sandbox, &nodes, 4));
        let mut healer = None;
        wait_for("the roster's leader", || {
            let leader = client.status().groups.remove(0).leader;
            healer = nodes.iter().position(|it| Some(it.address.into()) == leader);
            healer.is_some()
        });
        let (healer, before) = (healer.unwrap(), placement(&client.status()));

        let other = (healer + 1) % NODES;
        hosts.set_cut(healer, other, true);
        assert!(!hosts.reaches(healer, nodes[other].address));
        sleep(Duration::from_secs(18));
        assert_eq!(placement(&client.status()), before);
        hosts.set_cut(healer, other, false);
        wait_for("a whole cluster", || is_whole(&client.status(), NODES));
    });
}
