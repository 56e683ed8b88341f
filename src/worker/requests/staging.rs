//! Parses and routes a group of requests before any of them runs.
//!
//! A lookup is two cache misses, the bucket and then the entry. Knowing a few dozen keys ahead,
//! from one pipeline or from many connections, lets those misses overlap.

use std::ops::Range;

use shardis_shard::ShardId;
use shardis_shard::command::{Args, Flag, OwnedArgs, Span, Spec};
use shardis_shard::keyspace::Lookup;

use crate::base::ids::ConnectionKey;
use crate::base::protocol::{ParseProgress, Parsed, Parser, ProtocolError};
use crate::engine::admission::{Admission, Refusal};
use crate::engine::core::Core;
use crate::engine::runner::{Call, Reach};
use crate::state::clients::{Replying, Session};
use crate::state::registry::CommandEntry;
use crate::state::topology::ClusterFlags;
use crate::worker::connections::{CatchingUp, Connection, Input, Publishing};
use crate::worker::thread::Thread;

/// Where a request's arguments are.
pub struct Extent {
    /// Its bytes in its connection's input.
    pub bytes: Range<usize>,
    spans: Range<usize>,
    /// An inline request's words are in the group instead, at this index.
    inline: Option<u32>,
}

/// A request that needs shards.
pub struct Staged {
    pub call: Call,
    pub extent: Extent,
    /// Its one shard, if it has just one.
    pub owner: Option<ShardId>,
}

/// What follows a segment's staged requests.
pub enum Tail {
    /// Input that has not been looked at.
    More,
    Unfinished(ParseProgress),
    /// A request that its connection's thread answers, and that may change how the next is read.
    Here(Result<&'static CommandEntry, Refusal>, Extent),
    /// A PUBLISH that is to wait for the other threads to catch up.
    Publish,
    Malformed(ProtocolError),
}

/// One connection's share of a group. It holds the connection's input until it has run.
pub struct Segment {
    pub key: ConnectionKey,
    pub input: Input,
    pub requests: Range<usize>,
    pub tail: Tail,
    /// Where the tail starts in the input.
    pub tail_start: usize,
}

/// What may follow the requests that have been staged for one run.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Company {
    Any,
    /// Whether any other command is admitted depends on how these leave the connection.
    Subscriptions,
    None,
}

impl Company {
    /// A command with none of these neither minds its company nor restricts it.
    const PARTICULAR: [Flag; 2] = [Flag::PubSub, Flag::ReportsOffset];

    /// What may follow this command too. `None` if it has to wait for the next run.
    #[cold]
    fn with(self, spec: &Spec, is_first: bool, session: &Session, core: &Core) -> Option<Self> {
        match self {
            Self::Subscriptions => spec.changes_subscriptions().then_some(self),
            Self::None => None,
            Self::Any if spec.changes_subscriptions() => {
                core.catch_ups.note_subscription();
                // Only the last reply of a run can be exempt from CLIENT REPLY.
                Some(if session.replying == Replying::On {
                    Self::Subscriptions
                } else {
                    Self::None
                })
            }
            // INFO's counts include all its connection's earlier commands, and no later one.
            Self::Any if spec.has(Flag::ReportsOffset) => is_first.then_some(Self::None),
            Self::Any => Some(self),
        }
    }
}

#[derive(Default)]
pub struct Group {
    pub segments: Vec<Segment>,
    pub requests: Vec<Staged>,
    /// Of the requests that can run at once. The rest are prefetched with their batches.
    pub lookups: Vec<Lookup>,
    spans: Vec<Span>,
    inline: Vec<OwnedArgs>,
}

impl Group {
    pub fn clear(&mut self) {
        const SPANS_KEPT_MAX: usize = 1 << 14;
        self.requests.clear();
        self.lookups.clear();
        self.inline.clear();
        self.spans.clear();
        self.spans.shrink_to(SPANS_KEPT_MAX);
    }

    #[inline]
    pub fn args<'a>(&'a self, input: &'a [u8], extent: &Extent) -> Args<'a> {
        match extent.inline {
            None => Args::new(&input[extent.bytes.clone()], &self.spans[extent.spans.clone()]),
            Some(index) => self.inline[index as usize].args(),
        }
    }

    /// The same, with long arguments ready to be shared.
    #[inline]
    pub fn shareable_args<'a>(&'a self, input: &'a Input, extent: &Extent) -> Args<'a> {
        self.args(input.bytes(), extent).owned_by(input.owner())
    }

    /// Stages up to a window of the connection's requests.
    #[inline]
    pub fn stage(
        &mut self,
        key: ConnectionKey,
        connection: &mut Connection,
        catching_up: &CatchingUp,
        thread: &mut Thread,
    ) {
        let mut input = std::mem::take(&mut connection.input);
        let (first, progress) = (self.requests.len(), std::mem::take(&mut input.progress));
        let (tail, tail_start) =
            self.stage_requests(key, connection, catching_up, input.bytes(), progress, thread);
        self.segments.push(Segment {
            key,
            input,
            requests: first..self.requests.len(),
            tail,
            tail_start,
        });
    }

    #[inline]
    fn stage_requests(
        &mut self,
        key: ConnectionKey,
        connection: &Connection,
        catching_up: &CatchingUp,
        input: &[u8],
        progress: ParseProgress,
        thread: &mut Thread,
    ) -> (Tail, usize) {
        let session = &connection.session;
        let (core, now_ns) = (thread.core, thread.now.monotonic_ns);
        let (map, own_shard) = (&*core.map, thread.id);
        let admission = Admission::new(session, &mut thread.rules);
        let parser =
            Parser::new(admission.config.limits.proto_max_bulk_len, admission.is_authenticated);
        if let Some(progress) = parser.resume(input, progress) {
            return (Tail::Unfinished(progress), 0);
        }
        // CLIENT CACHING, CLIENT REPLY SKIP and ASKING concern the next command alone.
        let is_singled_out = session.follows_caching
            | (session.replying == Replying::Skipping)
            | session.cluster_flags.has(ClusterFlags::ASKING);
        let window = if is_singled_out { 1 } else { connection.window };
        let (mut start, mut is_local) = (0, true);
        let (mut company, mut has_published) = (Company::Any, false);
        for index in 0..window {
            if start == input.len() {
                break;
            }
            let first_span = self.spans.len();
            let (len, inline) = match parser.parse(&input[start..], &mut self.spans) {
                Ok(Parsed::Array { len }) => (len, None),
                Ok(Parsed::Inline { len, words }) => {
                    self.inline.push(words);
                    (len, Some(self.inline.len() as u32 - 1))
                }
                Ok(Parsed::Incomplete(progress)) => return (Tail::Unfinished(progress), start),
                Err(error) => return (Tail::Malformed(error), start),
            };
            let extent =
                Extent { bytes: start..start + len, spans: first_span..self.spans.len(), inline };
            let args = self.args(input, &extent);
            if !args.is_empty() {
                let (command, slot) = match admission.admit(&args) {
                    Ok(it) if it.0.needs_shards() && session.transaction.is_none() => it,
                    other => return (Tail::Here(other.map(|it| it.0), extent), start),
                };
                if company != Company::Any || command.spec.has_any(Company::PARTICULAR) {
                    match company.with(&command.spec, index == 0, session, core) {
                        Some(next) => company = next,
                        None => break,
                    }
                    // One catch-up does for all the messages of a window.
                    if command.spec.has(Flag::Journalled)
                        && !std::mem::replace(&mut has_published, true)
                        && connection.publishing.take() != Publishing::Cleared
                        && catching_up.is_due(core, now_ns)
                    {
                        return (Tail::Publish, start);
                    }
                }
                let hash = Call::hash_of(command, &args);
                let owner = match Reach::knowing(slot, &command.spec, &args, map) {
                    Reach::One(owner) => Some(owner),
                    Reach::Any => Some(own_shard),
                    _ => None,
                };
                is_local &= owner == Some(own_shard);
                if is_local {
                    let wants_object = command.expects_object();
                    self.lookups.push(Lookup { db: session.db, hash, wants_object });
                }
                // With room made first, it is built in its place and not copied from the stack.
                self.requests.extend(std::iter::once_with(|| {
                    let call = Call { slot, ..Call::with_hash(command, hash, key, session) };
                    Staged { call, extent, owner }
                }));
            }
            start += len;
        }
        (Tail::More, start)
    }
}
