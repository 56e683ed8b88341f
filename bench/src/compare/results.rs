//! The file of `--save`: a heading, then a line of tab-separated cells for each pair of rates.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

const HEADING: &str = "scenario\ttitle\tunit\tname\trate\tother name\tother rate";

#[derive(Clone, Debug, PartialEq)]
pub struct Rate {
    pub name: String,
    pub value: f64,
}

/// The side that is judged, then the one that it is compared with.
#[derive(Clone, Debug, PartialEq)]
pub struct Rates {
    pub unit: String,
    pub sides: [Rate; 2],
}

impl Rates {
    pub fn ratio(&self) -> f64 {
        self.sides[0].value / self.sides[1].value
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Record {
    pub scenario: String,
    pub title: String,
    pub rates: Rates,
}

impl Record {
    fn parse(line: &str) -> Result<Self> {
        let cells: Vec<_> = line.split('\t').map(str::to_owned).collect();
        let Ok([scenario, title, unit, name, rate, other_name, other_rate]) =
            <[_; 7]>::try_from(cells)
        else {
            bail!("expected 7 cells with tabs between them");
        };
        let side = |name, text: String| {
            let value = text.parse().ok().filter(|value| (1.0..1e15).contains(value));
            value.map(|value| Rate { name, value }).with_context(|| format!("bad rate {text:?}"))
        };
        let sides = [side(name, rate)?, side(other_name, other_rate)?];
        Ok(Self { scenario, title, rates: Rates { unit, sides } })
    }
}

/// Written a line at a time, so that a run which is cut short keeps what it has measured.
pub struct ResultsFile(File);

impl ResultsFile {
    pub fn create(path: &Path) -> Result<Self> {
        let mut file =
            File::create(path).with_context(|| format!("creating {}", path.display()))?;
        writeln!(file, "{HEADING}")?;
        Ok(Self(file))
    }

    pub fn append(&mut self, Record { scenario, title, rates }: &Record) -> Result<()> {
        let [first, second] = rates
            .sides
            .each_ref()
            .map(|side| format!("{}\t{:.0}", side.name.replace(char::is_control, " "), side.value));
        writeln!(self.0, "{scenario}\t{title}\t{}\t{first}\t{second}", rates.unit)
            .context("saving a result")
    }
}

/// The scenarios in `only`, in that order, or else all. Of several results, the last counts.
pub fn read(paths: &[PathBuf], only: &[String]) -> Result<Vec<Record>> {
    let mut records: Vec<Record> = Vec::new();
    for path in paths {
        for record in read_one(path).with_context(|| format!("reading {}", path.display()))? {
            match records.iter_mut().find(|known| known.scenario == record.scenario) {
                Some(known) => *known = record,
                None => records.push(record),
            }
        }
    }
    ensure!(!records.is_empty(), "no results were saved");
    let named = |name: &String| {
        let record = records.iter().find(|record| record.scenario == *name);
        record.cloned().with_context(|| format!("no saved result for {name:?}"))
    };
    if only.is_empty() { Ok(records) } else { only.iter().map(named).collect() }
}

fn read_one(path: &Path) -> Result<Vec<Record>> {
    let text = fs::read_to_string(path)?;
    let mut lines = text.lines();
    ensure!(lines.next() == Some(HEADING), "not a file that `compare --save` wrote");
    let parse = |(number, line)| Record::parse(line).with_context(|| format!("line {number}"));
    (2..).zip(lines).map(parse).collect()
}

#[cfg(test)]
pub mod tests {
    use super::*;

    pub fn record(scenario: &str, ours: f64, theirs: f64) -> Record {
        let sides = [("shardis", ours), ("peer", theirs)]
            .map(|(name, value)| Rate { name: name.to_owned(), value });
        let rates = Rates { unit: "requests a second".to_owned(), sides };
        Record { scenario: scenario.to_owned(), title: format!("about {scenario}"), rates }
    }

    #[test]
    fn later_files_win_and_names_give_the_order() {
        let folder = tempfile::tempdir().unwrap();
        let [old_get, set, get] =
            [record("get", 3.0, 2.0), record("set", 5.0, 4.0), record("get", 7.0, 6.0)];
        let paths = [("old", vec![&old_get, &set]), ("new", vec![&get])].map(|(name, records)| {
            let path = folder.path().join(name);
            let mut file = ResultsFile::create(&path).unwrap();
            records.into_iter().for_each(|record| file.append(record).unwrap());
            path
        });
        assert_eq!(read(&paths, &[]).unwrap(), [get.clone(), set.clone()]);
        assert_eq!(read(&paths, &["set".into(), "get".into()]).unwrap(), [set, get]);
        assert!(read(&paths, &["gte".into()]).is_err());
    }

    #[test]
    fn a_line_that_cannot_be_drawn_is_refused() {
        let parse = |rate| Record::parse(&format!("get\ttitle\tunit\ta\t5\tb\t{rate}"));
        assert!(parse("4").is_ok());
        for rate in ["", "0", "-1", "NaN", "inf", "4\t4"] {
            assert!(parse(rate).is_err(), "{rate:?}");
        }
    }
}
