//! A persistent XOR bitmap of free space, byte-compatible with BlueStore's.
