//! `bluestore cluster`.

mod status;

use anyhow::{Result, ensure};
use bluestore_replica::{Address, Client, ClusterAddress, Shape};

use crate::console::progress;
use crate::console::stdout::ReportArgs;

/// Make a cluster of running nodes, look at it, and add or remove nodes while it is in service
#[derive(clap::Subcommand)]
#[command(after_help = "\
CLUSTER is cluster://NAME@NODE[,NODE...][?tls=FOLDER], and a NODE is HOST:PORT,
or a PORT on loopback. Commands on objects take a CLUSTER for their STORE.

Example:
  bluestore cluster init cluster://demo@7401,7402,7403
  bluestore put cluster://demo@7401,7402,7403 photos/cat.jpg cat.jpg")]
pub(crate) enum Command {
    /// Make a cluster of the nodes in the address, which are running and in none yet
    #[command(after_help = "Example:\n  bluestore cluster init cluster://demo@7401,7402,7403")]
    Init {
        #[command(flatten)]
        cluster: Cluster,

        /// Spread the collections over this many groups; it cannot be changed later
        #[arg(long, value_name = "N", default_value_t = Shape::default().groups,
              value_parser = clap::value_parser!(u16).range(1..=1024))]
        groups: u16,

        /// Keep each group on this many nodes, of which more than half must be running
        #[arg(long, value_name = "N", default_value_t = Shape::default().replicas,
              value_parser = clap::value_parser!(u8).range(1..=9))]
        replicas: u8,
    },
    /// Show the nodes and the groups; the exit status is 1 unless all is well
    #[command(after_help = "Example:\n  bluestore cluster status cluster://demo@7401")]
    Status {
        #[command(flatten)]
        cluster: Cluster,

        #[command(flatten)]
        report: ReportArgs,
    },
    /// Add a running node, and move its share of the groups to it
    #[command(after_help = "Example:\n  bluestore cluster add cluster://demo@7401 7404")]
    Add {
        #[command(flatten)]
        cluster: Cluster,

        /// The new node, by the address that the others reach it at
        node: Address,
    },
    /// Move a node's groups to the others, and take it out; it need not be running
    #[command(after_help = "Example:\n  bluestore cluster remove cluster://demo@7401 7403")]
    Remove {
        #[command(flatten)]
        cluster: Cluster,

        /// The node, as `status` shows it
        node: Address,
    },
    /// Move one replica of a group to another node
    #[command(after_help = "Example:\n  bluestore cluster move cluster://demo@7401 5 7402 7404")]
    Move {
        #[command(flatten)]
        cluster: Cluster,

        /// The group's number
        group: u16,

        /// A node that has a replica of it
        from: Address,

        /// A node that has none
        to: Address,
    },
}

#[derive(clap::Args)]
pub(crate) struct Cluster {
    /// The cluster, as cluster://NAME@HOST:PORT[,HOST:PORT...][?tls=FOLDER]
    #[arg(value_name = "CLUSTER")]
    address: ClusterAddress,
}

impl Cluster {
    fn change(&self, work: impl FnOnce(Client) -> bluestore_replica::Result<()>) -> Result<()> {
        let _progress = progress::spinner("moving groups");
        Ok(work(Client::connect(&self.address)?)?)
    }
}

pub(crate) fn run(command: Command) -> Result<()> {
    match command {
        Command::Init { cluster, groups, replicas } => {
            let (mut shape, _progress) = (Shape::default(), progress::spinner("making groups"));
            (shape.groups, shape.replicas) = (groups, replicas);
            Ok(Client::found(&cluster.address, shape).map(drop)?)
        }
        Command::Status { cluster, report } => {
            let status = Client::connect(&cluster.address)?.status();
            report.print_with(&status, |out| status::write(out, &status))?;
            ensure!(status.is_healthy(), status::complaint(&status));
            Ok(())
        }
        Command::Add { cluster, node } => cluster.change(|client| client.add_node(&node)),
        Command::Remove { cluster, node } => cluster.change(|client| client.remove_node(&node)),
        Command::Move { cluster, group, from, to } => {
            cluster.change(|client| client.move_group(group.into(), &from, &to))
        }
    }
}
