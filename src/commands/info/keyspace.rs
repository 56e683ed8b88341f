//! The Keyspace section: a line for each database that has keys.

use super::Report;
use crate::state::monitoring::ShardFigures;

pub fn write(report: &mut Report) {
    for (number, parts) in ShardFigures::by_database(report.shards) {
        let (mut keys, mut expiring, mut subexpiry, mut ttl_sum_ms) = (0, 0, 0, 0i128);
        for summary in parts.iter().map(|part| part.summary) {
            keys += summary.keys;
            expiring += summary.keys_with_deadline;
            subexpiry += summary.keys_with_expiring_fields;
            let mean_ttl_ms =
                summary.mean_deadline.map_or(0, |mean| mean.0.saturating_sub(report.now.0).max(0));
            ttl_sum_ms += i128::from(mean_ttl_ms) * summary.keys_with_deadline as i128;
        }
        let mean_ttl_ms = ttl_sum_ms.checked_div(expiring as i128).unwrap_or(0);
        report.field(
            &format!("db{number}"),
            format!("keys={keys},expires={expiring},avg_ttl={mean_ttl_ms},subexpiry={subexpiry}"),
        );
    }
}
