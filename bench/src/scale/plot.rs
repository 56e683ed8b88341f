//! A scaling run as SVG line charts: for each load, throughput beside p99. Lines join measured
//! points and go no further.

use std::fmt::{self, Display, Formatter};

use super::point::{Placement, Point, Side, Workload};
use crate::chart::{STYLE, abbreviated, escaped};

const WIDTH: usize = 760;
const MARGIN: usize = 20;
const HEADER_HEIGHT: usize = 76;
const ROW_HEIGHT: usize = 220;
const PLOT_WIDTH: f64 = 280.0;
const PLOT_HEIGHT: f64 = 130.0;
const CLASSES: [&str; 2] = ["first", "second"];

const LINE_STYLE: &str = "
polyline.first, circle.first { stroke: #2f81f7; stroke-width: 2 }
polyline.second, circle.second { stroke: #8c959f; stroke-width: 2 }
polyline.first, polyline.second, circle.shared { fill: none }
polyline.shared { stroke-dasharray: 3 5 }
.grid { stroke: #8c959f; stroke-opacity: 0.3 }
";

/// The points of a run, in order of size.
pub struct Plot<'a>(pub &'a [Point]);

impl Display for Plot<'_> {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let mut workloads: Vec<Workload> = Vec::new();
        for point in self.0 {
            if !workloads.contains(&point.workload) {
                workloads.push(point.workload);
            }
        }
        let height = HEADER_HEIGHT + workloads.len() * ROW_HEIGHT;
        let size = format!(r#"width="{WIDTH}" height="{height}""#);
        let namespace = "http://www.w3.org/2000/svg";
        writeln!(f, r#"<svg xmlns="{namespace}" {size} viewBox="0 0 {WIDTH} {height}">"#)?;
        writeln!(f, "<style>{STYLE}{LINE_STYLE}</style>")?;
        writeln!(f, r#"<rect class="page" {size} rx="6"/>"#)?;
        if let Some(point) = self.0.first() {
            draw_legend(f, &point.sides)?;
        }
        for (row, workload) in workloads.into_iter().enumerate() {
            let top = HEADER_HEIGHT + row * ROW_HEIGHT;
            let points: Vec<_> = self.0.iter().filter(|it| it.workload == workload).collect();
            writeln!(f, r#"<text class="title" x="{MARGIN}" y="{}">{workload}</text>"#, top + 10)?;
            let corner = |column| (70 + column * WIDTH / 2, top + 44);
            draw_panel(f, corner(0), "requests a second", &points, |side| side.per_second)?;
            draw_panel(f, corner(1), "p99 in µs, lower is better", &points, |side| side.p99_us)?;
        }
        writeln!(f, "</svg>")
    }
}

fn draw_legend(f: &mut Formatter, sides: &[Side; 2]) -> fmt::Result {
    for (index, axis) in ["shards", "I/O threads"].into_iter().enumerate() {
        let (x, name) = (MARGIN + 4 + index * 220, escaped(&sides[index].name));
        writeln!(f, r#"<circle class="{}" cx="{x}" cy="26" r="4"/>"#, CLASSES[index])?;
        writeln!(f, r#"<text x="{}" y="30">{name}, by {axis}</text>"#, x + 12)?;
    }
    let note = "Every point is measured. At a hollow one, the load shared the server's cores.";
    writeln!(f, r#"<text class="note" x="{MARGIN}" y="52">{note}</text>"#)
}

/// Sizes are on a logarithmic axis, and figures on a linear one from zero.
fn draw_panel(
    f: &mut Formatter,
    (left, top): (usize, usize),
    unit: &str,
    points: &[&Point],
    figure: fn(&Side) -> f64,
) -> fmt::Result {
    let ceiling = round_up(points.iter().flat_map(|it| &it.sides).map(figure).fold(1.0, f64::max));
    let largest = points.iter().map(|point| point.threads).fold(2, usize::max) as f64;
    let x = |point: &Point| PLOT_WIDTH * (point.threads as f64).log(largest);
    let y = |value: f64| PLOT_HEIGHT * (1.0 - value / ceiling);
    writeln!(f, r#"<g transform="translate({left} {top})">"#)?;
    writeln!(f, r#"<text class="note" y="-12">{unit}</text>"#)?;
    for value in [0.0, ceiling / 2.0, ceiling] {
        let (y, label) = (y(value), abbreviated(value));
        writeln!(f, r#"<path class="grid" d="M0 {y}h{PLOT_WIDTH}"/>"#)?;
        writeln!(
            f,
            r#"<text class="note" x="-10" y="{}" text-anchor="end">{label}</text>"#,
            y + 4.0
        )?;
    }
    for point in points {
        let place = format!(r#"x="{:.1}" y="{}""#, x(point), PLOT_HEIGHT + 20.0);
        writeln!(f, r#"<text class="note" {place} text-anchor="middle">{}</text>"#, point.threads)?;
    }
    for (side, class) in CLASSES.into_iter().enumerate() {
        let mut corners = Vec::new();
        for point in points {
            let (x, y) = (x(point), y(figure(&point.sides[side])));
            let hollow = if point.placement == Placement::Shared { " shared" } else { "" };
            writeln!(f, r#"<circle class="{class}{hollow}" cx="{x:.1}" cy="{y:.1}" r="4"/>"#)?;
            corners.push(format!("{x:.1},{y:.1}"));
        }
        // Dashed where the generator joins the server's cores, a step between unlike things.
        let apart = points.iter().take_while(|it| it.placement == Placement::Apart).count();
        let (solid, dashed) = (corners[..apart].join(" "), corners[apart.max(1) - 1..].join(" "));
        writeln!(f, r#"<polyline class="{class}" points="{solid}"/>"#)?;
        writeln!(f, r#"<polyline class="{class} shared" points="{dashed}"/>"#)?;
    }
    writeln!(f, "</g>")
}

/// To one significant digit.
fn round_up(value: f64) -> f64 {
    let step = 10f64.powf(value.log10().floor());
    (value / step).ceil() * step
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scale::point::Generator;

    fn point(threads: usize, placement: Placement, per_second: f64) -> Point {
        let side = |name: &str| Side {
            name: name.into(),
            per_second,
            p99_us: 9.0,
            cpu_percents: [0.0; 2],
        };
        let workload = Workload { generator: Generator::Own, pipeline: 1 };
        Point { workload, threads, placement, sides: [side("a"), side("<b>")] }
    }

    #[test]
    fn lines_join_the_measured_points_and_shared_ones_are_hollow() {
        let points = [
            point(1, Placement::Apart, 100.0),
            point(2, Placement::Apart, 200.0),
            point(4, Placement::Shared, 400.0),
        ];
        let svg = Plot(&points).to_string();
        assert!(svg.contains(r#""first" points="0.0,97.5 140.0,65.0""#), "{svg}");
        assert!(svg.contains(r#""first shared" points="140.0,65.0 280.0,0.0""#), "{svg}");
        assert_eq!(svg.matches(r#" shared" cx="280.0""#).count(), 4);
        assert_eq!(svg.matches(r#" shared" cx"#).count(), 4);
        assert!(svg.contains("&lt;b&gt;"));
    }
}
