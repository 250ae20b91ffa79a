//! `bluestore collection`.

use anyhow::Result;
use bluestore::{CollectionStat, Compression, ErrorKind, Escaped, Transaction, Writable};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use serde_json::json;

use crate::args::Size;
use crate::console::stdout::ReportArgs;
use crate::console::text::bytes;
use crate::mount::args::StoreArgs;
use crate::names::{Selection, remove_all};

/// Leaves the choice of compression to the store.
const DEFAULT: &str = "default";

/// Create, change, merge and remove collections; `bluestore ls` lists them
#[derive(clap::Subcommand)]
#[command(after_help = "Example:\n  bluestore collection create store logs --compression zstd")]
pub(crate) enum Command {
    /// Create an empty collection
    #[command(after_help = "Example:\n  bluestore collection create store logs --compression zstd")]
    Create {
        #[command(flatten)]
        target: Target,
        /// How to compress its data; `default` follows the store
        #[arg(long, value_name = "KIND", value_parser = setting(), ignore_case = true, default_value = DEFAULT)]
        compression: Setting,
        /// The most that it may use, as `bluestore du` counts
        #[arg(long, value_name = "SIZE", value_parser = Quota::parse)]
        quota: Option<Quota>,
    },
    /// Change a collection's settings
    #[command(after_help = "Examples:
  bluestore collection set store logs --compression lz4
  bluestore collection set store customer-7 --quota 20G")]
    #[command(group = clap::ArgGroup::new("setting").required(true).multiple(true))]
    Set {
        #[command(flatten)]
        target: Target,
        /// How to compress what is written from now on; `default` follows the store
        #[arg(long, value_name = "KIND", value_parser = setting(), ignore_case = true, group = "setting")]
        compression: Option<Setting>,
        /// The most that it may use, as `bluestore du` counts, or `none`; removals always work
        #[arg(long, value_name = "SIZE", value_parser = Quota::parse, group = "setting")]
        quota: Option<Quota>,
    },
    /// Show a collection's settings
    #[command(after_help = "Example:\n  bluestore collection stat store logs")]
    Stat {
        #[command(flatten)]
        target: Target,
        #[command(flatten)]
        report: ReportArgs,
    },
    /// Move all objects of a collection into another and remove it, atomically
    ///
    /// If the other is missing, this renames the collection.
    #[command(after_help = "Example:\n  bluestore collection merge store logs old-logs")]
    Merge {
        #[command(flatten)]
        source: Target,
        /// The collection that gets the objects
        into: String,
    },
    /// Remove an empty collection
    #[command(after_help = "Example:\n  bluestore collection rm store logs")]
    Rm {
        #[command(flatten)]
        target: Target,
        /// Remove its objects first
        #[arg(short, long)]
        recursive: bool,
    },
}

#[derive(clap::Args)]
pub(crate) struct Target {
    #[command(flatten)]
    store: StoreArgs,

    /// The collection's name
    collection: String,
}

#[derive(Clone)]
pub(crate) struct Setting(Option<Compression>);

#[derive(Clone, Copy)]
pub(crate) struct Quota(Option<u64>);

impl Quota {
    fn parse(text: &str) -> Result<Self> {
        let is_none = text.trim().eq_ignore_ascii_case("none");
        Ok(Self(if is_none { None } else { Some(Size::parse_absolute(text)?.bytes()) }))
    }
}

fn with_settings(
    mut change: Transaction,
    compression: Option<Setting>,
    quota: Option<Quota>,
) -> Transaction {
    compression.into_iter().for_each(|Setting(kind)| _ = change.set_compression(kind));
    quota.into_iter().for_each(|Quota(bytes)| _ = change.set_quota(bytes));
    change
}

fn setting() -> impl TypedValueParser<Value = Setting> {
    PossibleValuesParser::new([DEFAULT, "none", "lz4", "zstd"])
        .map(|name| Setting(name.to_ascii_lowercase().parse().ok()))
}

impl Target {
    fn with(&self, work: impl FnOnce(&dyn Writable, &str) -> Result<()>) -> Result<()> {
        self.store.with(|store| work(store, &self.collection))
    }

    fn commit(&self, transaction: &Transaction) -> Result<()> {
        self.with(|store, name| Ok(store.commit(name, transaction)?))
    }
}

pub(crate) fn run(command: Command) -> Result<()> {
    match command {
        Command::Create { target, compression, quota } => {
            let creation = Transaction::new().create_collection().clone();
            target.commit(&with_settings(creation, Some(compression), quota))
        }
        Command::Set { target, compression, quota } => {
            target.commit(&with_settings(Transaction::new(), compression, quota))
        }
        Command::Stat { target, report } => target.with(|store, name| {
            let CollectionStat { compression, quota, .. } = store.stat_collection(name)?;
            let fields = [
                ("collection", Escaped::new(name.as_bytes()).to_string()),
                ("compression", compression.map_or(DEFAULT.into(), |kind| kind.to_string())),
                ("quota", quota.map_or("none".into(), bytes)),
            ];
            report.print(
                &json!({"collection": name, "compression": compression, "quota": quota}),
                &fields,
            )
        }),
        Command::Merge { source, into } => source.with(|store, name| merge(store, name, &into)),
        Command::Rm { target, recursive } => target.with(|store, name| {
            if recursive {
                remove_all(store, &Selection::all_of(name))?;
            }
            Ok(store.commit(name, Transaction::new().remove_collection())?)
        }),
    }
}

fn merge(store: &dyn Writable, source: &str, target: &str) -> Result<()> {
    store.merge_collection(source, target).map_err(|error| match (error.kind(), error.object()) {
        (ErrorKind::ObjectExists, Some(name)) => {
            anyhow::anyhow!(
                "both have an object {}: rename or remove one first",
                Escaped::new(name)
            )
        }
        _ => error.into(),
    })
}
