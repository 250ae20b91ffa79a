//! The commands that fit in one file each.

pub(crate) mod collection;
pub(crate) mod completions;
pub(crate) mod df;
pub(crate) mod entries;
pub(crate) mod expand;
pub(crate) mod fsck;
pub(crate) mod get;
pub(crate) mod ls;
pub(crate) mod mkfs;
pub(crate) mod modify;
pub(crate) mod put;
pub(crate) mod stat;
pub(crate) mod transfer;
