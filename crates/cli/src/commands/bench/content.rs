//! What is written: noise, with a header in each sector that says where it belongs and which write
//! it is part of. So a sector that is stale or misplaced differs from the right one.

use std::sync::mpsc::{Receiver, Sender, channel};

use bluestore::Bytes;
use bluestore::blockdev::AlignedBuf;

pub(super) const SECTOR: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Place {
    pub(super) object: u64,
    pub(super) offset: u64,
}

impl Place {
    fn to_bytes(self) -> [u8; 16] {
        (u128::from(self.object) << 64 | u128::from(self.offset)).to_le_bytes()
    }

    /// Whether `data` starts with a sector that was written for this place.
    pub(super) fn owns(self, data: &[u8]) -> bool {
        data.starts_with(&self.to_bytes())
    }
}

/// Makes the data of writes of one size. Buffers come back once the store is done with them, and
/// only their headers are written again.
pub(super) struct Content {
    noise: AlignedBuf,
    home: Sender<AlignedBuf>,
    returned: Receiver<AlignedBuf>,
}

impl Content {
    pub(super) fn new(size: u64) -> Self {
        let mut noise = AlignedBuf::zeroed(size as usize);
        fastrand::Rng::with_seed(size).fill(&mut noise);
        let (home, returned) = channel();
        Self { noise, home, returned }
    }

    /// Makes buffers for so many writes now, so that their page faults are not measured later.
    pub(super) fn prepared_for(self, writes: u64) -> Self {
        (0..writes).for_each(|_| self.home.send(self.noise.clone()).expect("we are the receiver"));
        self
    }

    pub(super) fn make(&self, mut place: Place, version: u64) -> Bytes {
        let mut buffer = self.returned.try_recv().unwrap_or_else(|_| self.noise.clone());
        for sector in buffer.as_chunks_mut::<SECTOR>().0 {
            sector[..16].copy_from_slice(&place.to_bytes());
            sector[16..24].copy_from_slice(&version.to_le_bytes());
            place.offset += SECTOR as u64;
        }
        Bytes::from_owner(Loan { buffer: Some(buffer), home: self.home.clone() })
    }
}

struct Loan {
    buffer: Option<AlignedBuf>,
    home: Sender<AlignedBuf>,
}

impl AsRef<[u8]> for Loan {
    fn as_ref(&self) -> &[u8] {
        self.buffer.as_deref().unwrap_or_default()
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        if let Some(buffer) = self.buffer.take() {
            // If the maker is gone, the buffer is freed.
            drop(self.home.send(buffer));
        }
    }
}
