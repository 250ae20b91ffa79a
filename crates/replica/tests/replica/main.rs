//! Clusters in one process, on simulated devices. The command's tests have real processes.

mod addresses;
mod calls;
mod conformance;
mod damage;
mod failures;
mod healing;
mod history;
mod membership;
mod model;
mod placement;
mod proxy;
mod reads;
mod refill;
mod refusals;
mod rig;
mod rollback;
mod scrub;
mod slow;
mod space;
mod tls;
mod users;
