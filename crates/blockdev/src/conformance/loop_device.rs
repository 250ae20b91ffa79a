//! A real block device for tests.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::thread;

use nix::errno::Errno;

const CONTROL: &str = "/dev/loop-control";
const LO_FLAGS_AUTOCLEAR: u32 = 4;
/// Others may take the free device that we were offered, but not this often.
const ATTEMPTS: usize = 64;

/// `struct loop_config` of `linux/loop.h`, with names for only the fields that we set.
#[derive(Default)]
#[repr(C)]
struct LoopConfig {
    fd: u32,
    block_size: u32,
    before_flags: [u32; 13],
    flags: u32,
    after_flags: [u64; 30],
}

const _: () = assert!(size_of::<LoopConfig>() == 304);

mod ioctl {
    nix::ioctl_none_bad!(get_free, 0x4C82);
    nix::ioctl_write_ptr_bad!(configure, 0x4C0A, super::LoopConfig);
}

/// A loop device over a file. The kernel detaches it once this is dropped and every other user
/// has closed it, even if the process is killed. Needs Linux 5.8.
#[derive(Debug)]
pub struct LoopDevice {
    path: PathBuf,
    _keeps_it_attached: File,
}

impl LoopDevice {
    /// Attaches a free loop device, with sectors of `sector_size` bytes, to the file at `backing`.
    ///
    /// Where this process may not use loop devices, which usually takes root, it writes a line on
    /// stderr that says the test is skipped, and gives `None`.
    pub fn attach(backing: impl AsRef<Path>, sector_size: u32) -> io::Result<Option<Self>> {
        let backing = open(backing.as_ref())?;
        let control = match open(Path::new(CONTROL)) {
            Ok(control) => control,
            Err(error) => {
                // Not `eprintln!`, which the test harness would swallow.
                let test = thread::current().name().unwrap_or("a test").to_owned();
                writeln!(io::stderr(), "SKIPPED {test}: cannot open {CONTROL}: {error}")?;
                return Ok(None);
            }
        };
        let config = LoopConfig {
            fd: backing.as_raw_fd() as u32,
            block_size: sector_size,
            flags: LO_FLAGS_AUTOCLEAR,
            ..LoopConfig::default()
        };
        for _ in 0..ATTEMPTS {
            // SAFETY: the request takes no argument.
            let number = unsafe { ioctl::get_free(control.as_raw_fd()) }?;
            let path = PathBuf::from(format!("/dev/loop{number}"));
            let device = match open(&path) {
                // Its last user is still letting go.
                Err(error) if error.raw_os_error() == Some(Errno::ENXIO as i32) => continue,
                device => device?,
            };
            // SAFETY: the request reads one `struct loop_config`.
            match unsafe { ioctl::configure(device.as_raw_fd(), &config) } {
                Ok(_) => return Ok(Some(Self { path, _keeps_it_attached: device })),
                Err(Errno::EBUSY) => thread::yield_now(),
                Err(errno) => return Err(errno.into()),
            }
        }
        Err(Errno::EBUSY.into())
    }

    /// The device's node, such as `/dev/loop3`.
    pub fn path(&self) -> &Path {
        &self.path
    }
}

fn open(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).open(path)
}
