//! RocksDB on BlueFS, on simulated devices.

mod copy;
mod cuts;
mod io;
mod open;
mod rescue;
mod rig;
mod space;
