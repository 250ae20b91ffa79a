//! Opening the file that a command reads, and reading it as chunks of data and holes.

use std::fs::File;
use std::io::{self, IsTerminal, Read, Seek, SeekFrom};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use bluestore::Bytes;
use bluestore::blockdev::AlignedBuf;
use bluestore_archive::bulk::{MAX_CHUNK, Part};
use nix::errno::Errno;
use nix::unistd::{Whence, lseek};

use super::store_files::StoreFiles;
use crate::console::stderr::say;
use crate::console::text::escaped;

/// Whether `file`, if it brings nothing, may stand for a failure or a mistake. A pipe does not tell of
/// its writer's failure, and a command that is given no input has a terminal or `/dev/null`.
pub(crate) fn may_be_empty_by_accident(path: Option<&Path>, file: &File) -> io::Result<bool> {
    let kind = file.metadata()?.file_type();
    Ok(kind.is_fifo() || kind.is_socket() || (kind.is_char_device() && path.is_none()))
}

/// Opens an input file, or standard input for `None`.
pub(crate) fn open(path: Option<&Path>, store_files: &StoreFiles) -> Result<File> {
    let Some(path) = path else {
        if io::stdin().is_terminal() {
            say("reading from the terminal; end with Ctrl-D");
        }
        return Ok(io::stdin().as_fd().try_clone_to_owned()?.into());
    };
    store_files.check(path)?;
    let file = File::open(path).with_context(|| format!("cannot open {}", escaped(path)))?;
    ensure!(!file.metadata()?.is_dir(), "{} is a folder: `put -r` copies folders", escaped(path));
    Ok(file)
}

pub(crate) enum Chunk {
    Data(Bytes),
    Hole(u64),
}

impl Chunk {
    pub(crate) fn len(&self) -> u64 {
        match self {
            Self::Data(data) => data.len() as u64,
            Self::Hole(len) => *len,
        }
    }

    /// If `sparse`, its blocks of zeros become holes.
    pub(crate) fn into_part(self, sparse: bool) -> Part {
        match self {
            Self::Data(data) if sparse => Part::SparseData(data),
            Self::Data(data) => Part::Data(data),
            Self::Hole(len) => Part::Hole(len),
        }
    }
}

/// Yields the rest of a file or a pipe, from where its cursor is, in bounded memory.
pub(crate) struct Chunks {
    file: File,
    position: u64,
    /// Where the run of data at `position` ends.
    data_end: u64,
    expected: Option<u64>,
    ended: bool,
}

impl Chunks {
    pub(crate) fn new(mut file: File) -> io::Result<Self> {
        let metadata = file.metadata()?;
        // The files of /proc claim to be empty, and are read like pipes.
        let sized = metadata.is_file() && metadata.len() > 0;
        let position = if sized { file.stream_position()? } else { 0 };
        let expected = sized.then(|| metadata.len().saturating_sub(position));
        let data_end = if sized { position } else { u64::MAX };
        Ok(Self { file, position, data_end, expected, ended: false })
    }

    /// How many bytes there are, holes included, if the file says so.
    pub(crate) fn expected(&self) -> Option<u64> {
        self.expected
    }

    /// Whether someone is typing the input.
    pub(crate) fn is_typed(&self) -> bool {
        self.file.is_terminal()
    }

    /// Moves on to the next run of data, and returns the length of the hole before it.
    fn skip_hole(&mut self) -> io::Result<u64> {
        let find = |from: u64, what| lseek(&self.file, from as i64, what).map(|at| at as u64);
        let data = find(self.position, Whence::SeekData);
        let start = match data.and_then(|start| Ok(start..find(start, Whence::SeekHole)?)) {
            Ok(run) if !run.is_empty() => {
                self.data_end = run.end;
                run.start
            }
            Err(Errno::ENXIO) => {
                self.ended = true;
                self.file.metadata()?.len().max(self.position)
            }
            // The filesystem does not know its holes.
            _ => {
                self.data_end = u64::MAX;
                self.position
            }
        };
        self.file.seek(SeekFrom::Start(start))?;
        Ok(start - self.position)
    }

    fn read_chunk(&mut self) -> io::Result<Chunk> {
        if self.position == self.data_end {
            return self.skip_hole().map(Chunk::Hole);
        }
        let len = MAX_CHUNK.min(self.data_end - self.position);
        let data = read_up_to(&mut self.file, len)?;
        self.ended = (data.len() as u64) < len;
        Ok(Chunk::Data(data))
    }
}

/// Fewer than `len` bytes only at the input's end. They can go to the device without a copy.
fn read_up_to(input: &mut impl Read, len: u64) -> io::Result<Bytes> {
    let (mut buffer, mut filled) = (AlignedBuf::zeroed(len as usize), 0);
    while filled < buffer.len() {
        match input.read(&mut buffer[filled..]) {
            Ok(0) => break,
            Ok(count) => filled += count,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(buffer.freeze().slice(..filled))
}

impl Iterator for Chunks {
    type Item = Result<Chunk>;

    fn next(&mut self) -> Option<Result<Chunk>> {
        while !self.ended {
            match self.read_chunk() {
                Ok(chunk) if chunk.len() == 0 => {}
                Ok(chunk) => {
                    self.position += chunk.len();
                    return Some(Ok(chunk));
                }
                Err(error) => {
                    self.ended = true;
                    return Some(Err(error).context("cannot read the input"));
                }
            }
        }
        None
    }
}

/// Writes `chunks` to an empty file, where holes stay holes. So do chunks of zeros, if `sparse`.
pub(crate) fn write_chunks(
    chunks: impl Iterator<Item = Result<Chunk>>,
    file: &File,
    sparse: bool,
    failure: &'static str,
) -> Result<()> {
    let mut size = 0;
    for chunk in chunks {
        let chunk = chunk?;
        if let Chunk::Data(data) = &chunk
            && (!sparse || data.iter().any(|&byte| byte != 0))
        {
            file.write_all_at(data, size).context(failure)?;
        }
        size += chunk.len();
    }
    file.set_len(size).context(failure)
}
