//! A stretch of one thread's share of the journal.

use shardis_shard::command::{Arg, Args, Protocol, Reply, Spec};
use shardis_shard::{DbIndex, ShardId};

use crate::base::clock::OrderKey;

/// A job's place in the journal. Jobs on different shards may share a stamp by chance, and the
/// lane keeps one from falling between the parts of another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct JobPlace {
    pub stamp_ns: u64,
    job: u32,
    lane: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub job: JobPlace,
    request: u32,
}

impl Place {
    /// `alone` is the shard of a job that has no ticket.
    #[inline]
    pub fn new(order_key: OrderKey, alone: Option<ShardId>) -> Self {
        let lane = alone.map_or(0, |shard| shard.index() as u16 + 1);
        let job = JobPlace { stamp_ns: order_key.stamp.monotonic_ns, job: order_key.job, lane };
        Self { job, request: order_key.request.try_into().unwrap_or(u32::MAX) }
    }
}

/// Within a job, tells apart the commands and transactions that must each be replayed whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Unit(pub u32);

impl Unit {
    /// For the blocked clients that one command serves, counted down from where no request is.
    pub fn of_waiter(index: usize) -> Self {
        Self(u32::MAX - index as u32)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Write,
    /// For replicas alone: PUBLISH, or a write that a script keeps out of the file.
    Message,
    /// A write that a script keeps from replicas.
    FileOnly,
    /// A snapshot holds exactly what comes before this.
    Cut,
}

/// Which of the journal's readers get something.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Targets {
    pub file: bool,
    pub replicas: bool,
}

impl Targets {
    pub const ALL: Self = Self { file: true, replicas: true };
}

impl Kind {
    #[inline]
    pub fn targets(self) -> Targets {
        Targets {
            file: matches!(self, Self::Write | Self::FileOnly),
            replicas: matches!(self, Self::Write | Self::Message),
        }
    }

    /// `None` if that leaves it no reader.
    pub fn limited_to(self, allowed: Targets) -> Option<Self> {
        let Targets { file, replicas } = self.targets();
        match (file && allowed.file, replicas && allowed.replicas) {
            (true, true) => Some(Self::Write),
            (true, false) => Some(Self::FileOnly),
            (false, true) => Some(Self::Message),
            (false, false) => None,
        }
    }
}

#[derive(Clone, Copy)]
pub struct Label {
    pub place: Place,
    pub unit: Option<Unit>,
    pub kind: Kind,
    pub db: DbIndex,
}

#[derive(Default)]
pub struct Segment {
    bytes: Vec<u8>,
    /// Each with where its command ends in `bytes`.
    records: Vec<(Label, usize)>,
}

impl Segment {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.records.is_empty()
    }

    pub fn weight(&self) -> usize {
        self.bytes.len() + size_of_val(&self.records[..])
    }

    #[inline]
    pub fn get(&self, index: usize) -> Option<(&Label, &[u8])> {
        let (label, end) = self.records.get(index)?;
        let start = index.checked_sub(1).map_or(0, |previous| self.records[previous].1);
        Some((label, &self.bytes[start..*end]))
    }

    pub fn is_for_file(&self) -> bool {
        self.records.iter().any(|(label, _)| label.kind.targets().file)
    }

    #[inline]
    pub fn push_encoded(&mut self, label: Label, command: &[u8]) {
        self.bytes.extend_from_slice(command);
        self.records.push((label, self.bytes.len()));
    }

    /// The name is the table's, since a renamed command or a shard's share of one has another.
    #[inline]
    pub fn push_request(&mut self, label: Label, spec: &Spec, args: &Args) {
        let mut encoded = Reply::new(&mut self.bytes, Protocol::Resp2, usize::MAX);
        encoded.array(args.len());
        if args[0].is(spec.name) {
            encoded.bulk(&args[0]);
        } else {
            encoded.bulk(spec.name.split('|').next().unwrap_or_default().as_bytes());
        }
        args.from(1).for_each(|arg| encoded.bulk(arg));
        self.records.push((label, self.bytes.len()));
    }

    /// Moves `later` to the end of this one.
    pub fn append(&mut self, later: &mut Self) {
        if self.is_empty() {
            return std::mem::swap(self, later);
        }
        let offset = self.bytes.len();
        self.bytes.extend_from_slice(&later.bytes);
        self.records.extend(later.records.iter().map(|&(label, end)| (label, end + offset)));
        later.clear();
    }

    /// Keeps enough memory for a steady load, but not what one burst took.
    pub fn clear(&mut self) {
        const KEPT_BYTES_MAX: usize = 1 << 20;
        self.bytes.clear();
        self.records.clear();
        self.bytes.shrink_to(KEPT_BYTES_MAX);
        self.records.shrink_to(KEPT_BYTES_MAX / size_of::<(Label, usize)>());
    }
}
