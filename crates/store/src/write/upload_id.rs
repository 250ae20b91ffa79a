//! The name of an upload.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Names an upload. Whoever starts one draws it at random.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct UploadId(u64);

impl UploadId {
    /// From the system's generator, so that a restored machine does not repeat it.
    pub(crate) fn random() -> Self {
        let (high, low) = uuid::Uuid::new_v4().as_u64_pair();
        Self(high ^ low)
    }
}

impl From<u64> for UploadId {
    fn from(number: u64) -> Self {
        Self(number)
    }
}

impl From<UploadId> for u64 {
    fn from(id: UploadId) -> Self {
        id.0
    }
}

impl fmt::Display for UploadId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}
