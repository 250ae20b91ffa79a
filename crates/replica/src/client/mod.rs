//! A cluster's user: reads and commits, and the calls that manage it.

mod admin;
mod calls;
mod cluster_address;
mod handle;
mod leases;
mod plan;
mod router;
mod sessions;
mod snapshot;
mod status;
mod survey;

pub use self::cluster_address::ClusterAddress;
pub use self::handle::Client;
pub use self::status::{GroupStatus, NodeStatus, ReplicaProblem, ReplicaStatus, Status};
