//! How an error reaches the user: a message, a hint and an exit status.

use std::process::ExitCode;
use std::{fmt, io};

use bluestore::{Error, ErrorKind, Escaped, Limit, Record, blockdev, kvstore};

use crate::output::say;

/// A mistake in the arguments that shows only after they are parsed.
#[derive(Debug)]
pub(crate) struct Usage(pub(crate) String);

impl fmt::Display for Usage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Usage {}

pub(crate) fn is_closed_pipe(error: &anyhow::Error) -> bool {
    let mut causes = error.chain().filter_map(|cause| cause.downcast_ref::<io::Error>());
    causes.any(|cause| cause.kind() == io::ErrorKind::BrokenPipe)
}

pub(crate) fn report(error: &anyhow::Error) -> ExitCode {
    if is_closed_pipe(error) {
        return ExitCode::SUCCESS;
    }
    say(format_args!("error: {}", describe(error)));
    let cause = error.chain().find_map(|cause| cause.downcast_ref::<Error>());
    if let Some(hint) = cause.and_then(hint) {
        say(format_args!("hint: {hint}"));
    }
    let bad_value = cause.is_some_and(|cause| {
        matches!(
            cause.kind(),
            ErrorKind::BadValue { .. } | ErrorKind::BadCollectionName | ErrorKind::SameCollection
        )
    });
    ExitCode::from(if bad_value || error.is::<Usage>() { 2 } else { 1 })
}

/// The error and its causes on one line.
pub(crate) fn describe(error: &anyhow::Error) -> String {
    let causes = error.chain().map(|cause| match cause.downcast_ref::<Error>() {
        Some(cause) => without_operation(cause),
        None => cause.to_string(),
    });
    // Paths and the words of other libraries come as they are.
    let harmless = |char: char| match char.is_control() {
        true => Escaped::new(char.to_string().as_bytes()).to_string(),
        false => char.into(),
    };
    causes.collect::<Vec<_>>().join(": ").chars().map(harmless).collect()
}

/// The library names its own method, which is not what the user typed.
fn without_operation(error: &Error) -> String {
    let kind = error.kind();
    let object = error.object().filter(|_| !matches!(kind, ErrorKind::NoSuchCollection));
    match (error.collection().map(|name| Escaped::new(name.as_bytes())), object) {
        (Some(collection), Some(name)) => format!("{collection}/{}: {kind}", Escaped::new(name)),
        (Some(collection), None) => format!("{collection}: {kind}"),
        (None, _) => kind.to_string(),
    }
}

fn hint(error: &Error) -> Option<&'static str> {
    Some(match error.kind() {
        ErrorKind::NoSuchCollection => "`bluestore ls STORE` lists the collections",
        ErrorKind::NoSuchObject => "`bluestore ls STORE COLLECTION` lists the objects",
        ErrorKind::CollectionExists => "`bluestore collection set` changes its settings",
        ErrorKind::CollectionNotEmpty => "--recursive removes its objects too",
        ErrorKind::ObjectExists => "--force replaces it",
        ErrorKind::StoreExists => "--force replaces it, and destroys all that it holds",
        ErrorKind::InTheWay(_) => {
            "give the store a folder of its own; what an interrupted mkfs left, you may remove"
        }
        ErrorKind::DeviceNotBlank => {
            "check that it is the right one; --force destroys what it holds"
        }
        ErrorKind::NotAStore(_) => {
            "STORE is the folder that `bluestore mkfs STORE --size 1G` makes"
        }
        ErrorKind::NoLabel => {
            "check that it is the right device: a store's is `block` in its folder"
        }
        ErrorKind::Device(blockdev::Error::Missing(_)) => {
            "if that is a link, `ls -l` shows where it leads: attach the device there"
        }
        ErrorKind::DeviceTooSmall { size: 0, .. } => "a loop device is empty until it is attached",
        ErrorKind::WrongDatabase { .. } | ErrorKind::Kv(kvstore::Error::Missing { .. }) => {
            "put back the `db` folder that was made with this `block`: neither works alone"
        }
        ErrorKind::TooLarge { limit: Limit::ObjectSize, .. } => "an object holds up to 16 TiB",
        ErrorKind::NewerFormat(_) => "use a newer bluestore",
        ErrorKind::NoSpace { .. } => {
            "remove objects, or grow the store with `bluestore expand`; \
             an object that is being replaced keeps its space until the new one is whole"
        }
        ErrorKind::Checksum { .. } => {
            "`bluestore fsck STORE --deep` names every damaged object; restore those from a backup"
        }
        ErrorKind::Damaged(Record::Label | Record::Superblock) => "restore the store from a backup",
        ErrorKind::Damaged(_) => "`bluestore fsck STORE --repair` mends what can be mended",
        ErrorKind::Device(blockdev::Error::DirectIoRefused(_)) => "add `-o buffered=true`",
        ErrorKind::Device(blockdev::Error::Locked(_))
        | ErrorKind::Kv(kvstore::Error::Locked { .. }) => {
            "a store has one user at a time: wait for that program, or stop it"
        }
        ErrorKind::Device(blockdev::Error::Busy(_)) => "`lsblk` shows what holds it",
        ErrorKind::Device(blockdev::Error::FixedSize) => {
            "enlarge it, then run `bluestore expand` again"
        }
        _ if error.is_no_space() => {
            "free some space on the filesystem that holds the store's folder"
        }
        _ => return None,
    })
}
