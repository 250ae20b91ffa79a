//! A prefix that a command with `-r` takes for a folder.

use anyhow::{Result, ensure};
use bluestore::Escaped;

use crate::names::Selection;
use crate::service::client::Client;

/// A prefix that selects nothing is a slip. A whole collection may be empty.
pub(crate) fn check_exists(client: &Client<'_>, folder: &Selection) -> Result<()> {
    let (any, prefix) = (client.objects(folder).next().transpose()?.is_some(), folder.prefix());
    ensure!(
        any || prefix.is_empty(),
        "no object's name starts with {}: for one object, leave out -r",
        Escaped::new(prefix)
    );
    Ok(())
}
