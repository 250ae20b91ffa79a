//! The engine on a simulated device, where any write, flush or discard can be held or lost.

mod callbacks;
mod custom;
mod deferred;
mod failure;
mod journal;
mod observing;
mod ordering;
mod rig;
