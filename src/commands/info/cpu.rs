//! The CPU section.

use super::Report;
use crate::base::os;

pub fn write(report: &mut Report) {
    let usage = os::Usage::of_process();
    report.field("used_cpu_sys", format!("{:.6}", usage.system.as_secs_f64()));
    report.field("used_cpu_user", format!("{:.6}", usage.user.as_secs_f64()));
    // The server starts no process, but dashboards add these to the two above.
    report.field("used_cpu_sys_children", "0.000000");
    report.field("used_cpu_user_children", "0.000000");
}
