//! Clusters of real `bluestore node` processes, on loopback.

mod commands;
mod connections;
mod faults;
mod fleet;
mod history;
#[path = "../cli/nbd_client.rs"]
mod nbd_client;
mod network;
#[path = "../cli/sandbox.rs"]
#[allow(dead_code, reason = "the other commands' tests use the rest")]
mod sandbox;
mod settings;
mod upgrade;
