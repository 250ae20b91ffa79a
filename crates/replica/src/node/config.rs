//! A node's settings.

use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroU64;
use std::time::Duration;

use openraft::SnapshotPolicy;

use crate::error::{ErrorKind, Result};
use crate::model::{Address, ClusterName};
use crate::wire::Tls;

/// A node's settings. Start from [`new`](Self::new) and set fields.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// The cluster that it belongs to, or may join.
    pub cluster: ClusterName,
    /// Where it listens: 127.0.0.1:7400 by default. Port 0 picks a free one.
    pub listen: SocketAddr,
    /// Where the others reach it. By default that is the address it was added under, which follows
    /// when `listen` changes.
    pub advertise: Option<Address>,
    /// Some nodes of the cluster. A node with an empty store joins through them, and one in the
    /// cluster looks for the others there too.
    pub seeds: Vec<Address>,
    /// Its failure domain, such as a rack: up to 64 bytes. No group gets two replicas in one. A node
    /// without one is a domain by itself.
    pub domain: Option<String>,
    /// A node that is down for this long has its groups rebuilt on the others. Ten minutes by
    /// default, and `None` for never. All nodes should have the same.
    pub heal_after: Option<Duration>,
    /// Without it, the node talks only on loopback, and only to processes of its own user. All nodes
    /// have it, or none.
    pub tls: Option<Tls>,
    /// How often a leader shows that it is alive: 10 ms to 10 s, and 100 ms by default. Its group
    /// elects another after eight to ten times this. All nodes should have the same. A round trip
    /// between nodes should take less than twice this.
    pub heartbeat: Duration,
    /// How many bytes of each group's log are kept for a replica that falls behind. A log grows to
    /// twice this. By default the logs together keep 1/32 of the store, and each at most 64 MiB.
    pub log_size: Option<u64>,
    /// An upload that makes no progress for this long is removed. One hour by default.
    pub upload_timeout: Duration,
    /// The bytes a second that its replicas together are refilled with. 256 MiB by default, and
    /// `None` for no limit.
    pub refill_rate: Option<NonZeroU64>,
    /// The time from the end of one scrub of a group that it leads to the start of the next. A week
    /// by default, and `None` for no scrubs.
    pub scrub_interval: Option<Duration>,
    /// The bytes a second that it scrubs of the groups that it leads. 8 MiB by default, and `None`
    /// for no limit.
    pub scrub_rate: Option<NonZeroU64>,
}

impl Config {
    /// The defaults.
    pub fn new(cluster: ClusterName) -> Self {
        Self {
            cluster,
            listen: (Ipv4Addr::LOCALHOST, 7400).into(),
            advertise: None,
            seeds: Vec::new(),
            domain: None,
            heal_after: Some(Duration::from_secs(600)),
            tls: None,
            heartbeat: Duration::from_millis(100),
            log_size: None,
            upload_timeout: Duration::from_secs(3600),
            refill_rate: NonZeroU64::new(256 << 20),
            scrub_interval: Some(Duration::from_secs(7 * 24 * 3600)),
            scrub_rate: NonZeroU64::new(8 << 20),
        }
    }

    pub(super) fn check(&self) -> Result<()> {
        let is_name = |it: &String| (1..=64).contains(&it.len()) && !it.contains(char::is_control);
        let why = if !self.domain.iter().all(is_name) {
            "a failure domain's name has 1 to 64 bytes, and no control characters"
        } else if self.listen.ip().is_unspecified()
            && self.advertise.is_none()
            && !self.seeds.is_empty()
        {
            "a node that has seeds and listens on all addresses needs one to advertise"
        } else if self.tls.is_none()
            && !self.advertise.iter().chain(&self.seeds).all(Address::is_loopback)
        {
            "a seed or an advertised address that is not on loopback needs mutual TLS"
        } else {
            return Ok(());
        };
        Err(ErrorKind::BadConfig.because(why))
    }

    /// How often nodes tell each other what they know.
    pub(super) fn gossip_interval(&self) -> Duration {
        5 * self.heartbeat
    }

    /// How often it looks for replicas to rebuild or to drop.
    pub(super) fn healing_interval(&self) -> Duration {
        let often_enough = self.heal_after.map_or(Duration::MAX, |time| time / 4);
        often_enough.clamp(self.gossip_interval(), 100 * self.heartbeat)
    }

    pub(super) fn for_raft(&self) -> Result<openraft::Config> {
        let Ok(beat @ 10..=10_000) = u64::try_from(self.heartbeat.as_millis()) else {
            let why = format_args!("the heartbeat must be 10 ms to 10 s, not {:?}", self.heartbeat);
            return Err(ErrorKind::BadConfig.because(why));
        };
        let config = openraft::Config {
            cluster_name: self.cluster.to_string(),
            heartbeat_interval: beat,
            // A follower waits for the longest of these, and then for a random one.
            election_timeout_min: 3 * beat,
            election_timeout_max: 5 * beat,
            backoff: Some(format!("{beat}ms {beat}ms {beat}ms")),
            // A replica that was cut off does not depose the leader when it is back.
            enable_pre_vote: Some(true),
            // After a crash the state may lack acknowledged entries. An election applies them.
            enable_leader_restore: Some(false),
            // A leader sends again what a follower has lost in a rollback.
            allow_log_reversion: Some(true),
            // Followers write an entry while the leader does.
            broadcast_submitted_on_append: Some(true),
            // It only saves a read a turn in Raft's queue. No read trusts the lease.
            enable_local_lease_read: Some(true),
            // Entries wait during a refill, and Raft goes on.
            enable_unbounded_state_machine_buffer: Some(true),
            // The upkeep purges, by bytes.
            snapshot_policy: SnapshotPolicy::Never,
            max_in_snapshot_log_to_keep: u64::MAX,
            ..Default::default()
        };
        config.validate().map_err(|error| ErrorKind::BadConfig.because(error))
    }

    /// A leader that has not heard from a majority for this long has probably been replaced.
    pub(super) fn lease(&self) -> Duration {
        10 * self.heartbeat
    }

    /// What waits for a replica is given up when that has been silent for this long.
    pub(super) fn patience(&self) -> Duration {
        50 * self.heartbeat
    }
}
