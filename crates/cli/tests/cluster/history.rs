//! Clients that use objects as registers, and the check that their history is linearizable.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use bluestore::{Condition, Transaction};
use bluestore_replica::{Client, ErrorKind};
use porcupine_rs::{CheckResult, Model, Operation, check_operations_timeout};

pub(crate) const REGISTERS: usize = 12;

/// Each register is the object of this name, in a collection of its own.
const OBJECT: &str = "register";

#[derive(Clone, Copy, Debug)]
pub(crate) enum Access {
    Read(u64),
    Write(u64),
    Swap { old: u64, new: u64, is_made: bool },
}

#[derive(Clone)]
pub(crate) struct Registers;

pub(crate) type History = Vec<Operation<Registers>>;

impl Model for Registers {
    type State = u64;
    type Op = (usize, Access);
    type Metadata = ();

    fn partition_operations(history: &[Operation<Self>]) -> Vec<History> {
        let mut parts = BTreeMap::<_, History>::new();
        history.iter().for_each(|call| parts.entry(call.op.0).or_default().push(call.clone()));
        parts.into_values().collect()
    }

    fn init() -> u64 {
        0
    }

    fn step(&value: &u64, (_, access): &Self::Op) -> (bool, u64) {
        match *access {
            Access::Read(seen) => (seen == value, value),
            Access::Write(new) => (true, new),
            Access::Swap { old, new, is_made } => {
                (is_made == (old == value), if is_made { new } else { value })
            }
        }
    }
}

pub(crate) fn check(history: &History) -> CheckResult {
    check_operations_timeout(history, Duration::from_secs(600))
}

/// Replaces one read's value by that of a write which another had wholly followed before the read.
pub(crate) fn with_a_stale_read(history: &History) -> History {
    let mut history = history.clone();
    let last_write_before = |time, register| {
        let writes = history.iter().filter_map(|call| match call.op {
            (own, Access::Write(value)) if own == register && call.return_time < time => {
                Some((call.call_time, value))
            }
            _ => None,
        });
        writes.max()
    };
    let stale = history.iter().enumerate().find_map(|(nth, read)| {
        let (register, Access::Read(_)) = read.op else { return None };
        Some((nth, last_write_before(last_write_before(read.call_time, register)?.0, register)?.1))
    });
    let (nth, value) = stale.expect("a read after two writes");
    history[nth].op.1 = Access::Read(value);
    history
}

pub(crate) fn collection(register: usize) -> String {
    format!("r{register}")
}

/// From 8 bytes to 32 KiB, so that entries and objects are stored in each of their ways.
fn data_of(value: u64) -> Vec<u8> {
    value.to_le_bytes().repeat(1 << (value % 13))
}

/// A commit leaves a receipt, so a lost one is missed and a repeated one fails.
pub(crate) fn setting(change: &mut Transaction, value: u64) -> &mut Transaction {
    change.create(format!("receipt-{value}")).touch(OBJECT).truncate(OBJECT, 0);
    change.write(OBJECT, 0, data_of(value)).attr_set(OBJECT, "value", value.to_string())
}

pub(crate) struct User {
    pub(crate) client: Client,
    epoch: Instant,
    seen: [u64; REGISTERS],
    pub(crate) history: History,
    /// Commits whose outcome is unknown, as if they were made and had not returned yet.
    pub(crate) in_doubt: History,
    /// How many commits a full cluster has refused.
    pub(crate) refused: usize,
}

impl User {
    pub(crate) fn new(client: Client, epoch: Instant) -> Self {
        let (seen, history, in_doubt, refused) = Default::default();
        Self { client, epoch, seen, history, in_doubt, refused }
    }

    fn now(&self) -> i64 {
        self.epoch.elapsed().as_nanos() as i64
    }

    fn record(&mut self, call_time: i64, op @ (register, access): (usize, Access)) {
        if let Access::Read(value)
        | Access::Write(value)
        | Access::Swap { new: value, is_made: true, .. } = access
        {
            self.seen[register] = value;
        }
        self.history.push(operation(call_time, self.now(), op));
    }

    pub(crate) fn read(&mut self, register: usize) {
        let call_time = self.now();
        let data = self.client.read(&collection(register), OBJECT, 0, u64::MAX).unwrap();
        let value = u64::from_le_bytes(*data.first_chunk().unwrap());
        assert!(data == data_of(value), "a torn read");
        self.record(call_time, (register, Access::Read(value)));
    }

    /// No value may be written twice.
    pub(crate) fn write(&mut self, register: usize, new: u64) {
        self.commit(register, setting(&mut Transaction::new(), new), Access::Write(new));
    }

    /// Writes if the register still has the value that this user saw last.
    pub(crate) fn swap(&mut self, register: usize, new: u64) {
        let (old, mut change) = (self.seen[register], Transaction::new());
        change.require(OBJECT, Condition::attribute("value", Some(old.to_string().into())));
        self.commit(register, setting(&mut change, new), Access::Swap { old, new, is_made: true });
    }

    fn commit(&mut self, register: usize, change: &Transaction, access: Access) {
        let call_time = self.now();
        let Err(error) = self.client.commit(&collection(register), change) else {
            return self.record(call_time, (register, access));
        };
        match (error.kind(), access) {
            (ErrorKind::ConditionFailed, Access::Swap { old, new, .. }) => {
                self.record(call_time, (register, Access::Swap { old, new, is_made: false }));
            }
            (ErrorKind::NoSpace, _) => self.refused += 1,
            // It was sent again, and the cluster was full by then.
            (ErrorKind::OutcomeUnknown, _) if error.to_string().contains("is full") => {
                self.in_doubt.push(operation(call_time, i64::MAX, (register, access)));
            }
            _ => panic!("{error:?}"),
        }
    }
}

fn operation(call_time: i64, return_time: i64, op: (usize, Access)) -> Operation<Registers> {
    Operation { client_id: None, call_time, return_time, op, metadata: None }
}
