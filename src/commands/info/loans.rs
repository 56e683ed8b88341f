//! The Loanstats section: which commands and scripts have made shards wait.

use super::Report;
use crate::state::stats::LoanFigures;

pub fn write(report: &mut Report) {
    let by_cause = report.server.core.stats.loans();
    let commands = by_cause.commands.iter().map(|(name, it)| (format!("loanstat_{name}"), it));
    let scripts = by_cause.scripts.iter().map(|(name, it)| (format!("scriptloanstat_{name}"), it));
    for (name, LoanFigures { loans, all_shard_loans, waited_ns }) in commands.chain(scripts) {
        let waited_usec = waited_ns / 1000;
        report.field(
            &name,
            format_args!(
                "loans={loans},all_shard_loans={all_shard_loans},waited_usec={waited_usec}"
            ),
        );
    }
}
