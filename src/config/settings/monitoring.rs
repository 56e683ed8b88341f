//! The slow log, latencies, metrics, and the limits on idle and greedy clients.

use super::prelude::*;

settings! {
    monitoring: Monitoring, "Monitoring and client limits";

    /// Seconds after which an idle client is closed; 0 for never.
    idle_seconds_max: u64 = 0, ["timeout"], Live, Integer(0..=INT_MAX);
    /// The most memory for all clients together, in bytes or as a percentage of `maxmemory`; 0 for no limit.
    clients_budget: Budget = Budget::Bytes(0), ["maxmemory-clients"], Live, BytesOrPercent;
    /// Microseconds from which a call goes into the slow log; -1 for none.
    slow_micros: i64 = 10_000, ["slowlog-log-slower-than"], Live, Integer(-1..=i64::MAX);
    /// The most calls in the slow log.
    slowlog_len_max: usize = 128, ["slowlog-max-len"], Live, ANY_COUNT;
    /// Milliseconds from which the latency monitor records an event; 0 for none.
    latency_threshold_ms: u64 = 0, ["latency-monitor-threshold"], Live, ANY_COUNT;
    /// Keep a histogram of each command's times.
    latency_tracking: bool = true, ["latency-tracking"], Live, YES_NO;
    /// The percentiles that INFO gives of those histograms.
    percentiles: Vec<f64> = vec![50.0, 99.0, 99.9], ["latency-tracking-info-percentiles"], Live, Percentiles, List;
    /// The port for Prometheus metrics and the readiness check; 0 for none.
    metrics_port: u16 = 0, ["metrics-port"], AtStart, Integer(0..=65535), Restatable;
    /// The addresses for that port; empty for those of `bind`.
    metrics_bind: Vec<BindAddress> = Vec::new(), ["metrics-bind"], AtStart, Addresses, Restatable;
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Budget {
    Bytes(usize),
    Percent(usize),
}

impl Config {
    /// What `maxmemory-clients` comes to, if it is a limit.
    #[inline]
    pub fn client_bytes_max(&self) -> Option<usize> {
        /// A lower limit would close clients before they could raise it.
        const BYTES_MIN: usize = 128 << 10;
        let bytes = match self.monitoring.clients_budget {
            Budget::Bytes(bytes) => bytes,
            Budget::Percent(percent) => self.memory.limit_bytes.div_ceil(100) * percent,
        };
        (bytes > 0).then(|| bytes.max(BYTES_MIN))
    }
}

struct BytesOrPercent;

impl Format<Budget> for BytesOrPercent {
    fn parse(&self, word: &[u8]) -> Result<Budget, String> {
        let unreadable = || "argument must be a memory or percent value".to_owned();
        let Some(percent) = word.strip_suffix(b"%") else {
            return ANY_SIZE.parse(word).map(Budget::Bytes).map_err(|_| unreadable());
        };
        match ANY_COUNT.parse(percent).map_err(|_| unreadable())? {
            0 => Ok(Budget::Bytes(0)),
            percent @ ..=100 => Ok(Budget::Percent(percent)),
            _ => Err("percentage argument must be less or equal to 100".into()),
        }
    }

    fn render(&self, value: &Budget) -> Vec<u8> {
        match value {
            Budget::Bytes(bytes) => bytes.to_string().into(),
            Budget::Percent(percent) => format!("{percent}%").into(),
        }
    }
}

struct Percentiles;

impl Format<Vec<f64>> for Percentiles {
    fn parse(&self, words: &[u8]) -> Result<Vec<f64>, String> {
        let parse = |word| match shardis_shard::text::double::parse(word) {
            Some(percentile @ 0.0..=100.0) => Ok(percentile),
            Some(_) => {
                Err("latency-tracking-info-percentiles parameters should sit between [0.0,100.0]")
            }
            None => Err("Invalid latency-tracking-info-percentiles parameters"),
        };
        Ok(words_of(words).map(parse).collect::<Result<_, _>>()?)
    }

    fn parse_words(&self, words: &[&[u8]]) -> Result<Vec<f64>, String> {
        self.parse(&words.join(&b' '))
    }

    fn render(&self, value: &Vec<f64>) -> Vec<u8> {
        Vec::from_iter(value.iter().map(f64::to_string)).join(" ").into()
    }
}

impl Config {
    pub fn metrics_addresses(&self) -> &[BindAddress] {
        match &self.monitoring.metrics_bind[..] {
            _ if self.monitoring.metrics_port == 0 => &[],
            [] => &self.bind,
            own => own,
        }
    }
}
