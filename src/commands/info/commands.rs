//! The Commandstats, Errorstats and Latencystats sections.

use super::Report;
use crate::state::stats::error_counts;

pub fn write_calls(report: &mut Report) {
    for figures in report.server.core.monitoring.command_figures(
        &report.server.core.stats,
        report.server.core.registry.all.iter().copied(),
        false,
    ) {
        let (calls, usec) = (figures.calls, figures.total_ns / 1000);
        let usec_per_call = figures.total_ns as f64 / 1000.0 / calls.max(1) as f64;
        report.field(
            &format!("cmdstat_{}", figures.command.spec.name),
            format_args!(
                "calls={calls},usec={usec},usec_per_call={usec_per_call:.2},rejected_calls={},failed_calls={}",
                figures.rejected, figures.failed
            ),
        );
    }
}

pub fn write_errors(report: &mut Report) {
    for (code, count) in error_counts(&report.server.core.stats) {
        report.field(&format!("errorstat_{code}"), format_args!("count={count}"));
    }
}

pub fn write_percentiles(report: &mut Report) {
    let config = report.server.core.config();
    for figures in report.server.core.monitoring.command_figures(
        &report.server.core.stats,
        report.server.core.registry.all.iter().copied(),
        true,
    ) {
        let Some(histogram) = figures.histogram else { continue };
        let percentiles = config.monitoring.percentiles.iter().map(|&percentile| {
            format!(
                "p{percentile}={:.3}",
                histogram.value_at_percentile(percentile) as f64 / 1000.0
            )
        });
        report.field(
            &format!("latency_percentiles_usec_{}", figures.command.spec.name),
            Vec::from_iter(percentiles).join(","),
        );
    }
}
