//! A cluster's health, for people and for Prometheus.

use std::io::Write;
use std::net::TcpStream;

use crate::fleet::{Process, cluster_of, wait_for};
use crate::sandbox::Sandbox;

fn scrape(node: &Process<'_>) -> String {
    wait_for("its metrics", || node.said().contains("/metrics\n"));
    let said = node.said();
    let address = said.split_once("metrics at http://").unwrap().1.split_once('/').unwrap().0;
    let mut stream = TcpStream::connect(address).unwrap();
    stream.write_all(b"GET /metrics HTTP/1.1\r\n\r\n").unwrap();
    std::io::read_to_string(stream).unwrap()
}

#[test]
fn health_and_prometheus_say_what_is_wrong() {
    let sandbox = Sandbox::empty();
    let mut nodes = [(); 3]
        .map(|()| Process::new(&sandbox, "64M", "prometheus = 0\noptions.slow_io_ms = 600000"));
    let cluster = cluster_of(nodes.iter().map(|node| node.address));
    assert!(!scrape(&nodes[0]).contains("bluestore_cluster_"));
    sandbox.ok(format!("cluster init {cluster} --groups 2"));
    let health = |flags| {
        let output = sandbox.run(format!("health {cluster}{flags}"), &[]);
        (output.status.code().unwrap(), String::from_utf8(output.stdout).unwrap())
    };
    let shows = |node: &Process<'_>, lines: &[&str]| {
        let metrics = scrape(node);
        lines.iter().all(|line| metrics.contains(&format!("\nbluestore_{line}\n")))
    };
    wait_for("health", || health("") == (0, "healthy\n".into()));
    wait_for("the figures", || {
        shows(&nodes[0], &["cluster_nodes 3", "cluster_health_status 0", "health_status 0"])
    });

    nodes[2].stop();
    let down = format!("warning: node {} is down: Connection refused", nodes[2].address);
    wait_for("a warning", || matches!(health(""), (1, said) if said.starts_with(&down)));
    assert!(health("").1.contains("  to do: start it again; once it has been down for 600 s"));
    wait_for("the figures", || {
        let lines =
            ["cluster_nodes_down 1", "cluster_groups_degraded 2", "cluster_health_node_down 1"];
        shows(&nodes[0], &lines)
    });

    nodes[1].stop();
    wait_for("an error", || {
        let json: serde_json::Value = serde_json::from_str(&health(" --json").1).unwrap();
        json["status"] == "error" && json["concerns"][0]["kind"] == "no_leader"
    });
    nodes[0].stop();
    sandbox.fails(format!("health {cluster}"), 1, "cannot reach the cluster");
}
