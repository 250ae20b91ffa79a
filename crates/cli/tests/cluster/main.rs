//! Clusters of real `bluestore node` processes.

mod checks;
mod commands;
mod connections;
mod faults;
mod fleet;
mod full_filesystem;
mod health;
mod history;
mod namespaces;
#[path = "../cli/nbd_client.rs"]
mod nbd_client;
mod network;
mod partition;
#[path = "../cli/sandbox.rs"]
#[allow(dead_code, reason = "the other commands' tests use the rest")]
mod sandbox;
mod settings;
mod seven_nodes;
mod upgrade;
