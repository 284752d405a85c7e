//! Objects in memory: one fill, many readers.
