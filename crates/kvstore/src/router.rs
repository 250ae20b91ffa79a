//! Choosing the merge operator by prefix.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use crate::{Batch, Error, MergeOperator, Op, Prefix, Result};

/// The merge operator of each prefix that has one.
#[derive(Clone, Default)]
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

impl fmt::Debug for MergeRouter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("MergeRouter").field(&self.name()).finish()
    }
}
