//! `client-output-buffer-limit`: how much unsent output each class of client may have.

use shardis_shard::command::Arg;

use super::formats::{Bytes, Format, Lines, words_of};

/// As in Redis, a lower limit lets short replies through. Otherwise no client could raise it again.
const BYTES_MIN: usize = 16 << 10;

/// Zero turns a limit off.
#[derive(Clone, Copy, Default)]
pub struct OutputLimit {
    pub hard_bytes: usize,
    /// This may be passed for `soft_seconds`.
    pub soft_bytes: usize,
    pub soft_seconds: u64,
}

impl OutputLimit {
    /// `over_since_ns` remembers since when the soft limit has been passed.
    #[inline]
    pub fn is_exceeded(self, unsent: usize, over_since_ns: &mut Option<u64>, now_ns: u64) -> bool {
        let exceeds = |bytes: usize| bytes > 0 && unsent >= bytes.max(BYTES_MIN);
        *over_since_ns = exceeds(self.soft_bytes).then(|| over_since_ns.unwrap_or(now_ns));
        let is_too_long =
            |since_ns| now_ns.saturating_sub(since_ns) / 1_000_000_000 > self.soft_seconds;
        exceeds(self.hard_bytes) || over_since_ns.is_some_and(is_too_long)
    }
}

#[derive(Clone, Copy)]
pub struct OutputLimits {
    pub normal: OutputLimit,
    pub replica: OutputLimit,
    pub pubsub: OutputLimit,
}

impl Default for OutputLimits {
    fn default() -> Self {
        Self {
            normal: OutputLimit::default(),
            replica: OutputLimit { hard_bytes: 256 << 20, soft_bytes: 64 << 20, soft_seconds: 60 },
            pubsub: OutputLimit { hard_bytes: 32 << 20, soft_bytes: 8 << 20, soft_seconds: 60 },
        }
    }
}

/// Groups of a class, two sizes and seconds. Classes that are not named keep their limits.
pub struct PerClass;

impl Format<OutputLimits> for PerClass {
    fn parse(&self, word: &[u8]) -> Result<OutputLimits, String> {
        let mut limits = OutputLimits::default();
        self.update(&mut limits, &[word]).map(|()| limits)
    }

    fn lines(&self, limits: &OutputLimits) -> Lines {
        let words: Vec<_> = words_of(&self.render(limits)).map(Vec::from).collect();
        words.chunks(4).map(Vec::from).collect()
    }

    fn update(&self, limits: &mut OutputLimits, words: &[&[u8]]) -> Result<(), String> {
        let words: Vec<_> = words.iter().flat_map(|word| words_of(word)).collect();
        let (groups @ [_, ..], []) = words.as_chunks() else {
            return Err("Wrong number of arguments in buffer limit configuration.".into());
        };
        for [class, hard, soft, seconds] in groups {
            let limit = match &class.to_ascii_lowercase()[..] {
                b"normal" => &mut limits.normal,
                b"replica" | b"slave" => &mut limits.replica,
                b"pubsub" => &mut limits.pubsub,
                _ => {
                    return Err(
                        "Invalid client class specified in buffer limit configuration.".into()
                    );
                }
            };
            let size = |word| Bytes(0..=i64::MAX).parse(word).ok();
            let parse = || {
                Some(OutputLimit {
                    hard_bytes: size(hard)?,
                    soft_bytes: size(soft)?,
                    soft_seconds: seconds.integer().ok()?.try_into().ok()?,
                })
            };
            *limit = parse().ok_or(
                "Error in hard, soft or soft_seconds setting in buffer limit configuration.",
            )?;
        }
        Ok(())
    }

    fn render(&self, limits: &OutputLimits) -> Vec<u8> {
        let classes =
            [("normal", limits.normal), ("slave", limits.replica), ("pubsub", limits.pubsub)];
        let group = |(class, limit): (&str, OutputLimit)| {
            format!("{class} {} {} {}", limit.hard_bytes, limit.soft_bytes, limit.soft_seconds)
        };
        classes.map(group).join(" ").into()
    }
}
