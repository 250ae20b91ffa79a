//! What the reads of a cluster and of its snapshots have in common.

use bluestore::{Moment, Query, ReadReply, ReadRequest};

use super::handle::Client;
use crate::error::{Error, ErrorKind, Result};
use crate::model::{GroupId, GroupRead, LogIndex, Shape};
use crate::wire::calls::Position;

impl Client {
    /// The one group that a read is about, and its collections there.
    pub(super) fn home_of<'a>(&self, request: &'a ReadRequest) -> Result<(GroupId, [&'a str; 2])> {
        let collections: [&str; 2] = match request {
            ReadRequest::StatCollection { collection }
            | ReadRequest::Usage { collection }
            | ReadRequest::List { collection, .. }
            | ReadRequest::Object { collection, .. } => [collection; 2],
            ReadRequest::ChangedRanges { base, object, .. } => [&base.0, &object.0],
            _ => return Err(Error::needs_one_store()),
        };
        let [group, other] = collections.map(|collection| self.shape().group_of(collection));
        if group != other {
            return Err(
                ErrorKind::Unsupported.because("a cluster compares only objects of one group")
            );
        }
        Ok((group, collections))
    }

    /// The count is the sum of the groups' indexes, of which some may be `known`.
    pub(super) fn moment(&self, known: impl Fn(GroupId) -> Option<LogIndex>) -> Result<ReadReply> {
        let index = |group| {
            known(group).map_or_else(|| Ok(self.ask_leader(group, &Position { group })?.index), Ok)
        };
        let mut moment = Moment::default();
        moment.store = self.charter.id.to_string();
        moment.count = self.shape().data_groups().map(index).sum::<Result<_>>()?;
        Ok(ReadReply::Moment(moment))
    }
}

/// Each group is asked at a moment of its own.
pub(super) fn all_collections(
    shape: Shape,
    ask: impl Fn(GroupId, GroupRead) -> bluestore::Result<ReadReply>,
) -> bluestore::Result<Vec<String>> {
    let mut names = Vec::new();
    for group in shape.data_groups() {
        let page = |query: &Query| match ask(group, GroupRead::Collections(query.clone()))? {
            ReadReply::Entries(page) => Ok(page),
            _ => Err(ErrorKind::Invalid.because("the reply is not that of the request").into()),
        };
        for row in Query::all().items(page) {
            names.push(String::from_utf8_lossy(&row?.0).into_owned());
        }
    }
    names.sort_unstable();
    Ok(names)
}
