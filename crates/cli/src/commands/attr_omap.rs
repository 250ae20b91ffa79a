//! `bluestore attr` and `bluestore omap`, which differ only in the table that they use.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Read};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use anyhow::{Context, Result, ensure};
use bluestore::{Bytes, Escaped, Limit, Query, Table};
use bluestore_archive::JsonBytes;
use serde_json::json;

use crate::console::stdout::{self, ListArgs};
use crate::files::input;
use crate::mount::args::ObjectArgs;

/// Read and change an object's attributes
#[derive(clap::Subcommand)]
#[command(after_help = "Example:\n  bluestore attr set store photos/cat.jpg type image/jpeg")]
pub(crate) enum Attr {
    /// Print an attribute's value
    #[command(after_help = "Example:\n  bluestore attr get store photos/cat.jpg type")]
    Get(Key),
    /// Set an attribute
    #[command(after_help = "Example:\n  bluestore attr set store photos/cat.jpg type image/jpeg")]
    Set(Set),
    /// Remove an attribute, if it is there
    #[command(after_help = "Example:\n  bluestore attr rm store photos/cat.jpg type")]
    Rm(Key),
    /// List the attributes' names
    #[command(after_help = "Example:\n  bluestore attr ls store photos/cat.jpg --values")]
    Ls(List),
    /// Remove all attributes
    #[command(after_help = "Example:\n  bluestore attr clear store photos/cat.jpg")]
    Clear(ObjectArgs),
}

/// Read and change an object's omap: an ordered key-value map with a header
#[derive(clap::Subcommand)]
#[command(after_help = "Example:\n  bluestore omap set store photos/cat.jpg taken 2024-05-01")]
pub(crate) enum Omap {
    /// Print a key's value
    #[command(after_help = "Example:\n  bluestore omap get store photos/cat.jpg taken")]
    Get(Key),
    /// Set a key
    #[command(after_help = "Example:\n  bluestore omap set store photos/cat.jpg taken 2024-05-01")]
    Set(Set),
    /// Remove a key, if it is there
    #[command(after_help = "Example:\n  bluestore omap rm store photos/cat.jpg taken")]
    Rm(Key),
    /// List the keys
    #[command(after_help = "Example:\n  bluestore omap ls store photos/cat.jpg --values")]
    Ls(List),
    /// Remove all keys and the header
    #[command(after_help = "Example:\n  bluestore omap clear store photos/cat.jpg")]
    Clear(ObjectArgs),
    /// Print the header
    #[command(after_help = "Example:\n  bluestore omap get-header store photos/cat.jpg")]
    GetHeader(ObjectArgs),
    /// Set the header
    #[command(after_help = "Example:\n  bluestore omap set-header store photos/cat.jpg v1")]
    SetHeader {
        #[command(flatten)]
        target: ObjectArgs,
        #[command(flatten)]
        value: Value,
    },
}

#[derive(clap::Args)]
pub(crate) struct Key {
    #[command(flatten)]
    target: ObjectArgs,

    /// The key
    key: OsString,
}

#[derive(clap::Args)]
pub(crate) struct Value {
    /// The value; without one, standard input is read
    #[arg(allow_negative_numbers = true)]
    value: Option<OsString>,
}

#[derive(clap::Args)]
pub(crate) struct Set {
    #[command(flatten)]
    key: Key,
    #[command(flatten)]
    value: Value,
}

#[derive(clap::Args)]
pub(crate) struct List {
    #[command(flatten)]
    target: ObjectArgs,

    /// Print each key's value too, after a tab
    #[arg(long, conflicts_with = "null")]
    values: bool,

    #[command(flatten)]
    list: ListArgs,
}

pub(crate) fn attr(command: Attr) -> Result<()> {
    match command {
        Attr::Get(key) => get(Table::Attributes, key),
        Attr::Set(args) => set(Table::Attributes, args, Limit::Attribute),
        Attr::Rm(Key { target, key }) => {
            target.commit(|t, name| t.attr_remove(name, key.as_bytes()))
        }
        Attr::Ls(args) => list(Table::Attributes, args),
        Attr::Clear(target) => target.commit(|t, name| t.attr_clear(name)),
    }
}

pub(crate) fn omap(command: Omap) -> Result<()> {
    match command {
        Omap::Get(key) => get(Table::Omap, key),
        Omap::Set(args) => set(Table::Omap, args, Limit::OmapValue),
        Omap::Rm(Key { target, key }) => {
            target.commit(|t, name| t.omap_remove(name, key.as_bytes()))
        }
        Omap::Ls(args) => list(Table::Omap, args),
        Omap::Clear(target) => target.commit(|t, name| t.omap_clear(name)),
        Omap::GetHeader(target) => {
            let header = header(&target)?;
            print_value(&header.with_context(|| format!("{} has no omap header", target.object))?)
        }
        Omap::SetHeader { target, value } => {
            let old = || header(&target);
            let value = value.read(&target, Limit::OmapValue, old)?;
            target.commit(|t, name| t.omap_set_header(name, value))
        }
    }
}

fn header(target: &ObjectArgs) -> Result<Option<Bytes>> {
    target.read(|view, collection, name| Ok(view.omap_get_header(collection, name)?))
}

fn entry(target: &ObjectArgs, table: Table, key: &[u8]) -> Result<Option<Bytes>> {
    target.read(|view, collection, name| Ok(view.entry(collection, name, table, key)?))
}

fn get(table: Table, Key { target, key }: Key) -> Result<()> {
    let key = key.as_bytes();
    let value = entry(&target, table, key)?;
    let (what, command) = match table {
        Table::Attributes => ("attribute", "attr"),
        Table::Omap => ("omap key", "omap"),
    };
    print_value(&value.with_context(|| {
        let (object, key) = (&target.object, Escaped::new(key));
        format!("{object} has no {what} \"{key}\": `bluestore {command} ls` lists those it has")
    })?)
}

/// Exactly the value's bytes, except that a terminal's prompt gets a line of its own.
fn print_value(value: &[u8]) -> Result<()> {
    let end = if io::stdout().is_terminal() && !value.ends_with(b"\n") { "\n" } else { "" };
    stdout::print_data(value).and_then(|()| stdout::print_data(end.as_bytes()))
}

fn set(table: Table, Set { key: Key { target, key }, value }: Set, limit: Limit) -> Result<()> {
    let old = || entry(&target, table, key.as_bytes());
    let value = value.read(&target, limit, old)?;
    target.commit(|transaction, name| transaction.set(name, table, key.as_bytes(), value))
}

impl Value {
    /// `old` gives the value that this one is to replace.
    fn read(
        self,
        target: &ObjectArgs,
        limit: Limit,
        old: impl FnOnce() -> Result<Option<Bytes>>,
    ) -> Result<Bytes> {
        if let Some(value) = self.value {
            return Ok(value.into_vec().into());
        }
        let (most, mut value) = (limit.bytes(), Vec::new());
        let mut input = input::open(None, &target.store.store_files())?.take(most + 1);
        input.read_to_end(&mut value).context("cannot read standard input")?;
        ensure!(
            value.len() as u64 <= most,
            "the input is over the limit of {most} bytes for {limit}"
        );
        if value.is_empty() && input::may_be_empty_by_accident(None, input.get_ref())? {
            let refusal =
                "the input is empty, so the value is left as it is: '' as VALUE empties it";
            ensure!(old()?.is_none_or(|old| old.is_empty()), refusal);
        }
        Ok(value.into())
    }
}

fn list(table: Table, List { target, values, list }: List) -> Result<()> {
    target.read(|view, collection, name| {
        let mut listing = list.start()?;
        for entry in Query::all().items(|query| view.entries(collection, name, table, query)) {
            let (key, value) = entry?;
            if values {
                listing.row(
                    format_args!("{}\t{}", Escaped::new(&key), Escaped::new(&value)),
                    &json!({"key": JsonBytes::new(&key), "value": JsonBytes::new(&value)}),
                )?;
            } else {
                listing.name(&key)?;
            }
        }
        listing.finish()
    })
}
