//! A batch of reads and writes.

use std::ops::Range;

use bytes::Bytes;

use crate::{Geometry, Result, Tag, aligned};

/// One read, or one vectored write, of an [`IoContext`]. A device must serve every kind, so there
/// will never be another.
#[derive(Clone, Debug)]
pub enum Request {
    /// Reads into a new buffer.
    #[non_exhaustive]
    Read {
        /// Where to start on the device.
        offset: u64,
        /// How many bytes to read.
        len: usize,
        /// What the read is for.
        tag: Tag,
    },
    /// Writes buffers back to back.
    #[non_exhaustive]
    Write {
        /// Where to start on the device.
        offset: u64,
        /// The buffers. None is empty, and each starts at an aligned address.
        data: Vec<Bytes>,
        /// What the write is for. It names no collection if the buffers are of several.
        tag: Tag,
        /// Empty unless the buffers are of several collections, and then the tag of each.
        /// [`Request::buffers`] covers both cases.
        buffer_tags: Vec<Tag>,
    },
}

impl Request {
    /// The bytes of the device that the request covers.
    pub fn range(&self) -> Range<u64> {
        let (offset, len) = match self {
            Self::Read { offset, len, .. } => (*offset, *len),
            Self::Write { offset, data, .. } => (*offset, data.iter().map(Bytes::len).sum()),
        };
        offset..offset.saturating_add(len as u64)
    }

    /// What the request is for. All its bytes have this purpose and this lifetime.
    pub fn tag(&self) -> Tag {
        let (Self::Read { tag, .. } | Self::Write { tag, .. }) = self;
        *tag
    }

    /// Each buffer of a write as it was added, with its offset and its own tag. A read has none.
    pub fn buffers(&self) -> impl Iterator<Item = (u64, &Bytes, Tag)> {
        let (mut next, data, tags) = match self {
            Self::Read { offset, .. } => (*offset, &[][..], &[][..]),
            Self::Write { offset, data, buffer_tags, .. } => (*offset, &data[..], &buffer_tags[..]),
        };
        data.iter().enumerate().map(move |(nth, buffer)| {
            let offset = next;
            next = offset.saturating_add(buffer.len() as u64);
            (offset, buffer, tags.get(nth).copied().unwrap_or(self.tag()))
        })
    }
}

/// Reads and writes that are submitted together and complete together.
///
/// They run in no particular order, so a write must not overlap another request in flight. Each
/// offset and length must be a multiple of the device's sector size.
#[derive(Debug, Default)]
pub struct IoContext {
    requests: Vec<Request>,
    /// The latest write's index in `requests`, and the offset at which it ends.
    last_write: Option<(usize, u64)>,
    /// For the requests that are added next.
    tag: Tag,
}

impl IoContext {
    /// A context with no requests. Those that are added have [`Purpose::Other`](crate::Purpose).
    pub fn new() -> Self {
        Self::default()
    }

    /// A context whose requests will have this tag, or just this purpose.
    pub fn tagged(tag: impl Into<Tag>) -> Self {
        Self { tag: tag.into(), ..Self::default() }
    }

    /// Gives the requests that are added from now on another tag.
    pub fn set_tag(&mut self, tag: impl Into<Tag>) {
        self.tag = tag.into();
    }

    /// Adds a read. The completion gets one buffer for each call, in the order of the calls.
    pub fn read(&mut self, offset: u64, len: usize) {
        self.requests.push(Request::Read { offset, len, tag: self.tag });
    }

    /// Adds a write. One that starts where the previous write ended joins it as a single vectored
    /// request, unless they differ in purpose or lifetime. Memory that is not [`aligned`] is copied,
    /// and empty data is ignored.
    pub fn write(&mut self, offset: u64, data: Bytes) {
        if data.is_empty() {
            return;
        }
        let data = aligned(data);
        let end = offset.saturating_add(data.len() as u64);
        if let Some((index, last_end)) = &mut self.last_write
            && *last_end == offset
            && let Request::Write { data: joined, tag, buffer_tags, .. } =
                &mut self.requests[*index]
            && tag.collection(None) == self.tag.collection(None)
        {
            if *tag != self.tag || !buffer_tags.is_empty() {
                buffer_tags.resize(joined.len(), *tag);
                buffer_tags.push(self.tag);
                tag.collection = None;
            }
            joined.push(data);
            *last_end = end;
        } else {
            self.last_write = Some((self.requests.len(), end));
            let (data, tag, buffer_tags) = (vec![data], self.tag, Vec::new());
            self.requests.push(Request::Write { offset, data, tag, buffer_tags });
        }
    }

    /// Adds a request of another context with its tags, moved to `offset`. This is for a device
    /// that passes requests on.
    pub fn forward(&mut self, request: &Request, mut offset: u64) {
        if let Request::Read { len, tag, .. } = *request {
            self.requests.push(Request::Read { offset, len, tag });
        }
        let own_tag = self.tag;
        for (_, buffer, tag) in request.buffers() {
            self.tag = tag;
            self.write(offset, buffer.clone());
            offset = offset.saturating_add(buffer.len() as u64);
        }
        self.tag = own_tag;
    }

    /// Whether there is nothing to do.
    pub fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    /// The requests so far, for a device that wraps another and wants to look.
    pub fn requests(&self) -> &[Request] {
        &self.requests
    }

    /// Takes the context apart for a device to carry out, or refuses all of it if any request is
    /// misaligned or out of range for `geometry`.
    pub fn into_requests(self, geometry: Geometry) -> Result<Vec<Request>> {
        for request in &self.requests {
            match request {
                Request::Read { offset, len, .. } => {
                    geometry.check_request(*offset, *len as u64)?
                }
                Request::Write { .. } => {
                    for (offset, buffer, _) in request.buffers() {
                        geometry.check_request(offset, buffer.len() as u64)?;
                    }
                }
            }
        }
        Ok(self.requests)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{CollectionNumber, Lifetime, Purpose};

    #[test]
    fn joined_and_forwarded_writes_keep_their_tags() {
        let data = Tag::new(Purpose::Data);
        let [a, b] = [1, 2].map(|n| data.collection(CollectionNumber(n.try_into().unwrap())));
        let (short, mover) = (a.lifetime(Lifetime::Short), a.purpose(Purpose::Mover));
        let tags = [a, a, b, data, a, short, short, a, mover];
        let (mut io, mut forwarded) = (IoContext::new(), IoContext::new());
        for (offset, tag) in (0..).step_by(512).zip(tags) {
            io.set_tag(tag);
            io.write(offset, vec![1; 512].into());
        }
        io.read(8192, 512);
        io.requests().iter().for_each(|it| forwarded.forward(it, it.range().start + 4096));

        for (io, start) in [(io, 0), (forwarded, 4096)] {
            let of_requests: Vec<_> = io.requests().iter().map(Request::tag).collect();
            assert_eq!(of_requests, [data, short, a, mover, mover]);
            let buffers = io.requests().iter().flat_map(Request::buffers);
            assert!(buffers.map(|(at, _, tag)| (at, tag)).eq((start..).step_by(512).zip(tags)));
        }
    }

    #[test]
    fn a_write_joins_only_the_write_that_ends_where_it_starts() {
        let mut io = IoContext::new();
        let sector = Bytes::from(vec![1; 512]);
        io.write(512, sector.clone());
        io.read(8192, 512);
        io.write(1024, sector.clone());
        io.write(4096, Bytes::new());
        io.write(1536, sector.clone());
        io.write(0, sector.clone());
        io.write(2048, sector);
        let ranges: Vec<_> = io.requests().iter().map(Request::range).collect();
        assert_eq!(ranges, [512..2048, 8192..8704, 0..512, 2048..2560]);
    }
}
