//! The process among others: its supervisor, the system log, the OOM killer and its cores.

use std::path::PathBuf;

use shardis_shard::ShardId;

use super::prelude::*;

settings! {
    process: Process, "Process";

    /// Go into the background once started, unless supervised.
    daemonize: bool = false, ["daemonize"], AtStart, YES_NO;
    /// A file that holds the process id while the server runs.
    pidfile: PathBuf = PathBuf::new(), ["pidfile"], AtStart, Word;
    /// Whether to tell systemd of readiness and stopping: no, systemd or auto.
    supervised: Supervisor = Supervisor::None, ["supervised"], AtStart, SUPERVISORS;
    /// Send the log to the system log as well.
    syslog_enabled: bool = false, ["syslog-enabled"], AtStart, YES_NO;
    /// The program's name in the system log.
    syslog_ident: Vec<u8> = b"redis".into(), ["syslog-ident"], AtStart, Word;
    /// The system log's facility: user, or local0 to local7.
    syslog_facility: u8 = 16, ["syslog-facility"], AtStart, Choice(FACILITIES);
    /// How to set the OOM killer's score: no, yes or relative (to the inherited one), or absolute.
    oom_score_adj: OomScoring = OomScoring::Inherited, ["oom-score-adj"], Live, OOM_SCORINGS;
    /// The scores of a primary, a replica and a forked child, of which Shardis has none.
    oom_score_adj_values: [i32; 3] = [0, 200, 800], ["oom-score-adj-values"], Live, OomScores, List;
    /// The cores for shard threads, such as 0-7:2,9; unless `shards` is given, one shard for each.
    server_cpulist: CpuList = CpuList::default(), ["server-cpulist", "server_cpulist"], AtStart, Cores;
    /// The cores for the other threads.
    bio_cpulist: CpuList = CpuList::default(), ["bio-cpulist", "bio_cpulist"], AtStart, Cores;
}

const SUPERVISORS: Choice<Supervisor> = Choice(&[
    ("systemd", Supervisor::Systemd),
    ("auto", Supervisor::Detected),
    ("no", Supervisor::None),
]);

const OOM_SCORINGS: Choice<OomScoring> = Choice(&[
    ("no", OomScoring::Inherited),
    ("yes", OomScoring::Relative),
    ("relative", OomScoring::Relative),
    ("absolute", OomScoring::Absolute),
]);

impl Config {
    /// For the end of reading the settings at start.
    pub fn fit_shards_to_cpu_list(&mut self) {
        let listed = self.process.server_cpulist.cores.len();
        if listed > 0 && !self.just_set.contains(&"shards") {
            self.shards = listed.min(ShardId::LIMIT);
        }
    }
}

struct OomScores;

impl Format<[i32; 3]> for OomScores {
    fn parse(&self, word: &[u8]) -> Result<[i32; 3], String> {
        let scores: Result<Vec<i32>, _> =
            words_of(word).map(|word| Integer(-2000..=2000).parse(word)).collect();
        let complaint = "Invalid oom-score-adj-values, elements must be between -2000 and 2000.";
        scores.map_err(|_| complaint)?.try_into().map_err(|_| "wrong number of arguments".into())
    }

    fn parse_words(&self, words: &[&[u8]]) -> Result<[i32; 3], String> {
        self.parse(&words.join(&b' '))
    }

    fn render(&self, scores: &[i32; 3]) -> Vec<u8> {
        scores.map(|score| score.to_string()).join(" ").into()
    }

    fn lines(&self, scores: &[i32; 3]) -> Lines {
        vec![scores.map(|score| score.to_string().into()).into()]
    }
}

struct Cores;

impl Format<CpuList> for Cores {
    fn parse(&self, word: &[u8]) -> Result<CpuList, String> {
        str::from_utf8(word)
            .ok()
            .and_then(CpuList::parse)
            .ok_or("argument must be a list of cores, such as 0,2-4 or 0-7:2".into())
    }

    fn render(&self, list: &CpuList) -> Vec<u8> {
        list.spelling.clone().into()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Supervisor {
    None,
    Systemd,
    /// systemd, if it has named a socket.
    Detected,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OomScoring {
    Inherited,
    Relative,
    Absolute,
}

const FACILITIES: &[(&str, u8)] = &[
    ("user", 1),
    ("local0", 16),
    ("local1", 17),
    ("local2", 18),
    ("local3", 19),
    ("local4", 20),
    ("local5", 21),
    ("local6", 22),
    ("local7", 23),
];

pub const CORES_MAX: usize = libc::CPU_SETSIZE as usize;

/// Cores as `taskset -c` spells them: numbers and ranges, which may have a stride.
#[derive(Clone, Default)]
pub struct CpuList {
    pub spelling: String,
    /// In the order given, each once.
    pub cores: Vec<usize>,
}

impl CpuList {
    pub fn parse(spelling: &str) -> Option<Self> {
        let number = |text: &str| text.parse().ok().filter(|&number| number < CORES_MAX);
        let mut cores = Vec::new();
        for part in spelling.split_terminator(',') {
            let (range, stride) = part.split_once(':').unwrap_or((part, "1"));
            let (first, last) = range.split_once('-').unwrap_or((range, range));
            let range = Some(number(first)?..=number(last)?).filter(|range| !range.is_empty())?;
            for core in range.step_by(number(stride).filter(|&stride| stride > 0)?) {
                if !cores.contains(&core) {
                    cores.push(core);
                }
            }
        }
        Some(Self { spelling: spelling.into(), cores })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_has_numbers_ranges_and_strides() {
        let cores = |text| CpuList::parse(text).map(|list| list.cores);
        assert_eq!(cores("9,0-7:2,3-4"), Some(vec![9, 0, 2, 4, 6, 3]));
        assert_eq!(cores(""), Some(vec![]));
        for malformed in ["3-1", "0-3:0", "a", "1,,2", "-1", "0-99999999999"] {
            assert_eq!(cores(malformed), None, "{malformed}");
        }
    }
}
