//! Writing the objects of a damaged store that can be verified.

use std::fs::File;

use anyhow::Result;
use bluestore::{Error, Salvage, Verdict};

use super::writer::{Clones, Writer};
use crate::console::progress;
use crate::names::Object;
use crate::service::client::Client;

#[derive(Default)]
pub(crate) struct Outcome {
    /// How many objects the archive has, the stale ones included.
    pub(crate) saved: u64,
    pub(crate) stale: Vec<Object>,
    pub(crate) lost: Vec<(Object, Error)>,
}

/// `out` is an empty regular file. Each object is read once, since a failing disk may not give it
/// twice.
pub(crate) fn write(salvage: &Salvage, out: &File) -> Result<Outcome> {
    let mut outcome = Outcome::default();
    // In full, since an object that others would refer to may be taken back.
    Writer::new(
        &Client::local(salvage.store()),
        out,
        Clones::InFull,
        progress::bytes("salvaging", None),
    )
    .store(|writer, object| {
        let start = writer.position();
        let verdict = salvage.verdict(&object.collection, &object.name).map_err(Into::into);
        match verdict.and_then(|verdict| writer.object(&object).map(|()| verdict)) {
            Ok(verdict) => {
                outcome.saved += 1;
                outcome.stale.extend((verdict != Verdict::Current).then_some(object));
            }
            // Any error but the store's is one of writing the archive.
            Err(error) => {
                outcome.lost.push((object, error.downcast()?));
                writer.cut_back_to(start)?;
            }
        }
        Ok(())
    })?;
    Ok(outcome)
}
