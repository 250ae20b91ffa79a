//! Noticing when a collection's name is a slip.

use anyhow::{Result, ensure};

use crate::error::Usage;
use crate::names::Object;
use crate::service::client::Client;

/// Whether this is how a path starts. Such a name is allowed, but as part of an `OBJ` it mostly
/// means that a file was typed where an object belongs.
pub(crate) fn starts_a_path(collection: &str) -> bool {
    matches!(collection, "." | ".." | "~")
}

/// Whether the collection that an object is moved or copied to is missing. If it also looks like a
/// path, that is an error.
pub(crate) fn is_to_be_created(client: &Client<'_>, target: &Object) -> Result<bool> {
    let collection = &target.collection;
    let is_missing = !client.collections()?.contains(collection);
    ensure!(
        !is_missing || !starts_a_path(collection),
        Usage(format!(
            "{target} looks like a path: `bluestore get` writes a file; for a collection named \
             \"{collection}\", run `bluestore collection create` first"
        ))
    );
    Ok(is_missing)
}
