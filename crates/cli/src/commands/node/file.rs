//! A node's TOML file.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::net::ToSocketAddrs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use bluestore::{Options, parse_size};
use bluestore_replica::{Address, ClusterName, Config, Tls};
use serde::Deserialize;

const LARGEST_FILE: u64 = 1 << 20;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Typed {
    cluster: ClusterName,
    store: PathBuf,
    listen: Option<Word>,
    tls: Option<PathBuf>,
    heartbeat_ms: Option<u64>,
    log_size: Option<Word>,
    upload_timeout_s: Option<std::num::NonZeroU64>,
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

pub(super) struct Settings {
    pub(super) store: PathBuf,
    pub(super) options: Options,
    pub(super) config: Config,
}

impl Settings {
    pub(super) fn read(file: &Path) -> Result<Self> {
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
        if let Some(listen) = typed.listen {
            let address = listen.text().parse::<Address>().context("listen")?.to_string();
            let found = address.to_socket_addrs().ok().and_then(|mut all| all.next());
            config.listen = found.with_context(|| format!("listen: cannot resolve {address}"))?;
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
        Ok(Self { store: folder.join(typed.store), options, config })
    }
}
