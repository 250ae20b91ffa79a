//! Removing many objects.

use anyhow::Result;
use bluestore::{Transaction, Writable};

use crate::console::progress;
use crate::names::Selection;

const OBJECTS_PER_TRANSACTION: usize = 1024;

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
