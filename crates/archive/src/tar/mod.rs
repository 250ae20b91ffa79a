//! A tar stream of any dialect, as its *members*: files, folders, links and device nodes.
//!
//! A member is a header and its content, after any extension headers that give it a long name, a
//! precise time or a map of holes. The tar crate cannot read every dialect, since it trusts the size
//! that a folder states, ends a pax value at a newline, and holds extension headers of any length in
//! memory.

mod header;
mod input;
mod pax;
mod sparse;

use std::io::Read;
use std::ops::Range;

use bluestore::Bytes;

use self::header::{BAD_HEADER, Header, until_nul};
pub(crate) use self::input::BLOCK;
use self::input::Input;
use self::pax::Overrides;
use self::sparse::SparseMap;
use crate::bulk::MAX_CHUNK;
use crate::error::ensure;
use crate::file_info::{Device, FileInfo, Special, Timestamp};
use crate::{Error, Result};

const LOST_HEADER: Error = Error::Damaged("an extension header has no entry after it");

pub(crate) struct Member {
    pub(crate) path: Vec<u8>,
    pub(crate) kind: MemberKind,
    pub(crate) info: FileInfo,
    /// Holes included.
    pub(crate) size: u64,
    /// How many bytes of data the archive has.
    stored: u64,
    map: Option<SparseMap>,
}

#[derive(PartialEq, Eq)]
pub(crate) enum MemberKind {
    File,
    /// Another name for the earlier member with this path.
    HardLink(Vec<u8>),
    Folder,
    /// Its `info` says of what type. It has no data.
    Special,
    /// A file that cannot be read, and why.
    Unsupported(&'static str),
}

/// Some of a file's data.
pub(crate) struct Extent {
    /// In the file.
    pub(crate) offset: u64,
    /// In the stream.
    pub(crate) position: u64,
    pub(crate) data: Bytes,
}

/// What follows the block of zeros that ends the members.
#[derive(Default)]
pub(crate) struct Trailer {
    /// How many bytes it has before the first block that is not all zeros.
    pub(crate) leading_zeros: u64,
    /// How many it has after the last such block.
    trailing_zeros: u64,
    pub(crate) has_data: bool,
    has_header: bool,
}

impl Trailer {
    /// Tar ignores what follows two blocks of zeros, such as a signature. But the first may be a
    /// header that was lost, and then a member's content and the true end follow.
    pub(crate) fn may_hide_members(&self) -> bool {
        let looks_like_content = self.leading_zeros < BLOCK || self.trailing_zeros >= 2 * BLOCK;
        self.has_header || (self.has_data && looks_like_content)
    }
}

pub(crate) struct Members<'r> {
    input: Input<'r>,
    /// Where the last member's content ends.
    end: u64,
    /// From a pax header for all later members.
    global_time: Option<Timestamp>,
}

pub(crate) fn is_header(block: &[u8]) -> bool {
    Header::parse(block).is_some()
}

fn is_zeros(block: &[u8]) -> bool {
    block.iter().all(|&byte| byte == 0)
}

fn special(header: &Header, overrides: &Overrides) -> Result<Option<Special>> {
    let device = || -> Result<_> {
        let major = overrides.device_major.map_or_else(|| header.device_major(), Ok)?;
        let minor = overrides.device_minor.map_or_else(|| header.device_minor(), Ok)?;
        Ok(Device { major, minor })
    };
    Ok(Some(match header.type_flag() {
        b'2' => Special::Symlink(overrides.link.clone().unwrap_or_else(|| header.link())),
        b'3' => Special::CharDevice(device()?),
        b'4' => Special::BlockDevice(device()?),
        b'6' => Special::Fifo,
        _ => return Ok(None),
    }))
}

impl<'r> Members<'r> {
    pub(crate) fn new(source: impl Read + 'r) -> Self {
        Self { input: Input::new(source), end: 0, global_time: None }
    }

    /// Passes over what is left of the last member. `None` at the block of zeros that ends them.
    pub(crate) fn next_member(&mut self) -> Result<Option<Member>> {
        let (mut overrides, mut long_path, mut long_link) = (Overrides::default(), None, None);
        let mut is_announced = false;
        loop {
            self.input.skip_to(self.end.next_multiple_of(BLOCK))?;
            let mut block = [0; BLOCK as usize];
            self.input.fill(&mut block)?;
            if is_zeros(&block) {
                return ensure(!is_announced, LOST_HEADER).map(|()| None);
            }
            let header = Header::parse(&block).ok_or(BAD_HEADER)?;
            let size = header.size()?;
            self.start_content(size)?;
            is_announced |= b"xXLK".contains(&header.type_flag());
            match header.type_flag() {
                b'x' | b'X' => overrides.read(&mut self.input, self.end)?,
                b'g' => {
                    let mut global = Overrides { time: self.global_time, ..Overrides::default() };
                    global.read(&mut self.input, self.end)?;
                    self.global_time = global.time;
                }
                b'L' => long_path = Some(until_nul(&self.input.text(size)?).to_vec()),
                b'K' => long_link = Some(until_nul(&self.input.text(size)?).to_vec()),
                // Solaris's access control list, and GNU's old list of renames and volume label.
                b'A' | b'N' | b'V' => {}
                _ => {
                    overrides.path = overrides.path.or(long_path);
                    overrides.link = overrides.link.or(long_link);
                    return self.member(&header, overrides).map(Some);
                }
            }
        }
    }

    fn start_content(&mut self, size: u64) -> Result<()> {
        ensure(i64::try_from(size).is_ok(), BAD_HEADER)?;
        self.end = self.input.position() + size;
        Ok(())
    }

    fn member(&mut self, header: &Header, overrides: Overrides) -> Result<Member> {
        use MemberKind::{File, Folder, HardLink, Unsupported};
        let special = special(header, &overrides)?;
        let Overrides { sparse_version, mut sparse_size, mut sparse_map, .. } = overrides;
        let path = overrides.sparse_path.or(overrides.path).unwrap_or_else(|| header.path());
        let mut kind = match header.type_flag() {
            b'1' => HardLink(overrides.link.unwrap_or_else(|| header.link())),
            _ if special.is_some() => MemberKind::Special,
            b'5' | b'D' => Folder,
            b'M' => Unsupported("it continues a file from another volume"),
            b'S' if header.is_ustar() => Unsupported("it is sparse in star's own way"),
            _ if sparse_version > 1 => Unsupported("it is sparse in an unknown way"),
            _ if path.ends_with(b"/") => Folder,
            // POSIX has every unknown type read as a file.
            _ => File,
        };
        if kind == File && header.type_flag() == b'S' {
            sparse_map.read_blocks(header, &mut self.input)?;
            sparse_size = Some(header.sparse_size()?);
        }
        let stated = overrides.size.map_or_else(|| header.size(), Ok)?;
        let has_content = match kind {
            File | Unsupported(_) => true,
            // An incremental archive's list of what the folder holds.
            Folder if header.type_flag() == b'D' => true,
            HardLink(_) if overrides.size.is_some() => stated > 0,
            HardLink(_) | Folder | MemberKind::Special => stated > 0 && self.is_content_next()?,
        };
        self.start_content(if has_content { stated } else { 0 })?;
        // Pax lets a link bring the file's data once more.
        if has_content && matches!(kind, HardLink(_)) {
            kind = File;
        }
        if kind == File && sparse_version == 1 {
            sparse_map.read_lines(&mut self.input, self.end)?;
        }

        let whole_seconds = header.time().map(|seconds| Timestamp { seconds, nanos: 0 });
        let time = overrides.time.or(self.global_time).or(whole_seconds);
        let info = FileInfo { mode: header.mode(), time, special };
        if kind == MemberKind::Special {
            return Ok(Member { path, kind, info, size: 0, stored: 0, map: None });
        }
        let stored = self.end - self.input.position();
        let map = (sparse_size.is_some() || !sparse_map.is_empty()).then_some(sparse_map);
        Ok(Member { path, kind, info, size: sparse_size.unwrap_or(stored), stored, map })
    }

    /// Some programs state a size for a folder or a link, and mostly write no content for it.
    fn is_content_next(&mut self) -> Result<bool> {
        let next = self.input.peek()?;
        Ok(!is_header(&next) && !is_zeros(&next))
    }

    /// Hands `take` the data of the last member, which is `file`, in order. Holes are left out.
    pub(crate) fn read_data(
        &mut self,
        file: &Member,
        mut take: impl FnMut(Extent) -> Result<()>,
    ) -> Result<()> {
        let mut read_run = |run: Range<u64>| {
            run.clone().step_by(MAX_CHUNK as usize).try_for_each(|offset| {
                take(self.read_extent(offset, MAX_CHUNK.min(run.end - offset))?)
            })
        };
        let Some(map) = &file.map else { return read_run(0..file.stored) };
        map.check(file.size, file.stored)?;
        map.runs().try_for_each(|run| read_run(run?))
    }

    /// All of the last member, which is `file` and must not be sparse.
    pub(crate) fn read_whole(&mut self, file: &Member) -> Result<Extent> {
        ensure(file.map.is_none(), BAD_HEADER)?;
        self.read_extent(0, file.stored)
    }

    fn read_extent(&mut self, offset: u64, len: u64) -> Result<Extent> {
        Ok(Extent { offset, position: self.input.position(), data: self.input.data(len)? })
    }

    /// Reads on after the last member, to the end or to the next header.
    pub(crate) fn trailer(mut self) -> Result<Trailer> {
        let mut trailer = Trailer::default();
        while !trailer.has_header
            && let block @ [_, ..] = &self.input.up_to_a_block()?[..]
        {
            trailer.has_header = is_header(block);
            trailer.has_data |= !is_zeros(block);
            match (trailer.has_data, is_zeros(block)) {
                (false, _) => trailer.leading_zeros += block.len() as u64,
                (true, true) => trailer.trailing_zeros += block.len() as u64,
                (true, false) => trailer.trailing_zeros = 0,
            }
        }
        Ok(trailer)
    }
}
