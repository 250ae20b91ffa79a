//! Clusters in one process, on simulated devices. The command's tests have real processes.

mod calls;
mod conformance;
mod damage;
mod failures;
mod leases;
mod membership;
mod model;
mod proxy;
mod refusals;
mod rig;
mod rollback;
mod slow;
mod space;
mod tls;
mod users;
