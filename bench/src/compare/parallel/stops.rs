//! How often a pattern of commands stops every shard, by the server's own count.

use anyhow::Result;

use super::pattern::{Pattern, Player};
use crate::compare::client::Client;
use crate::compare::report::{Target, Verdict, print_rows};
use crate::compare::server::number_after;
use crate::compare::setup::{Harness, Setup};

/// So many that no transaction has a key in each by chance.
const SHARDS: usize = 16;
const JOBS: u64 = 200;

pub fn count(harness: &mut Harness, pattern: &Pattern, target: Target) -> Result<Vec<Verdict>> {
    harness.stop_servers();
    let with = |setup: Setup, &(option, value)| setup.with(option, value);
    let server =
        harness.start(&pattern.options.iter().fold(Setup::on_two_cores(SHARDS, &[]), with))?;
    let (mut player, mut observer) = (Player::new(&server, pattern)?, server.connect()?);
    let before = loans(&mut observer)?;
    (1..=JOBS).try_for_each(|job| player.play(job))?;
    let after = loans(&mut observer)?;
    let figures = [0, 1].map(|column| (after[column] - before[column]) / JOBS as f64);
    print_rows(["all-shard stops", "shards stopped"], [("for each job".to_owned(), figures)]);
    Ok(vec![Verdict { what: "all-shard stops a job", value: figures[0], target }])
}

/// Not a number where the server lacks the field, which then meets no target.
fn loans(observer: &mut Client) -> Result<[f64; 2]> {
    let info = observer.call("INFO stats shards")?;
    Ok(["all_shard_loans", "shard_loans"]
        .map(|field| number_after(&info, field).unwrap_or(f64::NAN)))
}
