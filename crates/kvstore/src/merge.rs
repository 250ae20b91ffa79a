//! Merge operators, which change a value without reading it, and the choice of one by prefix.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::{Batch, Error, Op, Prefix, Result};

/// Combines an operand with a value.
///
/// The operation must be associative, because operands are combined with each other before they
/// meet the value. It must not panic: RocksDB calls it from C++, where a panic ends the process.
pub trait MergeOperator: Send + Sync + 'static {
    /// A name that never changes. A store records it and refuses to open under another.
    fn name(&self) -> &str;

    /// Combines `operand` into `value`.
    fn merge(&self, value: &mut Vec<u8>, operand: &[u8]) -> Result<(), BadOperand>;

    /// Refuses an operand that would suit no value. By default all are accepted.
    fn check(&self, _operand: &[u8]) -> Result<(), BadOperand> {
        Ok(())
    }
}

/// A [`MergeOperator`]'s refusal of an operand.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the operand has the wrong length or form")]
pub struct BadOperand;

/// `bitwise_xor`: flips the bits that are set in the operand, which is as long as the value.
#[derive(Clone, Copy, Debug, Default)]
pub struct BitwiseXor;

impl MergeOperator for BitwiseXor {
    fn name(&self) -> &str {
        "bitwise_xor"
    }

    fn merge(&self, value: &mut Vec<u8>, operand: &[u8]) -> Result<(), BadOperand> {
        require(value.len() == operand.len())?;
        for (byte, flips) in value.iter_mut().zip(operand) {
            *byte ^= flips;
        }
        Ok(())
    }
}

/// `int64_array`: adds two arrays of little-endian `i64` of one length, lane by lane, wrapping.
#[derive(Clone, Copy, Debug, Default)]
pub struct Int64Array;

impl MergeOperator for Int64Array {
    fn name(&self) -> &str {
        "int64_array"
    }

    fn merge(&self, value: &mut Vec<u8>, operand: &[u8]) -> Result<(), BadOperand> {
        self.check(operand)?;
        require(value.len() == operand.len())?;
        for (lane, delta) in value.as_chunks_mut().0.iter_mut().zip(operand.as_chunks().0) {
            *lane =
                i64::from_le_bytes(*lane).wrapping_add(i64::from_le_bytes(*delta)).to_le_bytes();
        }
        Ok(())
    }

    fn check(&self, operand: &[u8]) -> Result<(), BadOperand> {
        require(operand.len().is_multiple_of(size_of::<i64>()))
    }
}

fn require(suits: bool) -> Result<(), BadOperand> {
    if suits { Ok(()) } else { Err(BadOperand) }
}

/// The merge operator of each prefix that has one.
#[derive(Clone, Default, derive_more::Debug)]
#[debug("MergeRouter({:?})", self.name())]
pub struct MergeRouter {
    operators: BTreeMap<Prefix, Arc<dyn MergeOperator>>,
}

impl MergeRouter {
    /// A router with no operators.
    pub fn new() -> Self {
        Self::default()
    }

    /// Routes merges under `prefix` to `operator`, in place of any earlier one.
    #[must_use]
    pub fn with(mut self, prefix: Prefix, operator: impl MergeOperator) -> Self {
        self.operators.insert(prefix, Arc::new(operator));
        self
    }

    /// `.prefix:name` of each operator in prefix order, as in `.T:int64_array.b:bitwise_xor`.
    pub fn name(&self) -> String {
        let routes = self.operators.iter();
        routes.map(|(prefix, operator)| format!(".{prefix}:{}", operator.name())).collect()
    }

    /// Checks that each merge in `batch` has an operator that accepts its operand. A store calls
    /// this before it changes anything.
    pub fn check(&self, batch: &Batch) -> Result<()> {
        batch.iter().try_for_each(|op| self.check_op(op))
    }

    /// Combines `operand` into `value`, by the operator of `prefix`. `key` is for the error.
    pub fn merge(
        &self,
        prefix: Prefix,
        key: &[u8],
        value: &mut Vec<u8>,
        operand: &[u8],
    ) -> Result<()> {
        self.operator(prefix)?.merge(value, operand).map_err(|_| Error::bad_merge(prefix, key))
    }

    pub(crate) fn check_op(&self, op: Op<'_>) -> Result<()> {
        let Op::Merge { prefix, key, operand } = op else { return Ok(()) };
        self.operator(prefix)?.check(operand).map_err(|_| Error::bad_merge(prefix, key))
    }

    pub(crate) fn operator(&self, prefix: Prefix) -> Result<&dyn MergeOperator> {
        match self.operators.get(&prefix) {
            Some(operator) => Ok(&**operator),
            None => Err(Error::NoOperator { prefix }),
        }
    }
}
