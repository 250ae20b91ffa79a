//! A spinning disk.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bluestore_blockdev::{BlockDevice, DeviceKind, Request};

use crate::model::{BadOptions, Model, Modelled, require};

/// What kind of disk it is. Start from `default()`, an ordinary large disk, and set fields.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DiskOptions {
    /// Turns a minute: 7200.
    pub rpm: u32,
    /// Bytes a second that pass under the head: 200 million.
    pub transfer_rate: u64,
    /// To the next track: 1 ms.
    pub shortest_seek: Duration,
    /// From one end of the device to the other, whatever its size: 15 ms.
    pub longest_seek: Duration,
}

impl Default for DiskOptions {
    fn default() -> Self {
        let (shortest_seek, longest_seek) = (Duration::from_millis(1), Duration::from_millis(15));
        Self { rpm: 7200, transfer_rate: 200_000_000, shortest_seek, longest_seek }
    }
}

/// Where a disk's time has gone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct DiskStats {
    /// Requests that began on another track than the one before ended on.
    pub seeks: u64,
    /// Moving the head.
    pub seek: Duration,
    /// Waiting for the first sector to come round.
    pub rotation: Duration,
    /// Reading and writing.
    pub transfer: Duration,
}

impl DiskStats {
    /// The three times together.
    pub fn busy(&self) -> Duration {
        self.seek + self.rotation + self.transfer
    }
}

/// A disk with one head, equal tracks and no cache, which is never idle.
///
/// It serves the requests of one context in the order of their offsets, and contexts as they come. A
/// seek's time grows with the square root of its distance. A transfer goes on to the next track
/// without a pause.
#[derive(Debug)]
pub struct Disk {
    options: DiskOptions,
    track_size: u64,
    tracks: u64,
    /// Where the last request ended.
    head: u64,
    seeks: u64,
    /// These times are in bytes that passed under the head, so that no rounding misses a sector.
    seek: u64,
    rotation: u64,
    transfer: u64,
}

impl Disk {
    /// A disk of `size` bytes, with its head at the start.
    pub fn new(size: u64, options: &DiskOptions) -> Result<Self, BadOptions> {
        let DiskOptions { rpm, transfer_rate, shortest_seek, longest_seek } = *options;
        require((60..=60_000).contains(&rpm), "a disk makes from 60 to 60000 turns a minute")?;
        let is_a_rate = (1_000_000..=10_000_000_000).contains(&transfer_rate);
        require(is_a_rate, "a disk transfers from 1 MB to 10 GB a second")?;
        let are_seeks = shortest_seek <= longest_seek && longest_seek <= Duration::from_secs(1);
        require(
            are_seeks,
            "the longest seek takes at least as long as the shortest, and at most 1 s",
        )?;
        let track_size = transfer_rate * 60 / u64::from(rpm);
        let (options, tracks) = (options.clone(), size.div_ceil(track_size));
        Ok(Self {
            options,
            track_size,
            tracks,
            head: 0,
            seeks: 0,
            seek: 0,
            rotation: 0,
            transfer: 0,
        })
    }

    /// A disk of the size of `device`, whose bytes that holds.
    pub fn on(
        device: Arc<dyn BlockDevice>,
        options: &DiskOptions,
    ) -> Result<Modelled<Self>, BadOptions> {
        Self::new(device.geometry().size, options).map(|disk| Modelled::new(device, disk))
    }

    /// Reads or writes `range`.
    pub fn access(&mut self, range: Range<u64>) {
        let distance = (range.start / self.track_size).abs_diff(self.head / self.track_size);
        if distance > 0 {
            let DiskOptions { shortest_seek, longest_seek, transfer_rate, .. } = self.options;
            let share = (distance - 1) as f64 / self.tracks.saturating_sub(2).max(1) as f64;
            let time =
                shortest_seek + (longest_seek - shortest_seek).mul_f64(share.min(1.0).sqrt());
            self.seek += (time.as_secs_f64() * transfer_rate as f64) as u64;
            self.seeks += 1;
        }
        let angle = (self.seek + self.rotation + self.transfer) % self.track_size;
        self.rotation +=
            (range.start % self.track_size + self.track_size - angle) % self.track_size;
        self.transfer += range.end.saturating_sub(range.start);
        self.head = range.end;
    }

    /// Since it was made.
    pub fn stats(&self) -> DiskStats {
        let [seek, rotation, transfer] = [self.seek, self.rotation, self.transfer]
            .map(|bytes| Duration::from_secs_f64(bytes as f64 / self.options.transfer_rate as f64));
        DiskStats { seeks: self.seeks, seek, rotation, transfer }
    }
}

impl Model for Disk {
    fn kind(&self) -> DeviceKind {
        DeviceKind::Rotational
    }

    fn serve(&mut self, requests: &[Request]) {
        let mut ranges: Vec<_> = requests.iter().map(Request::range).collect();
        ranges.sort_by_key(|range| range.start);
        ranges.into_iter().for_each(|range| self.access(range));
    }
}
