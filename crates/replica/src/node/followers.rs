//! What a leader's links learn of the other replicas, for the rest of the node.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::model::{ReplicaId, Room};

#[derive(Default)]
pub(super) struct Followers {
    rooms: Mutex<HashMap<ReplicaId, Room>>,
    /// It has one more owner for each that is being filled.
    fills: Arc<()>,
}

impl Followers {
    /// As of its last answer.
    pub(super) fn room_of(&self, replica: ReplicaId) -> Option<Room> {
        self.rooms.lock().get(&replica).copied()
    }

    pub(super) fn note_room(&self, replica: ReplicaId, room: Room) {
        self.rooms.lock().insert(replica, room);
    }

    /// Such a replica will need the entries that follow.
    pub(super) fn is_any_being_filled(&self) -> bool {
        Arc::strong_count(&self.fills) > 1
    }

    /// The fill lasts until the result is dropped.
    pub(super) fn start_fill(&self) -> impl Send + use<> {
        self.fills.clone()
    }
}
