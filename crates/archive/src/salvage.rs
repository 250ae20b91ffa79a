//! Writing the objects of a damaged store that can be verified.

use std::fs::File;

use bluestore::{Salvage, Verdict};

use crate::{Export, ObjectName, Result};

/// What [`salvage`] has saved, and what it could not.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Salvaged {
    /// How many objects the archive has, the stale ones included.
    pub saved: u64,
    /// Those that may lack their last changes.
    pub stale: Vec<ObjectName>,
    /// Those that are not in the archive, and why.
    pub lost: Vec<(ObjectName, bluestore::Error)>,
}

/// Writes a backup of what can be read to `out`, which is an empty regular file. Each object is read
/// once, since a failing disk may not give it twice. `progress` is that of [`Export::on_progress`].
pub fn salvage(damaged: &Salvage, out: &File, progress: &dyn Fn(u64)) -> Result<Salvaged> {
    let (snapshot, mut salvaged) = (damaged.store().snapshot_all()?, Salvaged::default());
    // Plain, since an object that others would refer to may be taken back.
    Export::new(&snapshot).plain(true).on_progress(progress).write_each(
        out,
        |writer, object| {
            let verdict = match damaged.verdict(&object.collection, &object.name) {
                Ok(verdict) => writer.try_object(&object)?.map(|()| verdict),
                lost => lost,
            };
            match verdict {
                Ok(verdict) => {
                    salvaged.saved += 1;
                    salvaged.stale.extend((verdict != Verdict::Current).then_some(object));
                }
                Err(cause) => salvaged.lost.push((object, cause)),
            }
            Ok(())
        },
    )?;
    Ok(salvaged)
}
