//! A transaction as data: its list of operations, with serde, and as bytes.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::operation::Operation;
use super::transaction::Transaction;
use crate::{ErrorKind, Result};

/// New kinds of operation do not raise it. An older reader refuses just the transactions that have one.
const VERSION: u8 = 1;

#[derive(Serialize, Deserialize)]
#[serde(rename = "Transaction")]
struct Encoded {
    version: KnownVersion,
    operations: Vec<Operation>,
}

#[derive(Serialize, Deserialize)]
#[serde(try_from = "u8")]
struct KnownVersion(u8);

impl TryFrom<u8> for KnownVersion {
    type Error = String;

    fn try_from(version: u8) -> Result<Self, String> {
        match version {
            VERSION => Ok(Self(version)),
            _ => Err(format!("it has version {version}, and this program reads version {VERSION}")),
        }
    }
}

impl Transaction {
    /// Its operations, in order.
    ///
    /// ```
    /// use bluestore::{Operation, Transaction};
    ///
    /// let mut txn = Transaction::new();
    /// txn.write("a", 0, "hello").remove("b");
    /// let is_removal = |operation: &Operation| matches!(operation, Operation::Remove { .. });
    /// let gentle: Transaction = txn.operations().filter(|it| !is_removal(it)).collect();
    /// assert_eq!(gentle, *Transaction::new().write("a", 0, "hello"));
    /// ```
    pub fn operations(&self) -> impl ExactSizeIterator<Item = Operation> {
        self.ops().iter().map(|op| op.operation.clone())
    }

    /// The transaction as bytes that every later release reads. They have no checksum.
    ///
    /// ```
    /// # use bluestore::Transaction;
    /// let mut txn = Transaction::new();
    /// txn.write("a", 7, "hi");
    /// assert_eq!(txn.to_bytes(), b"\x01\x01\x06\x01a\x07\x02hi");
    /// assert_eq!(Transaction::from_bytes(&txn.to_bytes())?, txn);
    /// # Ok::<(), bluestore::Error>(())
    /// ```
    pub fn to_bytes(&self) -> Vec<u8> {
        postcard::to_stdvec(self).expect("a transaction encodes")
    }

    /// Reads what [`to_bytes`](Self::to_bytes) wrote.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let bad = |why: String| ErrorKind::BadEncoding(why);
        // postcard would not pass the reason on.
        bytes.first().copied().map(KnownVersion::try_from).transpose().map_err(bad)?;
        let why = match postcard::take_from_bytes(bytes) {
            Ok((transaction, [])) => return Ok(transaction),
            Ok((_, rest)) => format!("{} bytes follow its end", rest.len()),
            Err(postcard::Error::DeserializeUnexpectedEnd) => "it is cut short".into(),
            Err(_) => "it is damaged, or has an operation of a later release".into(),
        };
        Err(bad(why).into())
    }
}

impl Serialize for Transaction {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let operations = self.operations().collect();
        Encoded { version: KnownVersion(VERSION), operations }.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Transaction {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Encoded::deserialize(deserializer)?.operations.into_iter().collect())
    }
}
