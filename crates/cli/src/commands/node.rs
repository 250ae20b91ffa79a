//! `bluestore node`.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::net::{Ipv4Addr, TcpListener, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use bluestore::{BackgroundDefrag, Options, Store, parse_size};
use bluestore_remote::Server;
use bluestore_replica::{Address, ClusterName, Config, Node, Tls};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use serde::Deserialize;

use crate::console::signals::{Signals, UNFLUSHED};
use crate::console::stderr::say;
use crate::console::text::escaped;
use crate::mount::{retry_while_locked, say_mount_notes};

/// Run one node of a cluster, which keeps collections on several machines
///
/// A new node needs an empty store, and waits for `bluestore cluster init` or `add`, or joins through
/// its seeds. It runs until SIGTERM or Ctrl-C, or until its store is full or failing.
#[derive(clap::Args)]
#[command(after_help = r#"Example:
  bluestore mkfs store1 --size 1G
  bluestore node node1.toml

The file; paths are relative to its folder, and all but the first two lines may be left out:
  cluster = "demo"            # the cluster's name
  store = "store1"
  listen = "127.0.0.1:7400"   # any other host, or another user, needs tls
  advertise = "disk1:7400"    # where the others reach it, if not where it was added
  seeds = ["disk2:7400"]      # nodes to join through, and to find the others at
  domain = "rack1"            # no group gets two replicas in one failure domain
  heal_after_s = 600          # until a node that is down is replaced; 0 for never
  prometheus = 9100           # a loopback port for GET /metrics
  tls = "tls"                 # a folder with ca.pem, cert.pem and key.pem
  heartbeat_ms = 100          # a leader is replaced after 8 to 10 times this
  log_size = "16M"            # of each group, kept for a node that falls behind
  upload_timeout_s = 3600     # until the data of an interrupted put is freed
  refill_rate = "256M"        # bytes a second for rebuilding its replicas; 0 for no limit
  scrub_interval_s = 604800   # between two comparisons of a group's replicas; 0 for none
  scrub_rate = "8M"           # bytes a second for those; 0 for no limit
  [options]                   # of the store, as for -o
  cache_size = "256M""#)]
pub(crate) struct Args {
    /// The node's settings, in TOML
    file: PathBuf,
}

pub(crate) fn run(Args { file }: Args) -> Result<()> {
    let signals = Signals::block()?;
    let Settings { store: path, options, config, prometheus } =
        Settings::read(&file).with_context(|| escaped(&file).to_string())?;
    let scrapers = prometheus.map(|port| {
        TcpListener::bind((Ipv4Addr::LOCALHOST, port))
            .with_context(|| format!("prometheus: cannot listen on port {port}"))
    });
    let scrapers = scrapers.transpose()?;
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
    let node = Arc::new(node?);
    let metrics = scrapers.map(|it| serve_metrics(&store, &node, it)).transpose()?;
    let shutdown = node.shutdown_handle();
    signals.on_first(UNFLUSHED, move || shutdown.shut_down())?;
    let same = store.clone();
    let scrub = bluestore::BackgroundScrub::start(move || Ok(same.clone()), None)?;
    let (same, rate, pause) = (store.clone(), BackgroundDefrag::RATE, BackgroundDefrag::PAUSE);
    let defrag = BackgroundDefrag::start(move || Ok(same.clone()), rate, pause)?;
    node.wait()?;

    drop((metrics, scrub, defrag, node));
    let store = Arc::into_inner(store).expect("a node that is dropped lets go of its store");
    store.unmount().context("cannot unmount the store")
}

/// The figures of its own store, and of the whole cluster.
fn serve_metrics(store: &Arc<Store>, node: &Arc<Node>, listener: TcpListener) -> Result<Server> {
    say(format_args!("metrics at http://{}/metrics", listener.local_addr()?));
    let node = node.clone();
    let add_cluster = move |metrics: &mut _| node.status().iter().for_each(|it| it.add_to(metrics));
    Ok(Server::prometheus(store.clone(), listener, add_cluster)?)
}

const LARGEST_FILE: u64 = 1 << 20;

/// A node's TOML file.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Typed {
    cluster: ClusterName,
    store: PathBuf,
    listen: Option<Word>,
    advertise: Option<Word>,
    #[serde(default)]
    seeds: Vec<Word>,
    domain: Option<Word>,
    heal_after_s: Option<u64>,
    prometheus: Option<u16>,
    tls: Option<PathBuf>,
    heartbeat_ms: Option<u64>,
    log_size: Option<Word>,
    upload_timeout_s: Option<std::num::NonZeroU64>,
    refill_rate: Option<Word>,
    scrub_interval_s: Option<u64>,
    scrub_rate: Option<Word>,
    #[serde(default)]
    options: BTreeMap<String, Word>,
}

/// A value that needs no quotes if it is a number or a switch.
#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a string, a whole number, true or false")]
enum Word {
    Text(String),
    Number(i64),
    Switch(bool),
}

impl Word {
    fn text(&self) -> String {
        match self {
            Self::Text(text) => text.clone(),
            Self::Number(number) => number.to_string(),
            Self::Switch(switch) => switch.to_string(),
        }
    }
}

struct Settings {
    store: PathBuf,
    options: Options,
    config: Config,
    prometheus: Option<u16>,
}

impl Settings {
    fn read(file: &Path) -> Result<Self> {
        let mut bytes = Vec::new();
        File::open(file)?.take(LARGEST_FILE + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= LARGEST_FILE, "it is over 1 MiB, so it is no node's file");
        let text = str::from_utf8(&bytes).ok().filter(|text| !text.contains('\0'));
        Self::parse(text.context("it is not text in UTF-8")?, file.parent().unwrap_or(file))
    }

    fn parse(text: &str, folder: &Path) -> Result<Self> {
        let typed: Typed = toml::from_str(text).map_err(|error| match error.span() {
            Some(span) if !span.is_empty() || span.start > 0 => {
                let line = 1 + text.bytes().take(span.start).filter(|&byte| byte == b'\n').count();
                anyhow!("line {line}: {}", error.message())
            }
            _ => anyhow!("{}", error.message()),
        })?;
        ensure!(!typed.store.as_os_str().is_empty(), "`store` is empty");

        let mut config = Config::new(typed.cluster);
        let rates = [
            ("refill_rate", typed.refill_rate, &mut config.refill_rate),
            ("scrub_rate", typed.scrub_rate, &mut config.scrub_rate),
        ];
        for (key, typed, rate) in rates {
            if let Some(typed) = typed {
                *rate = std::num::NonZeroU64::new(parse_size(&typed.text()).context(key)?);
            }
        }
        if let Some(seconds) = typed.scrub_interval_s {
            config.scrub_interval = (seconds > 0).then(|| Duration::from_secs(seconds));
        }
        if let Some(listen) = typed.listen {
            let address = listen.text().parse::<Address>().context("listen")?.to_string();
            let found = address.to_socket_addrs().ok().and_then(|mut all| all.next());
            config.listen = found.with_context(|| format!("listen: cannot resolve {address}"))?;
        }
        config.advertise =
            typed.advertise.map(|it| it.text().parse()).transpose().context("advertise")?;
        let seeds = typed.seeds.iter().map(|it| it.text().parse());
        config.seeds = seeds.collect::<Result<_, _>>().context("seeds")?;
        config.domain = typed.domain.map(|it| it.text());
        if let Some(seconds) = typed.heal_after_s {
            config.heal_after = (seconds > 0).then(|| Duration::from_secs(seconds));
        }
        config.tls = typed.tls.map(|tls| Tls::from_folder(folder.join(tls))).transpose()?;
        config.heartbeat = typed.heartbeat_ms.map_or(config.heartbeat, Duration::from_millis);
        config.log_size =
            typed.log_size.map(|size| parse_size(&size.text())).transpose().context("log_size")?;
        let timeout = typed.upload_timeout_s.map(|seconds| Duration::from_secs(seconds.get()));
        config.upload_timeout = timeout.unwrap_or(config.upload_timeout);

        let mut options = Options::default();
        typed.options.iter().try_for_each(|(key, value)| options.set(key, &value.text()))?;
        ensure!(!options.read_only, "a node cannot run on a read-only store");
        Ok(Self { store: folder.join(typed.store), options, config, prometheus: typed.prometheus })
    }
}
