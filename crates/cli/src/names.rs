//! The objects that a command is given: one, or all under a prefix.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use anyhow::{Context, Result, ensure};
use bluestore::{Escaped, Limit, Query, Readable, Transaction, Writable};
use bluestore_archive::ObjectName;

use crate::console::progress;
use crate::error::Usage;

/// Whether this is how a path starts. Such a name is allowed, but as part of an `OBJ` it mostly
/// means that a file was typed where an object belongs.
pub(crate) fn starts_a_path(collection: &str) -> bool {
    matches!(collection, "." | ".." | "~")
}

/// Refuses a name that no new object should get, before anything is made for it.
pub(crate) fn check_target(target: &ObjectName) -> Result<()> {
    // The store allows the empty name, but typed it is a mistake, or a hope for what `cp` does.
    ensure!(!target.name.is_empty(), Usage(format!("{target} needs a name after the slash")));
    Ok(Limit::ObjectName.check(target.name.len() as u64)?)
}

/// Whether the collection that an object is moved or copied to is missing. If it also looks like a
/// path, that is an error.
pub(crate) fn needs_new_collection(store: &dyn Readable, target: &ObjectName) -> Result<bool> {
    let collection = &target.collection;
    let is_missing = !store.collections()?.contains(collection);
    ensure!(
        !is_missing || !starts_a_path(collection),
        Usage(format!(
            "{target} looks like a path: `bluestore get` writes a file; for a collection named \
             \"{collection}\", run `bluestore collection create` first"
        ))
    );
    Ok(is_missing)
}

/// `COLLECTION`, or `COLLECTION/PREFIX`: the objects whose names start so.
#[derive(Clone)]
pub(crate) struct Selection {
    pub(crate) collection: String,
    prefix: Option<Vec<u8>>,
}

impl Selection {
    pub(crate) fn all_of(collection: &str) -> Self {
        Self { collection: collection.to_owned(), prefix: None }
    }

    /// Whether it was typed without a slash.
    pub(crate) fn is_collection(&self) -> bool {
        self.prefix.is_none()
    }

    pub(crate) fn parse(text: OsString) -> Result<Self> {
        let mut parts = text.as_bytes().splitn(2, |&byte| byte == b'/');
        let collection = str::from_utf8(parts.next().unwrap_or_default()).ok();
        let collection = collection.context("a collection's name must be UTF-8")?.to_owned();
        ensure!(!collection.is_empty(), "expected a collection's name first, not a path");
        Ok(Self { collection, prefix: parts.next().map(<[u8]>::to_vec) })
    }

    /// The object that has exactly this name.
    pub(crate) fn into_object(self) -> Result<ObjectName, Usage> {
        let Self { collection, prefix } = self;
        let Some(name) = prefix else {
            let typed = Escaped::new(collection.as_bytes());
            return Err(Usage(format!("{typed} has no slash: an object is named COLLECTION/NAME")));
        };
        Ok(ObjectName { collection, name })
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

    /// The names of the selected objects, in order.
    pub(crate) fn names(
        &self,
        store: &dyn Readable,
    ) -> impl Iterator<Item = bluestore::Result<Vec<u8>>> {
        let names = Query::all()
            .starting_at(self.prefix())
            .items(|query| store.list(&self.collection, query));
        names.take_while(|name| name.as_ref().map_or(true, |name| name.starts_with(self.prefix())))
    }

    /// For a folder. A prefix that selects nothing is a mistake, but a whole collection may be empty.
    pub(crate) fn check_exists(&self, store: &dyn Readable) -> Result<()> {
        ensure!(
            self.names(store).next().transpose()?.is_some() || self.prefix().is_empty(),
            "no object's name starts with {}: for one object, leave out -r",
            Escaped::new(self.prefix())
        );
        Ok(())
    }

    /// The object whose name is the prefix and then `rest`.
    pub(crate) fn object(&self, rest: &[u8]) -> ObjectName {
        ObjectName { collection: self.collection.clone(), name: [self.prefix(), rest].concat() }
    }
}

const OBJECTS_PER_TRANSACTION: usize = 1024;

/// Removes the selected objects, many to a transaction.
pub(crate) fn remove_all(store: &dyn Writable, selection: &Selection) -> Result<()> {
    let _progress = progress::spinner("removing");
    let (collection, mut names) = (&selection.collection, selection.names(store));
    let remove = |names: &[Vec<u8>]| {
        let mut removal = Transaction::new();
        names.iter().for_each(|name| _ = removal.remove(name));
        store.submit(collection, &removal).map(drop)
    };
    loop {
        let next: Vec<_> =
            names.by_ref().take(OBJECTS_PER_TRANSACTION).collect::<Result<_, _>>()?;
        if next.is_empty() {
            return Ok(store.commit(collection, &Transaction::new())?);
        }
        // A full store may have room for only a few removals at a time.
        remove(&next).or_else(|_| next.chunks(1).try_for_each(remove))?;
    }
}
