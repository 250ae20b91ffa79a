//! `bluestore node`.

mod file;

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result};
use bluestore::Store;
use bluestore_replica::Node;
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use self::file::Settings;
use crate::console::signals::Signals;
use crate::console::stderr::say;
use crate::console::text::escaped;
use crate::files::lock::retry_while_locked;
use crate::mount::notes::say_mount_notes;

/// Run one node of a cluster, which keeps collections on several machines
///
/// A new node needs an empty store, and waits for `bluestore cluster init` or `add`. It runs until
/// SIGTERM or Ctrl-C, or until its store is full or failing.
#[derive(clap::Args)]
#[command(after_help = r#"Example:
  bluestore mkfs store1 --size 1G
  bluestore node node1.toml

The file; paths are relative to its folder, and all but the first two lines may be left out:
  cluster = "demo"            # the cluster's name
  store = "store1"
  listen = "127.0.0.1:7400"   # any other host, or another user, needs tls
  tls = "tls"                 # a folder with ca.pem, cert.pem and key.pem
  heartbeat_ms = 100          # a leader is replaced after 8 to 10 times this
  log_size = "16M"            # of each group, kept for a node that falls behind
  upload_timeout_s = 3600     # until the data of an interrupted put is freed
  [options]                   # of the store, as for -o
  cache_size = "256M""#)]
pub(crate) struct Args {
    /// The node's settings, in TOML
    file: PathBuf,
}

pub(crate) fn run(Args { file }: Args) -> Result<()> {
    let signals = Signals::block()?;
    let Settings { store: path, options, config } =
        Settings::read(&file).with_context(|| escaped(&file).to_string())?;
    let store = retry_while_locked(|| Store::mount(&path, &options));
    let store = Arc::new(store.with_context(|| format!("cannot mount {}", escaped(&path)))?);

    // A node's connections get a share of this limit.
    let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
    _ = setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files);

    let cluster = config.cluster.clone();
    let node = Node::start(store.clone(), config);
    // After the address, which scripts take from the first line.
    node.iter().for_each(|node| {
        say(format_args!("a node of {cluster} is listening at {}", node.address()))
    });
    say_mount_notes(&store);
    let node = node?;
    let shutdown = node.shutdown_handle();
    signals.on_first(move || shutdown.shut_down())?;
    node.wait()?;

    drop(node);
    let store = Arc::into_inner(store).expect("a node that is dropped lets go of its store");
    store.unmount().context("cannot unmount the store")
}
