//! A cluster's user: reads and commits, and the calls that manage it.

mod admin;
mod calls;
mod cluster_address;
mod handle;
mod healer;
mod health;
mod manage;
mod plan;
mod quorums;
mod reads;
mod reshape;
mod router;
mod sessions;
mod snapshot;
mod status;
mod survey;

pub(crate) use self::admin::{Admin, first_member};
pub use self::cluster_address::ClusterAddress;
pub use self::handle::Client;
pub(crate) use self::healer::Healer;
pub use self::health::{Concern, ConcernKind, Health};
pub(crate) use self::router::Router;
pub use self::status::{GroupStatus, NodeStatus, Obstacle, ReplicaProblem, ReplicaStatus, Status};
