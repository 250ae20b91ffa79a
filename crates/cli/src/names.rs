//! The names of one object, of a range of them, and of an object's two tables.

use std::ffi::OsString;
use std::fmt;
use std::os::unix::ffi::OsStrExt;

use anyhow::{Context, Result, ensure};
use bluestore::{Escaped, Limit};
use serde::{Deserialize, Serialize};

use crate::error::Usage;

/// An object's full name.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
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

    /// The object whose name is the prefix and then `rest`.
    pub(crate) fn object(&self, rest: &[u8]) -> Object {
        Object { collection: self.collection.clone(), name: [self.prefix(), rest].concat() }
    }
}

pub(crate) use bluestore::Table;
