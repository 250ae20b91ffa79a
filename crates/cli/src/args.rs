//! Kinds of argument that several commands take.

use std::ffi::OsString;
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Context, Result, anyhow, ensure};
use bluestore::{Compression, ErrorKind, Escaped, Limit, Query, Store, Transaction};
use clap::builder::{OsStringValueParser, PossibleValuesParser, TypedValueParser};

use crate::failure::Usage;
use crate::mount::StoreArgs;

/// `STORE OBJ`.
#[derive(clap::Args)]
pub(crate) struct ObjectArgs {
    #[command(flatten)]
    pub(crate) store: StoreArgs,

    /// The object, as COLLECTION/NAME
    #[arg(value_name = "OBJ", value_parser = object())]
    pub(crate) object: Object,
}

impl ObjectArgs {
    /// Runs `work` with the mounted store, the collection and the object's name.
    pub(crate) fn with<T>(&self, work: impl FnOnce(&Store, &str, &[u8]) -> Result<T>) -> Result<T> {
        self.store.with_store(|store| work(store, &self.object.collection, &self.object.name))
    }

    /// Commits the transaction that `build` makes, given the object's name.
    pub(crate) fn commit(
        &self,
        build: impl for<'t> FnOnce(&'t mut Transaction, &[u8]) -> &'t mut Transaction,
    ) -> Result<()> {
        self.with(|store, collection, name| {
            Ok(store.commit(collection, build(&mut Transaction::new(), name))?)
        })
    }
}

/// An object's full name.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Object {
    pub(crate) collection: String,
    pub(crate) name: Vec<u8>,
}

impl Object {
    /// Refuses a name that no new object should get, before anything is made for it.
    pub(crate) fn check_as_target(&self) -> Result<()> {
        // The store allows the empty name, but typed it is a slip, or a hope for what `cp` does.
        ensure!(!self.name.is_empty(), Usage(format!("{self} needs a name after the slash")));
        Ok(Limit::ObjectName.check(self.name.len() as u64)?)
    }
}

impl fmt::Display for Object {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", Escaped::new(self.collection.as_bytes()), Escaped::new(&self.name))
    }
}

/// `COLLECTION`, or `COLLECTION/PREFIX`: the objects whose names start so.
#[derive(Clone)]
pub(crate) struct Selection {
    pub(crate) collection: String,
    prefix: Option<Vec<u8>>,
}

impl Selection {
    fn parse(text: OsString) -> Result<Self> {
        let mut parts = text.as_bytes().splitn(2, |&byte| byte == b'/');
        let collection = str::from_utf8(parts.next().unwrap_or_default()).ok();
        let collection = collection.context("a collection's name must be UTF-8")?.to_owned();
        ensure!(!collection.is_empty(), "expected a collection's name first, not a path");
        Ok(Self { collection, prefix: parts.next().map(<[u8]>::to_vec) })
    }

    /// The object that has exactly this name.
    pub(crate) fn into_object(self) -> Result<Object, Usage> {
        let Self { collection, prefix } = self;
        let Some(name) = prefix else {
            let typed = Escaped::new(collection.as_bytes());
            return Err(Usage(format!("{typed} has no slash: an object is named COLLECTION/NAME")));
        };
        Ok(Object { collection, name })
    }

    /// Takes the prefix for a folder, so that `a` selects `a/x` and not `ab`.
    pub(crate) fn into_folder(mut self) -> Self {
        if let Some(prefix) = &mut self.prefix
            && prefix.last().is_some_and(|&last| last != b'/')
        {
            prefix.push(b'/');
        }
        self
    }

    pub(crate) fn prefix(&self) -> &[u8] {
        self.prefix.as_deref().unwrap_or_default()
    }

    pub(crate) fn names(&self, store: &Store) -> impl Iterator<Item = bluestore::Result<Vec<u8>>> {
        let names = Query::all()
            .starting_at(self.prefix())
            .items(|page| store.list(&self.collection, page));
        names.take_while(|name| name.as_ref().map_or(true, |name| name.starts_with(self.prefix())))
    }
}

pub(crate) fn selection() -> impl TypedValueParser<Value = Selection> {
    OsStringValueParser::new().try_map(Selection::parse)
}

pub(crate) fn object() -> impl TypedValueParser<Value = Object> {
    selection().try_map(Selection::into_object)
}

pub(crate) fn size(text: &str) -> Result<u64> {
    bluestore::parse_size(text).map_err(expectation)
}

/// To other tools `+1G` means "larger by"; taken for a plain size it could cut data off.
pub(crate) fn absolute_size(text: &str) -> Result<u64> {
    let relative = text.trim_start().starts_with(['+', '-']);
    ensure!(!relative, "expected the size itself, without + or -");
    size(text)
}

pub(crate) fn file_size(text: &str) -> Result<u64> {
    let size = absolute_size(text)?;
    ensure!(i64::try_from(size).is_ok(), "that is more than any file can hold");
    Ok(size)
}

/// What a value should have been. Clap has already said what it was.
pub(crate) fn expectation(error: bluestore::Error) -> anyhow::Error {
    match error.kind() {
        ErrorKind::BadValue { expected, .. } => anyhow!("expected {expected}"),
        _ => error.into(),
    }
}

pub(crate) fn one_of<T>(names: &'static [&'static str]) -> impl TypedValueParser<Value = T>
where
    T: FromStr<Err: std::error::Error + Send + Sync + 'static> + Clone + Send + Sync + 'static,
{
    PossibleValuesParser::new(names).try_map(|name| name.to_ascii_lowercase().parse::<T>())
}

pub(crate) fn compression() -> impl TypedValueParser<Value = Compression> {
    one_of(&["none", "lz4", "zstd"])
}

/// The file that a `[FILE|-]` argument names, or `None` for the standard stream.
pub(crate) fn named_file(file: &Option<PathBuf>) -> Option<&Path> {
    file.as_deref().filter(|path| path.as_os_str() != "-")
}
