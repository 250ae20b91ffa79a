//! Reading a store that is too damaged to mount.

use std::path::Path;

use super::Store;
use crate::format::keys::Key;
use crate::read::Call;
use crate::salvage::{self, Doubts, Gathered};
use crate::{Damage, Options, Parts, Record, Result};

/// What can still be read of a store, past damage to its label, its journal, BlueFS's log or
/// RocksDB's files. It writes no byte, and holds all metadata in memory.
///
/// An object is as it was last committed if its [`verdict`](Self::verdict) is
/// [`Current`](Verdict::Current) and all of it reads without an error. After a crash, damage to the
/// last thing written can pass for an unfinished write, as it does in a mount.
///
/// ```
/// use bluestore::{Damage, MkfsOptions, Options, Record, Salvage, Store, Transaction, Verdict};
/// # use std::os::unix::fs::FileExt;
///
/// # let scratch = tempfile::tempdir()?;
/// # let (folder, options) = (scratch.path(), Options::default());
/// Store::mkfs(folder, 8 << 20, &MkfsOptions::default())?;
/// let store = Store::mount(folder, &options)?;
/// store.commit("c", Transaction::new().create_collection().write("o", 0, "precious"))?;
/// store.unmount()?;
/// std::fs::File::options().write(true).open(folder.join("block"))?.write_all_at(b"oops", 0)?;
///
/// let salvage = Salvage::open(folder, &options)?;
/// assert_eq!(salvage.damage(), [Damage::Record(Record::Label)]);
/// assert_eq!(salvage.verdict("c", "o")?, Verdict::Current);
/// assert_eq!(salvage.store().read("c", "o", 0, 100)?, "precious");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct Salvage {
    store: Store,
    doubts: Doubts,
}

/// How far an object's metadata can be trusted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// No damage comes near it.
    Current,
    /// Changes to it may have been lost. Parts of it may be older than others, keys may be missing,
    /// or it may have been removed.
    MayBeStale,
}

impl Salvage {
    /// Reads the store at `path`: its folder, its block device or its image file.
    pub fn open(path: impl AsRef<Path>, options: &Options) -> Result<Self> {
        let options = read_only(options);
        Self::mount(salvage::from_path(path.as_ref(), &options)?, &options)
    }

    /// Reads a store on [devices of your own](Parts::on).
    pub fn open_on(parts: Parts, options: &Options) -> Result<Self> {
        Self::mount(salvage::from_parts(parts, options)?, &read_only(options))
    }

    fn mount(Gathered { parts, doubts }: Gathered, options: &Options) -> Result<Self> {
        Ok(Self { store: Store::mount_on(parts, options)?, doubts })
    }

    /// The objects that were found, to list and read. What it says of space means nothing.
    pub fn store(&self) -> &Store {
        &self.store
    }

    /// What was got past. Damaged data is not here: it fails the read that meets it.
    pub fn damage(&self) -> &[Damage] {
        self.doubts.damage()
    }

    /// Judges an object by its metadata. It fails if a part of the extent map is lost, since a read
    /// would take that for a hole.
    pub fn verdict(&self, collection: &str, name: impl AsRef<[u8]>) -> Result<Verdict> {
        let call = Call::new("verdict", collection, name.as_ref());
        self.store.with_object(call, |lookup, onode, _| {
            let (mut stored, mut is_doubtful) = (0, self.doubts.has_layer(onode.layer().id));
            is_doubtful |= onode.root().is_some() && self.doubts.has_any_node();
            for leaf in lookup.leaves(onode, &(0..onode.size)) {
                let leaf = leaf?;
                stored += leaf.decode(lookup.layout())?.totals(onode.size).stored;
                is_doubtful |= self.doubts.has_layer(leaf.place.layer.id);
            }
            if onode.inline_data().is_none() && stored < onode.stored {
                return Err(Record::ExtentMap.into());
            }
            let key = Key::onode(lookup.collection()?.id, call.object);
            Ok(match is_doubtful || self.doubts.has_object(collection, &key, onode.id) {
                true => Verdict::MayBeStale,
                false => Verdict::Current,
            })
        })
    }
}

fn read_only(options: &Options) -> Options {
    Options { read_only: true, ..options.clone() }
}
