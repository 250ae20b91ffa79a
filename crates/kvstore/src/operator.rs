//! Merge operators: ways to change a value without reading it.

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
