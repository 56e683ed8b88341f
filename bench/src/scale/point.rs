//! One measurement of a scaling run, and the table of them.

use std::fmt::{self, Display, Formatter};

#[derive(Clone, Copy, PartialEq)]
pub enum Generator {
    Own,
    Memtier,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Workload {
    pub generator: Generator,
    pub pipeline: u64,
}

impl Display for Workload {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        f.write_str(match self.generator {
            Generator::Own => "shardis-bench",
            Generator::Memtier => "memtier_benchmark",
        })?;
        match self.pipeline {
            1 => write!(f, ", unpipelined"),
            depth => write!(f, ", pipeline {depth}"),
        }
    }
}

/// Whether the generator had cores of its own.
#[derive(Clone, Copy, PartialEq)]
pub enum Placement {
    Apart,
    Shared,
}

impl Display for Placement {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Apart => "separate",
            Self::Shared => "shared",
        })
    }
}

/// One server's medians.
pub struct Side {
    pub name: String,
    pub per_second: f64,
    pub p99_us: f64,
    /// Of the server, then of the generator.
    pub cpu_percents: [f64; 2],
}

pub struct Point {
    pub workload: Workload,
    /// Shardis's shards, and the peer's I/O threads.
    pub threads: usize,
    pub placement: Placement,
    /// Shardis, then the peer.
    pub sides: [Side; 2],
}

/// A heading, then a line of tab-separated cells for each server at each point.
pub struct Table<'a>(pub &'a [Point]);

impl Display for Table<'_> {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        writeln!(f, "load\tthreads\tcores\tserver\treq/s\tp99 µs\tserver %\tload %")?;
        for Point { workload, threads, placement, sides } in self.0 {
            for Side { name, per_second, p99_us, cpu_percents: [server, generator] } in sides {
                write!(f, "{workload}\t{threads}\t{placement}\t{name}\t")?;
                writeln!(f, "{per_second:.0}\t{p99_us:.0}\t{server:.0}\t{generator:.0}")?;
            }
        }
        Ok(())
    }
}
