//! The commands: the arguments of each, its help, and what it runs. No module here uses another.

pub(crate) mod attr_omap;
pub(crate) mod bench;
pub(crate) mod change;
pub(crate) mod check;
#[cfg(feature = "cluster")]
pub(crate) mod cluster;
pub(crate) mod collection;
pub(crate) mod cp;
pub(crate) mod db;
pub(crate) mod defrag;
pub(crate) mod du;
pub(crate) mod export;
pub(crate) mod get;
pub(crate) mod health;
pub(crate) mod history;
pub(crate) mod import;
pub(crate) mod inspect;
pub(crate) mod list;
pub(crate) mod mkfs;
#[cfg(feature = "cluster")]
pub(crate) mod node;
pub(crate) mod put;
pub(crate) mod serve;
pub(crate) mod space;
pub(crate) mod top;
