//! A connection's run of commands in flight, and how their replies are put back in order.

use shardis_shard::ShardId;
use shardis_shard::command::{Merge, Protocol, Reply};
use shardis_shard::text::parse_integer;

/// Where one reply will be: a batch's place in the outbox, and a request's place in the batch.
#[derive(Clone, Copy)]
pub(super) struct Piece {
    pub slot: u32,
    pub index: u32,
}

/// A command that was split. Its reply is made of `len` pieces, from `first` on.
pub(super) struct Split {
    pub first: usize,
    pub len: usize,
    pub merge: Merge,
}

#[derive(Clone, Copy, Default)]
pub(super) enum Shape {
    #[default]
    Empty,
    /// Each shard runs its share alone. `last` got the latest request.
    Separable { last: ShardId },
    /// All of it is in the joint batch at this slot.
    Joint { slot: usize },
}

#[derive(Default)]
pub struct Run {
    pub(super) shape: Shape,
    pub(super) pieces: Vec<Piece>,
    pub(super) splits: Vec<Split>,
    /// The batches that hold its requests.
    pub(super) slots: Vec<usize>,
    pub(super) answered: usize,
    /// It ends with a command that the sequencer knows as a joint waiter.
    pub(super) declared_waiter: bool,
    /// It ends with a command that may block.
    pub(super) sealed: bool,
}

impl Run {
    /// Notes that one of its batches is back. Returns whether that was the last.
    pub fn note_answer(&mut self) -> bool {
        self.answered += 1;
        self.answered == self.slots.len()
    }

    /// Commands in the run.
    pub fn len(&self) -> usize {
        self.pieces.len() - self.splits.iter().map(|split| split.len - 1).sum::<usize>()
    }

    /// Appends every command's reply, in order.
    pub(super) fn write_replies<'a>(
        &self,
        reply_of: impl Fn(&Piece) -> &'a [u8] + Copy,
        out: &mut Vec<u8>,
    ) {
        let mut next = 0;
        for split in &self.splits {
            self.pieces[next..split.first]
                .iter()
                .for_each(|piece| out.extend_from_slice(reply_of(piece)));
            next = split.first + split.len;
            let replies = self.pieces[split.first..next].iter().map(reply_of);
            merge(split.merge, replies.filter(|reply| !reply.is_empty()), out);
        }
        self.pieces[next..].iter().for_each(|piece| out.extend_from_slice(reply_of(piece)));
    }

    /// Empties the run, and says whether it is worth keeping.
    pub(super) fn recycle(&mut self) -> bool {
        const REUSED_PIECES_MAX: usize = 4096;
        self.pieces.clear();
        self.splits.clear();
        self.slots.clear();
        (self.shape, self.answered, self.declared_waiter, self.sealed) =
            (Shape::Empty, 0, false, false);
        self.pieces.capacity() <= REUSED_PIECES_MAX
    }
}

/// The number in a reply's first line, and what follows that line.
#[inline]
fn split_header(reply: &[u8]) -> (usize, &[u8]) {
    if let [_, digit, b'\r', b'\n', rest @ ..] = reply {
        return (usize::from(digit - b'0'), rest);
    }
    let end = memchr::memchr(b'\r', reply).expect("a reply starts with a line");
    (
        parse_integer(&reply[1..end]).expect("a merged reply starts with a count") as usize,
        &reply[end + 2..],
    )
}

fn merge<'a>(how: Merge, mut replies: impl Iterator<Item = &'a [u8]> + Clone, out: &mut Vec<u8>) {
    let mut total = 0;
    for reply in replies.clone() {
        if reply.starts_with(b"-") {
            return out.extend_from_slice(reply);
        } else if how != Merge::Same {
            total += split_header(reply).0;
        }
    }
    // Integers and arrays are the same in both protocols.
    let mut merged = Reply::new(out, Protocol::Resp2, usize::MAX);
    match how {
        Merge::Same => merged.raw(replies.next().unwrap_or_default()),
        Merge::Sum => merged.count(total),
        Merge::Concat => {
            merged.array(total);
            replies.for_each(|reply| merged.raw(split_header(reply).1));
        }
    }
}
