//! The running ledger: shared, clocked and kept on disk.
