//! Parsers for the kinds of argument that several commands take.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use bluestore::{ErrorKind, Options};
use bluestore_archive::{ObjectName, Scope};
use clap::builder::{
    OsStringValueParser, PathBufValueParser, PossibleValuesParser, TypedValueParser,
};
use indicatif::HumanCount;

use crate::console::hint::FOR_ONE_STORE;
use crate::error::{Hinted, Usage};
use crate::names::Selection;

/// Whether STORE is a cluster's address.
pub(crate) fn is_cluster(store: &Path) -> bool {
    store.as_os_str().as_bytes().starts_with(b"cluster://")
}

pub(crate) fn check_is_one(store: &Path) -> Result<()> {
    let refusal = Usage("this works on one store, not on a cluster".into());
    ensure!(!is_cluster(store), Hinted::wrap(refusal.into(), FOR_ONE_STORE));
    Ok(())
}

/// For a command that takes no cluster.
pub(crate) fn one_store() -> impl TypedValueParser<Value = PathBuf> {
    PathBufValueParser::new().try_map(|path| check_is_one(&path).map(|()| path))
}

pub(crate) fn parse_selection() -> impl TypedValueParser<Value = Selection> {
    OsStringValueParser::new().try_map(Selection::parse)
}

pub(crate) fn parse_object() -> impl TypedValueParser<Value = ObjectName> {
    parse_selection().try_map(Selection::into_object)
}

#[derive(clap::Args)]
pub(crate) struct ScopeArgs {
    /// Take only this collection, or only the object COLLECTION/NAME and its snapshots
    #[arg(long, value_name = "COLLECTION[/NAME]", value_parser = parse_selection())]
    only: Option<Selection>,
}

impl ScopeArgs {
    pub(crate) fn scope(&self) -> Scope {
        match &self.only {
            None => Scope::Store,
            // A shell completes a folder with a slash, and people take a collection for one.
            Some(only) if only.prefix().is_empty() => Scope::Collection(only.collection.clone()),
            Some(only) => Scope::Object(only.object(b"")),
        }
    }
}

/// The file that a `[FILE|-]` argument names, or `None` for the standard stream.
pub(crate) fn named_file(file: &Option<PathBuf>) -> Option<&Path> {
    file.as_deref().filter(|path| path.as_os_str() != "-")
}

pub(crate) fn named_folder(file: &Option<PathBuf>) -> Result<&Path> {
    let usage = "-r needs a folder: for a stream of many objects, see `export` and `import`";
    named_file(file).context(Usage(usage.into()))
}

/// `-o KEY=VALUE`.
pub(crate) fn parse_option(text: &str) -> Result<(String, String)> {
    let (key, value) = text.split_once('=').context("expected KEY=VALUE, as in buffered=true")?;
    let (key, value) = (key.trim(), value.trim());
    Options::default().set(key, value).map_err(expectation)?;
    Ok((key.to_owned(), value.to_owned()))
}

pub(crate) fn one_of<T>(names: &'static [&'static str]) -> impl TypedValueParser<Value = T>
where
    T: FromStr<Err: std::error::Error + Send + Sync + 'static> + Clone + Send + Sync + 'static,
{
    PossibleValuesParser::new(names).try_map(|name| name.to_ascii_lowercase().parse::<T>())
}

const MAX_SECONDS: f64 = 86_400.0;

pub(crate) fn parse_seconds(text: &str) -> Result<Duration> {
    let seconds = text.strip_suffix(['s', 'S']).unwrap_or(text).parse().ok();
    let seconds = seconds.filter(|seconds| (0.001..=MAX_SECONDS).contains(seconds));
    let expected = || format!("expected seconds, from 0.001 to {MAX_SECONDS}");
    seconds.map(Duration::from_secs_f64).with_context(expected)
}

/// A size that remembers how it was typed, for an argument that only some sizes suit.
#[derive(Clone)]
pub(crate) struct Size {
    bytes: u64,
    typed: String,
}

impl Size {
    pub(crate) fn parse(text: &str) -> Result<Self> {
        Ok(Self { bytes: byte_count(text)?, typed: text.trim().to_owned() })
    }

    /// To other tools `+1G` means "larger by"; taken for a plain size it could cut data off.
    pub(crate) fn parse_absolute(text: &str) -> Result<Self> {
        let relative = text.trim_start().starts_with(['+', '-']);
        ensure!(!relative, "expected the size itself, without + or -");
        Self::parse(text)
    }

    pub(crate) fn parse_for_file(text: &str) -> Result<Self> {
        let size = Self::parse_absolute(text)?;
        ensure!(i64::try_from(size.bytes).is_ok(), "that is more than any file can hold");
        Ok(size)
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Adds to a refusal of this size that its unit is decimal, if it is. Whoever types `4KB`
    /// mostly means 4,096.
    pub(crate) fn explain(&self, refusal: anyhow::Error) -> anyhow::Error {
        let Self { bytes, typed } = self;
        let unit = typed.trim_start_matches(|char: char| !char.is_ascii_alphabetic());
        let number = typed[..typed.len() - unit.len()].trim_end();
        let unit = unit.to_ascii_uppercase();
        let Some((letter, power)) =
            "KMGTPE".chars().zip(1..).find(|(letter, _)| unit == format!("{letter}B"))
        else {
            return refusal;
        };
        let [bytes, decimal, binary] =
            [*bytes, 1000u64.pow(power), 1024u64.pow(power)].map(HumanCount);
        let hint = format!(
            "{unit} is {decimal} bytes, so {typed} is {bytes}; for units of {binary}, write {number}{letter} or {number}{letter}iB"
        );
        Hinted::wrap(refusal, hint)
    }
}

/// For an argument that any size suits.
pub(crate) fn byte_count(text: &str) -> Result<u64> {
    bluestore::parse_size(text).map_err(expectation)
}

/// What a value should have been. Clap has already said what it was.
fn expectation(error: bluestore::Error) -> anyhow::Error {
    match error.kind() {
        ErrorKind::BadValue { expected, .. } => anyhow!("expected {expected}"),
        _ => error.into(),
    }
}
