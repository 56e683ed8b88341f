//! Medians, tables and verdicts.

use std::fmt;

#[derive(Clone, Copy)]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
    Under(f64),
    /// A figure worth knowing, which has no target.
    ReportOnly,
}

pub struct Verdict {
    pub what: &'static str,
    pub value: f64,
    pub target: Target,
}

impl Verdict {
    pub fn is_met(&self) -> bool {
        self.value.is_finite()
            && match self.target {
                Target::AtLeast(bound) => self.value >= bound,
                Target::AtMost(bound) => self.value <= bound,
                Target::Under(bound) => self.value < bound,
                Target::ReportOnly => true,
            }
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (relation, bound) = match self.target {
            Target::AtLeast(bound) => ("at least", bound),
            Target::AtMost(bound) => ("at most", bound),
            Target::Under(bound) => ("under", bound),
            Target::ReportOnly => {
                return write!(f, "{:<8}{}: {} (no target)", "-", self.what, figure(self.value));
            }
        };
        let status = if self.is_met() { "met" } else { "MISSED" };
        write!(f, "{status:<8}{}: {} (target: {relation} {bound})", self.what, figure(self.value))
    }
}

pub fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut sorted: Vec<f64> = values.collect();
    sorted.sort_by(f64::total_cmp);
    sorted[(sorted.len() - 1) / 2].midpoint(sorted[sorted.len() / 2])
}

fn figure(value: f64) -> String {
    match value.abs() {
        size if !size.is_finite() => "-".to_owned(),
        100.0.. => format!("{value:.0}"),
        10.0.. => format!("{value:.1}"),
        f64::MIN_POSITIVE..0.1 => format!("{value:.4}"),
        _ => format!("{value:.2}"),
    }
}

/// Prints a row for each server, then the first one's ratio to each of the others.
pub fn print_table<const N: usize>(headings: [&str; N], rows: &[(String, [f64; N])]) {
    let ratios = rows[1..].iter().map(|(name, values)| {
        let ratios = std::array::from_fn(|column| rows[0].1[column] / values[column]);
        (format!("ratio to {name}"), ratios)
    });
    print_rows(headings, rows.iter().cloned().chain(ratios));
}

/// A figure that is not finite shows as a dash.
pub fn print_rows<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = (String, [f64; N])>,
) {
    let print_row = |label: &str, cells: [String; N]| {
        let padded = cells.iter().zip(headings).map(|(cell, heading)| {
            format!("{cell:>width$}", width = heading.chars().count().max(8) + 2)
        });
        println!("  {label:<28}{}", padded.collect::<String>());
    };
    print_row("", headings.map(str::to_owned));
    for (name, values) in rows {
        print_row(&name, values.map(figure));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_median_is_the_middle_or_the_mean_of_two() {
        assert_eq!(median([7.0].into_iter()), 7.0);
        assert_eq!(median([90.0, 1.0, 2.0].into_iter()), 2.0);
        assert_eq!(median([4.0, 90.0, 1.0, 2.0].into_iter()), 3.0);
    }

    #[test]
    fn only_a_finite_value_within_its_bound_meets_a_target() {
        let met = |value, target| Verdict { what: "", value, target }.is_met();
        assert!(met(1.0, Target::AtLeast(1.0)) && !met(0.99, Target::AtLeast(1.0)));
        assert!(met(1.0, Target::AtMost(1.0)) && !met(1.01, Target::AtMost(1.0)));
        assert!(met(0.99, Target::Under(1.0)) && !met(1.0, Target::Under(1.0)));
        assert!(!met(f64::INFINITY, Target::AtLeast(1.0)) && !met(f64::NAN, Target::AtMost(1.0)));
    }
}
