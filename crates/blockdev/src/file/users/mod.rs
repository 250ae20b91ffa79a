//! Finds out who else uses a file or block device.
//!
//! Our own lock stops only those who ask for the same lock, and the kernel's claim on a block
//! device does not extend to the file behind a loop device. So the other users are looked for.
//! What `/proc` and `/sys` do not show is taken to be absent.

mod locks;
mod procfs;
mod stack;

use std::fs::{File, TryLockError};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use nix::libc;

use self::locks::Lease;
use self::procfs::Openers;
use self::stack::{Node, Stack};
use crate::error::open_error;
use crate::{Error, Result, User};

/// Fails if writing to `file`, opened from `path`, would plainly damage another's data.
pub(super) fn check_writable(file: &File, path: &Path) -> Result<()> {
    let stack = stack_of(file, path)?;
    for (backing_path, node) in stack.backing_files() {
        check_backing_file(backing_path, node)?;
    }
    let overlapping = stack::loop_devices()
        .find(|&(_, other)| !stack.nodes.contains(&other) && Stack::under(other).overlaps(&stack));
    let user = overlapping.map(|(path, _)| User::LoopDevice(path));
    let user = user.or_else(|| procfs::has_swap(&stack.nodes).then_some(User::Swap));
    refuse(path, user.or_else(|| lock_holder(file, &stack.nodes)))
}

/// Fails if a process has `file` open, other than this one and those that started it.
pub(super) fn check_unshared(file: &File, path: &Path) -> Result<()> {
    let lease = locks::try_lease(file);
    if lease == Lease::Granted {
        return Ok(());
    }
    let user = match procfs::openers(&stack_of(file, path)?.nodes) {
        Openers::Other(user) => Some(user),
        // `file` itself does not stand in a lease's way, so there is an opener that we cannot see.
        Openers::Ours { descriptors: 1 } if lease == Lease::Refused => Some(User::UnknownProcess),
        Openers::Ours { .. } => None,
    };
    refuse(path, user)
}

/// Whoever uses the file behind a loop device has locked or claimed that file, not the device.
fn check_backing_file(path: &Path, node: Node) -> Result<()> {
    let claim = if matches!(node, Node::BlockDevice(_)) { libc::O_EXCL } else { 0 };
    let file = match File::options().read(true).custom_flags(claim).open(path) {
        Ok(file) => file,
        Err(error) if error.raw_os_error() == Some(libc::EBUSY) => {
            return Err(Error::Busy(path.into()));
        }
        // The right to use a loop device does not include the right to read its file.
        Err(_) => return Ok(()),
    };
    // Shared, since loop devices over different parts of one file may be opened at the same time.
    match file.try_lock_shared().map(|()| file.unlock()) {
        Err(TryLockError::WouldBlock) => Err(Error::Locked(path.into())),
        _ => refuse(path, lock_holder(&file, &[node])),
    }
}

/// The kernel does not always know who holds a lock, so this names a process that has it open.
fn lock_holder(file: &File, nodes: &[Node]) -> Option<User> {
    locks::has_range_lock(file).then(|| match procfs::openers(nodes) {
        Openers::Other(user) => user,
        Openers::Ours { .. } => User::UnknownProcess,
    })
}

fn stack_of(file: &File, path: &Path) -> Result<Stack> {
    let metadata = file.metadata().map_err(|error| open_error(path, error))?;
    Ok(Stack::under(Node::of(&metadata)))
}

fn refuse(path: &Path, user: Option<User>) -> Result<()> {
    user.map_or(Ok(()), |by| Err(Error::InUse { path: path.into(), by }))
}
