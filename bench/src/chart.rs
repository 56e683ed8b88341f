//! Saved results as an SVG bar chart.
//!
//! Rates differ too much between scenarios to share an axis, so the axis is the ratio: every second
//! bar has the same length. The chart brings its own background, and so reads on any page.

use std::fmt::{self, Display, Formatter};

use crate::compare::results::Record;

const WIDTH: usize = 720;
const MARGIN: usize = 20;
const ROW_HEIGHT: usize = 76;
const FOOTER_HEIGHT: usize = 10;
const BAR_HEIGHT: usize = 18;
const BAR_START: usize = 124;
const BAR_LENGTH_MAX: f64 = 400.0;

pub const STYLE: &str = "
text { font: 13px system-ui, sans-serif; fill: #1f2328 }
.title, .ratio { font-size: 14px; font-weight: bold }
.note { font-size: 12px; font-weight: normal; fill: #59636e }
.page { fill: #ffffff; stroke: #d1d9e0 }
.first { fill: #2f81f7 }
.second { fill: #8c959f }
@media (prefers-color-scheme: dark) {
  text { fill: #f0f6fc }
  .note { fill: #9198a1 }
  .page { fill: #0d1117; stroke: #3d444d }
}
";

pub struct Chart<'a>(pub &'a [Record]);

impl Display for Chart<'_> {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let height = 2 * MARGIN + self.0.len() * ROW_HEIGHT + FOOTER_HEIGHT;
        let size = format!(r#"width="{WIDTH}" height="{height}""#);
        let namespace = "http://www.w3.org/2000/svg";
        writeln!(f, r#"<svg xmlns="{namespace}" {size} viewBox="0 0 {WIDTH} {height}">"#)?;
        writeln!(f, "<style>{STYLE}</style>")?;
        writeln!(f, r#"<rect class="page" {size} rx="6"/>"#)?;
        let ratio_max = self.0.iter().map(|record| record.rates.ratio()).fold(1.0, f64::max);
        for (index, record) in self.0.iter().enumerate() {
            draw_row(f, record, MARGIN + index * ROW_HEIGHT, BAR_LENGTH_MAX / ratio_max)?;
        }
        let note = "Longer is better. Each pair is scaled to its grey bar.";
        writeln!(f, r#"<text class="note" x="{MARGIN}" y="{}">{note}</text>"#, height - MARGIN)?;
        writeln!(f, "</svg>")
    }
}

/// `unit_length` is that of a bar whose ratio is 1.
fn draw_row(f: &mut Formatter, record: &Record, top: usize, unit_length: f64) -> fmt::Result {
    const BASELINE: usize = 14;
    let Record { title, rates, .. } = record;
    let (title, unit, y) = (escaped(&capitalized(title)), escaped(&rates.unit), top + BASELINE);
    let unit = format!(r#"<tspan class="note" dx="5">{unit}</tspan>"#);
    writeln!(f, r#"<text class="title" x="{MARGIN}" y="{y}">{title}</text>"#)?;
    let ratio = rates.ratio();
    let remark = format!(r#"<tspan class="ratio" dx="8">{ratio:.2}×</tspan>"#);
    let bars = [("first", ratio, &*remark), ("second", 1.0, &*unit)];
    for (line, (side, (class, ratio, remark))) in (1..).zip(rates.sides.iter().zip(bars)) {
        let (bar_top, length) = (top + line * (BAR_HEIGHT + 3), ratio * unit_length);
        let (name, rate) = (escaped(&side.name), abbreviated(side.value));
        let (rate_x, y) = (BAR_START as f64 + length + 6.0, bar_top + BASELINE);
        writeln!(f, r#"<text x="{}" y="{y}" text-anchor="end">{name}</text>"#, BAR_START - 8)?;
        let size = format!(r#"width="{length:.1}" height="{BAR_HEIGHT}""#);
        writeln!(f, r#"<rect class="{class}" x="{BAR_START}" y="{bar_top}" {size} rx="2"/>"#)?;
        writeln!(f, r#"<text x="{rate_x:.1}" y="{y}">{rate}{remark}</text>"#)?;
    }
    Ok(())
}

/// To three digits.
pub fn abbreviated(rate: f64) -> String {
    let (scaled, suffix) = match rate {
        999_500.0.. => (rate / 1e6, "M"),
        999.5.. => (rate / 1e3, "k"),
        _ => return format!("{rate:.0}"),
    };
    let decimals = usize::from(scaled < 99.95) + usize::from(scaled < 9.995);
    format!("{scaled:.decimals$}{suffix}")
}

fn capitalized(text: &str) -> String {
    let mut letters = text.chars();
    letters.next().into_iter().flat_map(char::to_uppercase).chain(letters).collect()
}

/// For the content of an element. XML has no way to write most control characters.
pub fn escaped(text: &str) -> String {
    let printable = text.replace(char::is_control, " ");
    printable.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compare::results::tests::record;

    fn bar_lengths(records: &[Record]) -> Vec<f64> {
        let svg = Chart(records).to_string();
        let bars = svg.lines().filter(|line| line.starts_with("<rect") && !line.contains("page"));
        let length = |bar: &str| bar.split_once("width=\"")?.1.split_once('"')?.0.parse().ok();
        bars.map(|bar| length(bar).unwrap()).collect()
    }

    #[test]
    fn bars_follow_the_ratios_and_the_longest_fills_the_room() {
        let records = [record("get", 4e6, 1e6), record("set", 50.0, 100.0)];
        let lengths =
            |shares: &[f64]| shares.iter().map(|it| it * BAR_LENGTH_MAX).collect::<Vec<_>>();
        assert_eq!(bar_lengths(&records), lengths(&[1.0, 0.25, 0.125, 0.25]));
        assert_eq!(bar_lengths(&records[1..]), lengths(&[0.5, 1.0]));
    }

    #[test]
    fn a_row_shows_its_title_names_rates_and_ratio() {
        let svg = Chart(&[record("get", 1_766_000.0, 448_000.0)]).to_string();
        for text in ["About get", "requests a second", "shardis", "peer", "1.77M", "448k", "3.94×"]
        {
            assert!(svg.contains(&format!(">{text}<")), "no {text} in {svg}");
        }
    }

    #[test]
    fn markup_in_any_text_is_escaped() {
        let (mut record, text) = (record("get", 2.0, 1.0), "<b>&\0");
        (record.title, record.rates.unit) = (text.into(), text.into());
        record.rates.sides[1].name = text.into();
        assert_eq!(Chart(&[record]).to_string().matches(">&lt;b&gt;&amp; <").count(), 3);
    }

    #[test]
    fn rates_round_to_three_digits() {
        let rates = [999.0, 999.6, 9996.0, 95_040.0, 999_499.0, 999_500.0, 12_340_000.0];
        let texts = ["999", "1.00k", "10.0k", "95.0k", "999k", "1.00M", "12.3M"];
        assert_eq!(rates.map(abbreviated), texts);
    }
}
