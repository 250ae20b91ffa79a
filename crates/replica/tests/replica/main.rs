//! Clusters in one process, on simulated devices. The command's tests have real processes.

mod calls;
mod conformance;
mod damage;
mod failures;
mod membership;
mod model;
mod refusals;
mod rig;
mod rollback;
mod space;
mod tls;
mod users;
