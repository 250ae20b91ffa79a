//! A commit is applied at most once, however its copies arrive.

use bluestore::{Transaction, WriteRequest};
use openraft::EntryPayload;

use super::Bench;
use super::format::log_id;
use crate::ErrorKind;
use crate::model::raft::Entry;
use crate::model::{Command, Outcome, Ticket};
use crate::state::Machine;

const DONE: Outcome = Outcome::Decided(Ok(()));

struct Sender {
    bench: Bench,
    machine: Machine,
    index: u64,
}

impl Sender {
    async fn new() -> Self {
        let bench = Bench::new();
        let mut sender = Self { machine: bench.open().1, bench, index: 0 };
        assert_eq!(sender.send((0, 0, 0), Transaction::new().create_collection()).await, DONE);
        sender
    }

    fn restart(&mut self) {
        self.machine = self.bench.open().1;
    }

    async fn send(
        &mut self,
        (session, number, after): (u64, u64, u64),
        transaction: &Transaction,
    ) -> Outcome {
        self.index += 1;
        let ticket = Ticket { session: session.into(), number, after };
        let change =
            WriteRequest::Commit { collection: "c".into(), transaction: transaction.clone() };
        let payload = EntryPayload::Normal(Command::Write(ticket, change));
        self.machine.apply_one(Entry { log_id: log_id(self.index), payload }).await.unwrap()
    }

    fn has(&self, name: &str) -> bool {
        self.bench.directory.store().exists(&self.bench.record.state, format!("c/{name}")).unwrap()
    }
}

#[tokio::test]
async fn a_repeat_gets_the_first_outcome_even_after_a_restart() {
    let (mut sender, create, remove) = (
        Sender::new().await,
        Transaction::new().create("a").clone(),
        Transaction::new().remove("a").clone(),
    );
    assert_eq!(sender.send((1, 0, 0), &create).await, DONE);
    let refusal = sender.send((2, 0, 0), &create).await;
    assert!(matches!(&refusal, Outcome::Decided(Err(it)) if it.kind() == ErrorKind::ObjectExists));
    assert_eq!(sender.send((3, 0, 0), &remove).await, DONE);

    sender.restart();
    assert_eq!(sender.send((1, 0, 0), &create).await, DONE);
    assert_eq!(sender.send((2, 0, 0), &create).await, refusal);
    assert!(!sender.has("a"));
}

#[tokio::test]
async fn a_commit_that_its_successor_has_overtaken_is_dropped() {
    let mut sender = Sender::new().await;
    assert_eq!(sender.send((1, 8, 0), &Transaction::new()).await, DONE);
    assert_eq!(sender.send((1, 7, 0), Transaction::new().touch("a")).await, Outcome::Forgotten);
    assert!(!sender.has("a"));
}

#[tokio::test]
async fn a_forgotten_session_refuses_what_it_may_have_had() {
    let (mut sender, touch) = (Sender::new().await, Transaction::new().touch("a").clone());
    assert_eq!(sender.send((1, 0, 1), &touch).await, DONE);
    assert_eq!(sender.send((0, 1, 1), Transaction::new().remove("a")).await, DONE);
    for session in 2..4097 {
        assert_eq!(sender.send((session, 0, sender.index), &Transaction::new()).await, DONE);
    }
    for _ in 0..2 {
        assert_eq!(sender.send((1, 0, 1), &touch).await, Outcome::Forgotten);
        assert_eq!(sender.send((0, 1, 1), &touch).await, DONE);
        assert!(!sender.has("a"));
        sender.restart();
    }
    assert_eq!(sender.send((1, 1, sender.index), &touch).await, DONE);
    assert!(sender.has("a"));
}
