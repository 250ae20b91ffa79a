//! A call as bytes.
//!
//! A message has a [`Header`], a list of attachments, and the call. An *attachment* is the data of
//! a long write. Those follow, each at a multiple of a disk's block. So the caller sends them from
//! where they are, and the node copies them once: into memory that its disk can write from.

use std::convert::Infallible;
use std::mem;

use bluestore::blockdev::ALIGNMENT;
use bytes::{Buf, BufMut, Bytes};
use futures_util::stream;
use http_body::Frame;
use http_body_util::{BodyExt, LengthLimitError, Limited, StreamBody};
use serde::{Deserialize, Serialize};
use tonic::Status;
use tonic::body::Body;

use super::calls::{Call, CallError};
use crate::error::{ErrorKind, Result};
use crate::model::limits::{MAX_MESSAGE, at_most};
use crate::model::{ClusterId, ClusterName, encode};

const SHORTEST_ATTACHMENT: usize = 64 << 10;

/// gRPC starts a message with a 0 and its length.
const PREFIX: usize = 5;

static PADDING: [u8; ALIGNMENT] = [0; ALIGNMENT];

/// The cluster that the caller means.
#[derive(Serialize, Deserialize)]
pub(crate) struct Header {
    pub(crate) name: ClusterName,
    /// `None` if the caller does not know it yet.
    pub(crate) id: Option<ClusterId>,
}

#[derive(Serialize, Deserialize)]
struct Attachment {
    /// Which of the call's writes it belongs to.
    nth: usize,
    len: usize,
}

/// A message in pieces.
pub(crate) struct Outgoing(Vec<Bytes>);

impl Outgoing {
    pub(crate) fn new<C: Call>(header: &Header, mut call: C) -> Result<Self> {
        let (mut attachments, mut all_data, mut nth) = (Vec::new(), Vec::new(), 0);
        call.edit_writes(&mut |data| {
            if data.len() >= SHORTEST_ATTACHMENT {
                attachments.push(Attachment { nth, len: data.len() });
                all_data.push(mem::take(data));
            }
            nth += 1;
        });
        let head = Bytes::from(encode(&(header, attachments, call)));
        let (mut end, mut pieces) = (head.len(), vec![head]);
        for data in all_data {
            let padding = &PADDING[..end.next_multiple_of(ALIGNMENT) - end];
            end += padding.len() + data.len();
            pieces.extend([Bytes::from_static(padding), data]);
        }
        at_most(MAX_MESSAGE as u64, end as u64, "bytes in one message").map(|()| Self(pieces))
    }

    pub(crate) fn pieces(&self) -> &[Bytes] {
        &self.0
    }

    /// tonic's encoder would copy it.
    pub(super) fn into_body(self) -> Body {
        let len = self.0.iter().map(Bytes::len).sum::<usize>() as u32;
        let prefix = Bytes::from([&[0][..], &len.to_be_bytes()].concat());
        let pieces = [prefix].into_iter().chain(self.0).filter(|piece| !piece.is_empty());
        Body::new(StreamBody::new(stream::iter(pieces.map(Frame::data).map(Ok::<_, Infallible>))))
    }
}

/// The one message of a request.
pub(super) async fn receive(body: Body) -> Result<Bytes, Status> {
    let all = Limited::new(body, PREFIX + MAX_MESSAGE).collect().await.map_err(|error| {
        match error.is::<LengthLimitError>() {
            true => Status::out_of_range(format!("a message has at most {MAX_MESSAGE} bytes")),
            false => Status::from_error(error),
        }
    })?;
    let mut all = all.aggregate();
    if all.try_get_u8() != Ok(0)
        || !all.try_get_u32().is_ok_and(|len| len as usize == all.remaining())
    {
        return Err(Status::invalid_argument("the request is not one whole message"));
    }
    // An `AlignedBuf` would be zeroed first, and its pool is too small for what the logs hold.
    let mut buffer = Vec::<u8>::with_capacity(ALIGNMENT + all.remaining());
    let start = buffer.as_ptr().align_offset(ALIGNMENT);
    buffer.resize(start, 0);
    buffer.put(all);
    Ok(Bytes::from(buffer).slice(start..))
}

/// A message whose header has been read.
pub(crate) struct Incoming {
    pub(crate) path: String,
    pub(crate) header: Header,
    attachments: Vec<Attachment>,
    call: Bytes,
    message: Bytes,
}

impl Incoming {
    pub(super) fn open(path: String, message: Bytes) -> Result<Self, CallError> {
        let ((header, attachments), call) =
            postcard::take_from_bytes(&message).map_err(|_| malformed())?;
        Ok(Self { path, header, attachments, call: message.slice_ref(call), message })
    }

    pub(super) fn into_call<C: Call>(self) -> Result<C, CallError> {
        let (mut call, rest): (C, _) =
            postcard::take_from_bytes(&self.call).map_err(|_| malformed())?;
        let (mut end, mut nth) = (self.message.len() - rest.len(), 0);
        let mut attachments = self.attachments.iter().peekable();
        call.edit_writes(&mut |data| {
            let start = end.next_multiple_of(ALIGNMENT);
            let fits = |it: &Attachment| start.saturating_add(it.len) <= self.message.len();
            if let Some(attachment) = attachments.next_if(|it| it.nth == nth && fits(it)) {
                end = start + attachment.len;
                *data = self.message.slice(start..end);
            }
            nth += 1;
        });
        (attachments.next().is_none() && end == self.message.len())
            .then_some(call)
            .ok_or_else(malformed)
    }
}

fn malformed() -> CallError {
    ErrorKind::Invalid.because("the request is malformed, or from a later release").into()
}

#[cfg(test)]
mod tests {
    use bluestore::{Operation, Transaction, WriteRequest};

    use super::*;
    use crate::model::{Change, Ticket};
    use crate::wire::calls::Commit;

    #[tokio::test]
    async fn long_writes_arrive_whole_and_aligned_or_not_at_all() -> anyhow::Result<()> {
        let mut transaction = Transaction::new();
        for (fill, len) in (1..).zip([0, SHORTEST_ATTACHMENT + 1, 9, 1 << 20, SHORTEST_ATTACHMENT])
        {
            transaction.write("o", 7, vec![fill; len]).touch("p");
        }
        let request =
            WriteRequest::Commit { collection: "c".into(), transaction: transaction.clone() };
        let (ticket, change) = (
            Ticket { session: 1.into(), number: 0, after: 0 },
            Change { collection: "c".into(), request },
        );
        let header = Header { name: "test".parse()?, id: None };
        let sent = Outgoing::new(&header, Commit { group: 1.into(), ticket, change })?;
        let message = receive(sent.into_body()).await?;
        let open = |message| Incoming::open(String::new(), message)?.into_call::<Commit>();

        let change = open(message.clone())?.change;
        assert!(change.request.transaction() == Some(&transaction));
        let is_aligned = |it: &Operation| matches!(it, Operation::Write { data, .. } if data.len() > 9 && data.as_ptr().addr() % ALIGNMENT == 0);
        assert_eq!(change.operations().filter(is_aligned).count(), 3);
        assert!(open(message.slice(..message.len() - 1)).is_err());
        assert!(open([&message[..], &[0]].concat().into()).is_err());
        Ok(())
    }
}
