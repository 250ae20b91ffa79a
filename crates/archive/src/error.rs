//! What can go wrong.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use bluestore::{ErrorKind, Escaped, RemoteCause};

use crate::names::{ObjectName, SnapshotTag};

/// The result of this crate's calls.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an export or an import failed. An import keeps the objects that came before the failure.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The store failed or refused.
    #[error(transparent)]
    Store(#[from] bluestore::Error),
    /// The store refused a transaction that held this many objects.
    #[error("cannot store the last {0} small object{s}", s = if *.0 == 1 { "" } else { "s" })]
    LostBatch(u64, #[source] bluestore::Error),
    /// The output failed.
    #[error("cannot write the archive")]
    Write(#[source] io::Error),
    /// The input failed.
    #[error("cannot read the archive")]
    Read(#[source] io::Error),
    /// A file or folder of an unpacked backup cannot be read.
    #[error("cannot read {}", Escaped::new(.0.as_os_str().as_bytes()))]
    ReadUnpacked(PathBuf, #[source] io::Error),
    /// The temporary file for a large archive's index failed.
    #[error("cannot keep the archive's index in $TMPDIR")]
    Spill(#[source] io::Error),
    /// The input has no bytes.
    #[error("the archive is empty")]
    Empty,
    /// The input does not start with a tar header. It may be compressed.
    #[error("this is not a tar archive")]
    NotTar,
    /// A later release wrote the backup, in this format.
    #[error("the archive has format {0}: use a newer bluestore")]
    NewerFormat(u32),
    /// The input ends early.
    #[error("the archive is truncated")]
    Truncated,
    /// The archive breaks the rules of tar or of a backup, in the way that the text says.
    #[error("the archive is damaged: {0}")]
    Damaged(&'static str),
    /// A backup has other bytes for this object than were exported.
    #[error("the archive is damaged: {0} fails its checksum")]
    Checksum(ObjectName),
    /// A backup has an entry with this path, which no export writes there.
    #[error("the archive is damaged: an export did not write {} there", Escaped::new(.0))]
    UnexpectedEntry(Vec<u8>),
    /// Entries may have been missed, since tar's end marker is not the end of the input.
    #[error(
        "more follows the archive's end: it is damaged, or is several; import one archive at a time"
    )]
    TrailingData,
    /// A backup that another program has packed again failed with this.
    #[error("{0}")]
    Repacked(Box<Error>),
    /// An ordinary tar has an entry of a backup. Storing that as a file would restore nothing.
    #[error("{} is part of a backup, and its start is missing or misplaced", Escaped::new(path))]
    #[non_exhaustive]
    BackupEntry {
        /// The entry's path.
        path: Vec<u8>,
        /// Whether it lies deeper in the tree, so that a destination makes it a plain file.
        is_nested: bool,
    },
    /// A [destination](crate::Import::destination) was given for a backup.
    #[error("a backup names its own collections")]
    DestinationForBackup,
    /// An incremental backup failed with this, and has changed nothing.
    #[error("nothing of the incremental backup was applied")]
    NotApplied(#[source] Box<Error>),
    /// The store does not have the object that the changes are to.
    #[error("the changes are to {0}, which {1}")]
    WrongBase(ObjectName, BaseProblem),
    /// The store has this object frozen, and the archive has another of its name.
    #[error("{0} is frozen, and is not the archive's object of that name")]
    TargetFrozen(ObjectName),
    /// An import of changes would replace or remove this object, and nothing else holds the same. It
    /// takes [`force`](crate::Import::force).
    #[error("{0} has changes here that the archive lacks, and the import would destroy them")]
    TargetChanged(ObjectName),
    /// This object came from a later export of the same store. It takes [`force`](crate::Import::force).
    #[error("{0} came from a newer archive, and this one would roll it back")]
    TargetNewer(ObjectName),
    /// An export cannot start from this object.
    #[error("the base {0} is not frozen, so nothing says that an import would have the same")]
    BaseNotFrozen(ObjectName),
    /// One object was given as the base of a collection or a store.
    #[error("an object can be the base of only one other: for more, use a tag")]
    BaseForMany,
    /// An rbd diff names its base by a tag alone.
    #[error("the base of an rbd diff must be a snapshot of the same disk")]
    RbdOfOther,
    /// A cluster cannot change many groups in one step.
    #[error("a cluster cannot take an incremental archive: import a full one")]
    IncrementalInCluster,
    /// A cluster cannot make a disk and its snapshot in one step.
    #[error(
        "a cluster takes an rbd diff only if it is forced and ends at no snapshot: import it into a store, and export that"
    )]
    RbdInCluster,
    /// The plain format has no differences.
    #[error("a plain archive cannot be incremental")]
    PlainSince,
    /// Nothing that is exported has a snapshot with this tag.
    #[error("there is no snapshot {0}")]
    NoSuchTag(SnapshotTag),
    /// This object has the tag already.
    #[error("the tag is in use: {0} exists")]
    TagInUse(ObjectName),
    /// An rbd diff was asked for of a collection or a store.
    #[error("an rbd diff is of one object")]
    RbdOfMany,
    /// An rbd diff came without an [image](crate::Import::image).
    #[error("an rbd diff does not say which disk it is for")]
    RbdWithoutImage,
    /// An rbd diff has another version.
    #[error("only version 1 of an rbd diff can be read")]
    RbdVersion,
    /// The file had other bytes when shared data was read from it again.
    #[error("the archive changed while it was read")]
    ArchiveChanged,
    /// The archive cannot be read again, and this object no longer has its bytes.
    #[error(
        "another writer has changed {0}, whose data a later object shares: import from a tar file, \
         which can be read twice, or while nobody writes"
    )]
    OriginalChanged(ObjectName),
    /// One file of an ordinary tar cannot become an object, for this reason.
    #[error("{0}")]
    BadFile(&'static str),
    /// One file of an ordinary tar has no collection: it needs a destination.
    #[error("it is in no folder that could be its collection")]
    NoCollection,
    /// One file of an ordinary tar is a hard link to this, which the import has not stored.
    #[error("it is a link to {0}, which has not come from this archive")]
    DanglingLink(ObjectName),
    /// Some files of an ordinary tar failed. All others were stored.
    #[error("{failed} of the archive's files failed; the first was {}", Escaped::new(path))]
    #[non_exhaustive]
    Incomplete {
        /// How many.
        failed: u64,
        /// The path of the first.
        path: Vec<u8>,
        /// Why that failed.
        source: Box<Error>,
    },
}

/// How a store's object is not the base of an incremental backup.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BaseProblem {
    /// There is none of that name.
    #[error("this store does not have")]
    Missing,
    /// It has been thawed, or never was frozen.
    #[error("is not frozen here, and may have changed")]
    NotFrozen,
    /// It was frozen apart from the one that was exported.
    #[error("is another snapshot here")]
    Other,
}

impl Error {
    /// Whether it is about the object at hand alone, so that others are still worth trying.
    pub fn is_about_one_object(&self) -> bool {
        use RemoteCause::{NoSpace, TooLarge};
        match self {
            Self::Store(error) => matches!(
                error.kind(),
                ErrorKind::NoSpace { .. }
                    | ErrorKind::OverQuota { .. }
                    | ErrorKind::Frozen
                    | ErrorKind::TooLarge { .. }
                    | ErrorKind::Remote { cause: NoSpace | TooLarge, .. }
            ),
            Self::BadFile(_) | Self::NoCollection | Self::DanglingLink(_) => true,
            Self::OriginalChanged(_) | Self::ArchiveChanged => true,
            _ => false,
        }
    }
}

/// Fails with `error` unless `holds`.
pub(crate) fn ensure(holds: bool, error: Error) -> Result<()> {
    if holds { Ok(()) } else { Err(error) }
}
