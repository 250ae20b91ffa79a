//! Tests that any [`BlockDevice`] must pass, and a [`LoopDevice`] to test on.
//!
//! ```
//! use bluestore_blockdev::{conformance, sim::SimDevice};
//!
//! conformance::run(SimDevice::new(conformance::MIN_SIZE, 1));
//! ```

mod callbacks;
mod data;
mod loop_device;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use crossbeam::channel::{self, Receiver};
use fastrand::Rng;

pub use self::loop_device::LoopDevice;
use crate::{AlignedBuf, BlockDevice, IoContext, Result};

/// The smallest device that [`run`] accepts.
pub const MIN_SIZE: u64 = 32 << 20;

/// How long a callback may take before it counts as lost.
const PATIENCE: Duration = Duration::from_secs(120);

/// Holds `device` to all of the [`BlockDevice`] contract that can be seen without cutting its
/// power. **This overwrites the device.**
///
/// # Panics
/// At the first breach, after printing the name of the case; or if the device is smaller than
/// [`MIN_SIZE`].
pub fn run(device: impl BlockDevice + 'static) {
    let geometry = device.geometry();
    assert!(geometry.size >= MIN_SIZE, "the suite needs a device of {MIN_SIZE} bytes");
    let subject = Subject { device: Arc::new(device), sector: geometry.sector_size as usize };

    macro_rules! cases {
        ($($case:path),* $(,)?) => {$(
            println!("conformance: {}", stringify!($case));
            $case(&subject);
        )*};
    }
    cases![
        data::the_first_and_last_sectors_are_usable,
        data::an_empty_context_completes,
        data::reads_come_back_in_the_order_asked,
        data::thousands_of_joined_writes_land_in_order,
        data::a_context_may_be_deeper_than_any_queue,
        data::one_request_may_be_many_megabytes,
        data::a_bad_request_fails_its_whole_context,
        data::a_discard_spares_everything_outside_it,
        data::threads_read_back_their_own_random_writes,
        callbacks::a_flood_of_contexts_completes_once_each,
        callbacks::a_completion_may_submit_more,
        callbacks::no_callback_runs_inside_the_call_that_took_it,
        callbacks::a_panicking_callback_strands_no_other,
    ];
}

/// The two ways to carry out a context.
#[derive(Clone, Copy, Debug)]
enum Via {
    Run,
    Submit,
}

const BOTH_WAYS: [Via; 2] = [Via::Run, Via::Submit];

struct Subject {
    device: Arc<dyn BlockDevice>,
    sector: usize,
}

impl Subject {
    fn carry_out(&self, via: Via, io: IoContext) -> Result<Vec<AlignedBuf>> {
        match via {
            Via::Run => self.device.run(io),
            Via::Submit => {
                let (sender, receiver) = channel::bounded(1);
                self.device.submit(io, Box::new(move |outcome| drop(sender.send(outcome))));
                receive(&receiver)
            }
        }
    }

    #[track_caller]
    fn write(&self, via: Via, offset: u64, data: &Bytes) {
        let buffers = self.carry_out(via, writing(offset, data.clone())).expect("a write failed");
        assert!(buffers.is_empty(), "a write returned buffers");
    }

    #[track_caller]
    fn assert_holds(&self, via: Via, offset: u64, expected: &[u8]) {
        let mut io = IoContext::new();
        io.read(offset, expected.len());
        let buffers = self.carry_out(via, io).expect("a read failed");
        assert!(buffers.len() == 1 && buffers[0][..] == *expected, "wrong bytes at {offset}");
    }
}

fn writing(offset: u64, data: Bytes) -> IoContext {
    let mut io = IoContext::new();
    io.write(offset, data);
    io
}

fn noise(seed: u64, len: usize) -> Bytes {
    let mut buffer = AlignedBuf::zeroed(len);
    Rng::with_seed(seed).fill(&mut buffer);
    buffer.freeze()
}

#[track_caller]
fn receive<T>(receiver: &Receiver<T>) -> T {
    receiver.recv_timeout(PATIENCE).expect("a callback was never called")
}
