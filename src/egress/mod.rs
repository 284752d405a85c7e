//! The ways out: links, connection pools, health and byte metering.
