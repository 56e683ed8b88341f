//! One seeded trace, replayed by a client that fills the cache after each miss.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;

use anyhow::{Result, ensure};

use super::{MEBIBYTE, limited};
use crate::compare::report::{Target, Verdict, print_table};
use crate::compare::server::Server;
use crate::compare::setup::{Harness, Layout, Program};
use crate::load::{Distribution, Draws, Shape};

const LIMIT_BYTES: u64 = 64 << 20;
const SHAPE: Shape = Shape { keys: 2_000_000, value_bytes: 200, ..Shape::DEFAULT };
const BATCH: usize = 250;
/// A period is this many batches of Zipf reads, and then a scan of keys that never come again.
const ZIPF_BATCHES: usize = 2000;
const SCAN_BATCHES: usize = 400;
const WARM_UP_PERIODS: usize = 3;
const COUNTED_PERIODS: usize = 5;

struct Reader {
    stream: BufReader<TcpStream>,
    value: String,
    line: String,
}

impl Reader {
    fn next_line(&mut self) -> Result<&str> {
        self.line.clear();
        self.stream.read_line(&mut self.line)?;
        Ok(self.line.trim_end())
    }

    /// Reads the keys and stores those that were missing. Returns how many were.
    fn read_through(&mut self, keys: impl Iterator<Item = u64>) -> Result<usize> {
        let keys: Vec<String> = keys.map(|key| format!("$16\r\nkey:{key:012}\r\n")).collect();
        let reads: String = keys.iter().flat_map(|key| ["*2\r\n$3\r\nGET\r\n", key]).collect();
        self.stream.get_ref().write_all(reads.as_bytes())?;
        let (mut writes, mut misses) = (String::new(), 0);
        for key in &keys {
            if self.next_line()? == "$-1" {
                writes.extend(["*3\r\n$3\r\nSET\r\n", key, &self.value]);
                misses += 1;
            } else {
                ensure!(self.next_line()?.len() == SHAPE.value_bytes, "GET gave {}", self.line);
            }
        }
        self.stream.get_ref().write_all(writes.as_bytes())?;
        for _ in 0..misses {
            ensure!(self.next_line()? == "+OK", "SET gave {}", self.line);
        }
        Ok(misses)
    }
}

/// The percentage of counted Zipf reads that missed, the keys kept, and the peak resident MiB.
fn replay(server: &Server) -> Result<[f64; 3]> {
    let socket = TcpStream::connect(server.address)?;
    socket.set_nodelay(true)?;
    let value = format!("${}\r\n{}\r\n", SHAPE.value_bytes, "v".repeat(SHAPE.value_bytes));
    let mut reader = Reader { stream: BufReader::new(socket), value, line: String::new() };
    let mut draws = Draws::new(Distribution::Zipf(0.9), SHAPE, 1, 0, 1);
    let (mut scanned, mut misses) = (SHAPE.keys.., 0);
    for period in 0..WARM_UP_PERIODS + COUNTED_PERIODS {
        for _ in 0..ZIPF_BATCHES {
            let missed = reader.read_through((0..BATCH).map(|_| draws.key()))?;
            misses += if period < WARM_UP_PERIODS { 0 } else { missed };
        }
        for _ in 0..SCAN_BATCHES {
            reader.read_through(scanned.by_ref().take(BATCH))?;
        }
    }
    let percent = 100.0 * misses as f64 / (COUNTED_PERIODS * ZIPF_BATCHES * BATCH) as f64;
    Ok([percent, server.call("DBSIZE")?.parse()?, server.peak_resident_bytes()? / MEBIBYTE])
}

pub fn against_redis(harness: &mut Harness, policy: &str) -> Result<Vec<Verdict>> {
    let setup = |program, limit_bytes| limited(program, Layout::TwoShards, limit_bytes, policy);
    let setups = [Program::Shardis, Program::Redis].map(|program| setup(program, LIMIT_BYTES));
    let mut rows = harness.each_alone(&setups, |_, server| replay(server))?;
    let [[ours, _, our_mib], [theirs, _, their_mib]] = [rows[0].1, rows[1].1];
    let matched_bytes = LIMIT_BYTES as f64 + (their_mib - our_mib) * MEBIBYTE;
    let matched = [setup(Program::Shardis, matched_bytes as u64)];
    let (name, figures) = harness.each_alone(&matched, |_, server| replay(server))?.remove(0);
    rows.push((format!("{name}, as resident"), figures));
    print_table(["misses %", "keys", "peak MiB"], &rows);
    Ok(vec![
        Verdict {
            what: "misses over Redis's, at equal maxmemory",
            value: ours / theirs,
            target: Target::AtMost(1.0),
        },
        Verdict {
            what: "the same at equal resident memory",
            value: figures[0] / theirs,
            target: Target::ReportOnly,
        },
    ])
}
