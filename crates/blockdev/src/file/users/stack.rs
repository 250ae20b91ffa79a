//! Follows partitions and loop devices down to where their bytes are really kept.

use std::fs::{self, File, Metadata};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use crate::file::sysfs::Folder;

/// The identity of a file or block device, which is the same through every name and link.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Node {
    File { filesystem: u64, inode: u64 },
    BlockDevice(u64),
}

impl Node {
    pub(super) fn of(metadata: &Metadata) -> Self {
        if metadata.file_type().is_block_device() {
            Self::BlockDevice(metadata.rdev())
        } else {
            Self::File { filesystem: metadata.dev(), inode: metadata.ino() }
        }
    }

    pub(super) fn at(path: impl AsRef<Path>) -> Option<Self> {
        fs::metadata(path).ok().as_ref().map(Self::of)
    }
}

/// A file or device, and each one that it is a window on.
pub(super) struct Stack {
    /// From the top down, and never empty.
    pub(super) nodes: Vec<Node>,
    /// The bytes of the last node that the first one shows.
    bytes: Range<u64>,
    backing_files: Vec<(PathBuf, Node)>,
}

impl Stack {
    pub(super) fn under(top: Node) -> Self {
        let mut stack = Self { nodes: vec![top], bytes: 0..u64::MAX, backing_files: Vec::new() };
        while stack.descend().is_some() {}
        stack
    }

    /// The files behind the stack's loop devices, where their names still lead to them.
    pub(super) fn backing_files(&self) -> impl Iterator<Item = (&Path, Node)> {
        let files = self.backing_files.iter().map(|(path, node)| (path.as_path(), *node));
        files.filter(|&(path, node)| Node::at(path) == Some(node))
    }

    pub(super) fn overlaps(&self, other: &Self) -> bool {
        self.nodes.last() == other.nodes.last()
            && self.bytes.start < other.bytes.end
            && other.bytes.start < self.bytes.end
    }

    /// Adds the next node down, if there is one.
    fn descend(&mut self) -> Option<()> {
        let &Node::BlockDevice(device) = self.nodes.last()? else { return None };
        let folder = Folder::of(device);
        let (below, window) = match folder.partition() {
            Some((disk, window)) => (Node::BlockDevice(disk), window),
            None => {
                let (name, window) = folder.backing_file()?;
                // A name from another mount namespace could lead round in a circle.
                let file = backing_node(device, &name).filter(|it| !self.nodes.contains(it))?;
                self.backing_files.push((name, file));
                (file, window)
            }
        };
        let place = |offset| window.start.saturating_add(offset).min(window.end);
        self.bytes = place(self.bytes.start)..place(self.bytes.end);
        self.nodes.push(below);
        Some(())
    }
}

/// `struct loop_info64` of `linux/loop.h`, with names for only the fields that we read.
#[derive(Default)]
#[repr(C)]
struct LoopInfo {
    filesystem: u64,
    inode: u64,
    /// Zero unless the backing file is itself a device.
    device: u64,
    rest: [u64; 26],
}

const _: () = assert!(size_of::<LoopInfo>() == 232);

mod ioctl {
    nix::ioctl_read_bad!(get_status, 0x4C05, super::LoopInfo);
}

/// Each loop device that has a file behind it.
pub(super) fn loop_devices() -> impl Iterator<Item = (PathBuf, Node)> {
    let attached = Folder::disks("loop").filter(|folder| folder.backing_file().is_some());
    attached.filter_map(|folder| Some((folder.device_path()?, Node::BlockDevice(folder.device()?))))
}

/// The file behind the loop device `device`, which `/sys` calls `name`.
///
/// The device is asked first, since the name may have been removed, or be that of another mount
/// namespace. But anyone may look a name up, while opening the device usually takes root.
fn backing_node(device: u64, name: &Path) -> Option<Node> {
    ask(device).or_else(|| Node::at(name))
}

fn ask(device: u64) -> Option<Node> {
    let path = Folder::of(device).device_path();
    let path = path.filter(|path| Node::at(path) == Some(Node::BlockDevice(device)))?;
    let (file, mut info) = (File::open(path).ok()?, LoopInfo::default());
    // SAFETY: the request fills one `struct loop_info64`.
    unsafe { ioctl::get_status(file.as_raw_fd(), &mut info) }.ok()?;
    Some(match info.device {
        0 => Node::File { filesystem: info.filesystem, inode: info.inode },
        device => Node::BlockDevice(device),
    })
}
