//! The server over a simulated store, through a client that spells out the protocol's numbers.

mod client;
mod durability;
mod handshake;
mod history;
mod limits;
mod requests;
mod rig;
mod sockets;
mod workers;
