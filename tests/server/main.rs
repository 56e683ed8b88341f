//! Shardis as a client sees it: the real binary, real sockets and real peers, a module a subject.

#[macro_use]
pub mod support;

pub mod differential;
