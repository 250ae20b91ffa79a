//! Recording the calls made to one allocator, and making them again to another.

mod line;
mod recorder;
mod relocation;
mod replay;

pub use recorder::Recorder;
pub use replay::{Replay, ReplayError};
