//! An [`Error`] as it is sent to another process. A kind that does not survive its encoding goes as
//! its class and its words.

use std::mem::discriminant;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{Error, ErrorKind, Inner, RemoteCause};

impl Serialize for Error {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let sent = postcard::to_stdvec(self.kind());
        let received = sent.and_then(|bytes| postcard::from_bytes::<ErrorKind>(&bytes));
        if received.is_ok_and(|kind| discriminant(&kind) == discriminant(self.kind())) {
            return self.0.serialize(serializer);
        }
        let cause = match (self.is_no_space(), self.is_damage()) {
            (true, _) => RemoteCause::NoSpace,
            (_, true) => RemoteCause::Damage,
            _ => RemoteCause::Other,
        };
        Inner { kind: cause.because(self.kind()), ..(*self.0).clone() }.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Error {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Box::deserialize(deserializer).map(Self)
    }
}
