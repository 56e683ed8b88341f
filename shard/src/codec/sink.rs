//! Output that can stop after any piece, or inside a long string, and go on from there later.
//!
//! A value is written in *units*, each a short run of *pieces*: one for each call of a method here.
//! Once a step's goal is reached the sink drops further pieces and leaves a [`ResumePoint`]. The
//! next step runs that unit again, and the sink drops the pieces before that point. So the code
//! that lays out a unit is a plain function that knows nothing of steps.

use super::codes::mark;
use super::lzf::Compressor;
use super::output::{write_integer, write_length, write_marked, write_string};
use crate::listpack::frame;
use crate::text::Text;

/// A longer string is worked on in blocks of this size.
const BLOCK_BYTES: usize = 32 << 10;
/// Redis's thresholds. What is saved must pay for the mark and the second length.
const COMPRESSED_LEN_MIN: usize = 21;
const SAVED_BYTES_MIN: usize = 4;
/// The same for a long string, whose compressed length always takes its widest form.
const LONG_SAVED_BYTES_MIN: usize = 11;

#[derive(Default)]
pub struct Scratch {
    compressor: Compressor,
    assembly: Vec<u8>,
}

/// Where in its unit a step stopped.
#[derive(Clone, Copy, Default)]
pub struct ResumePoint {
    piece: usize,
    /// Set if that piece is a long string and has been started, with the bytes that are behind.
    inside: Option<(Pass, usize)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Pass {
    /// The compressed length goes before the bytes, and keeping those until it is known would
    /// take memory in proportion to the string. So it is compressed twice.
    Measuring {
        lzf_len: usize,
    },
    Compressing,
    Copying,
}

pub struct Sink<'a> {
    out: &'a mut Vec<u8>,
    scratch: &'a mut Scratch,
    compresses: bool,
    /// The length of `out` that ends the step. Work that writes nothing lowers it.
    len_goal: usize,
    /// Pieces of this unit so far.
    pieces: usize,
    resumed: ResumePoint,
    stopped: Option<ResumePoint>,
}

impl<'a> Sink<'a> {
    #[inline]
    pub fn new(
        out: &'a mut Vec<u8>,
        scratch: &'a mut Scratch,
        compresses: bool,
        resumed: ResumePoint,
        bytes_goal: usize,
    ) -> Self {
        let len_goal = out.len().saturating_add(bytes_goal.max(1));
        Self { out, scratch, compresses, len_goal, pieces: 0, resumed, stopped: None }
    }

    /// Returns where to go on from, if part of the unit was left out.
    #[inline]
    pub fn end_unit(&mut self) -> Option<ResumePoint> {
        (self.pieces, self.resumed) = (0, ResumePoint::default());
        self.stopped
    }

    #[inline]
    fn is_full(&self) -> bool {
        self.out.len() >= self.len_goal
    }

    #[inline]
    fn takes_piece(&mut self) -> bool {
        let piece = self.pieces;
        self.pieces += 1;
        if self.is_full() {
            self.stopped.get_or_insert(ResumePoint { piece, inside: None });
            return false;
        }
        piece >= self.resumed.piece
    }

    /// A few bytes.
    #[inline]
    pub fn piece(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        if self.takes_piece() {
            write(self.out);
        }
    }

    #[inline]
    pub fn fixed<const N: usize>(&mut self, bytes: [u8; N]) {
        self.piece(|out| out.extend_from_slice(&bytes));
    }

    #[inline]
    pub fn length(&mut self, len: u64) {
        self.piece(|out| write_length(len, out));
    }

    #[inline]
    pub fn count(&mut self, count: usize) {
        self.length(count as u64);
    }

    /// Any number of bytes, as they are.
    pub fn verbatim(&mut self, bytes: &[u8]) {
        if self.takes_piece() {
            self.pass_over(&[bytes], self.inside().unwrap_or((Pass::Copying, 0)));
        }
    }

    #[inline]
    pub fn text(&mut self, text: Text) {
        match text {
            Text::Integer(number) => self.piece(|out| write_integer(number, out)),
            Text::Bytes(bytes) => self.string(bytes),
        }
    }

    #[inline]
    pub fn string(&mut self, bytes: &[u8]) {
        if bytes.len() > BLOCK_BYTES {
            self.long_string(&[bytes]);
        } else if self.takes_piece() {
            self.write_short_string(bytes);
        }
    }

    /// One string, made of `parts`.
    pub fn joined(&mut self, parts: &[&[u8]]) {
        if total_len(parts) > BLOCK_BYTES {
            self.long_string(parts);
        } else {
            self.assembled(|bytes| parts.iter().for_each(|part| bytes.extend_from_slice(part)));
        }
    }

    /// One string that is a listpack of `len` elements, from their bytes.
    pub fn listpack(&mut self, len: usize, elements: &[u8]) {
        self.joined(&[&frame::head(len, elements.len()), elements, &[frame::END]]);
    }

    /// One string of about a block at most, which `assemble` puts into an empty buffer.
    pub fn assembled(&mut self, assemble: impl FnOnce(&mut Vec<u8>)) {
        if self.takes_piece() {
            let mut bytes = std::mem::take(&mut self.scratch.assembly);
            bytes.clear();
            assemble(&mut bytes);
            self.write_short_string(&bytes);
            self.scratch.assembly = bytes;
        }
    }

    #[inline]
    fn write_short_string(&mut self, bytes: &[u8]) {
        if bytes.len() >= COMPRESSED_LEN_MIN
            && self.compresses
            && let Some(lzf) = self.scratch.compressor.shrink(bytes, SAVED_BYTES_MIN)
        {
            self.out.push(mark::LZF);
            write_length(lzf.len() as u64, self.out);
            write_length(bytes.len() as u64, self.out);
            self.out.extend_from_slice(lzf);
        } else {
            write_string(bytes, self.out);
        }
    }

    /// How far earlier steps came in the piece that was just taken.
    fn inside(&self) -> Option<(Pass, usize)> {
        self.resumed.inside.filter(|_| self.pieces - 1 == self.resumed.piece)
    }

    #[cold]
    fn long_string(&mut self, parts: &[&[u8]]) {
        if !self.takes_piece() {
            return;
        }
        let len = total_len(parts);
        let start = match self.inside() {
            Some(inside) => inside,
            None if !self.compresses => self.write_long_head(len, None),
            None if self.len_goal - self.out.len() > 2 * len => return self.write_at_once(parts),
            None => (Pass::Measuring { lzf_len: 0 }, 0),
        };
        self.pass_over(parts, start);
    }

    /// Compresses only once, as the head can be mended while it is still in the buffer.
    fn write_at_once(&mut self, parts: &[&[u8]]) {
        let (start, len) = (self.out.len(), total_len(parts));
        let compressing = self.write_long_head(len, Some(0));
        let head_end = self.out.len();
        self.pass_over(parts, compressing);
        let lzf_len = self.out.len() - head_end;
        if pays(lzf_len, len) {
            self.out[start + 2..][..8].copy_from_slice(&(lzf_len as u64).to_be_bytes());
        } else {
            self.out.truncate(start);
            let copying = self.write_long_head(len, None);
            self.pass_over(parts, copying);
        }
    }

    /// Returns the start of the pass that writes the rest.
    fn write_long_head(&mut self, len: usize, lzf_len: Option<usize>) -> (Pass, usize) {
        if let Some(lzf_len) = lzf_len {
            self.out.push(mark::LZF);
            write_marked(mark::LENGTH_64, (lzf_len as u64).to_be_bytes(), self.out);
        }
        write_length(len as u64, self.out);
        (if lzf_len.is_some() { Pass::Compressing } else { Pass::Copying }, 0)
    }

    /// Works through blocks until the string or the step ends.
    fn pass_over(&mut self, parts: &[&[u8]], (mut pass, mut behind): (Pass, usize)) {
        let len = total_len(parts);
        while behind < len {
            if self.is_full() {
                let inside = Some((pass, behind));
                self.stopped = Some(ResumePoint { piece: self.pieces - 1, inside });
                return;
            }
            let block = block_at(parts, behind);
            behind += block.len();
            match &mut pass {
                Pass::Copying => self.out.extend_from_slice(block),
                Pass::Compressing => {
                    let lzf = self.scratch.compressor.compress(block);
                    self.out.extend_from_slice(lzf);
                    let saved = block.len().saturating_sub(lzf.len());
                    self.len_goal = self.len_goal.saturating_sub(saved);
                }
                Pass::Measuring { lzf_len } => {
                    *lzf_len += self.scratch.compressor.compress(block).len();
                    self.len_goal = self.len_goal.saturating_sub(block.len());
                    if behind == len {
                        let paying = pays(*lzf_len, len).then_some(*lzf_len);
                        (pass, behind) = self.write_long_head(len, paying);
                    }
                }
            }
        }
    }
}

fn pays(lzf_len: usize, len: usize) -> bool {
    lzf_len + LONG_SAVED_BYTES_MIN <= len
}

fn total_len(parts: &[&[u8]]) -> usize {
    parts.iter().map(|part| part.len()).sum()
}

/// The block that starts `offset` bytes into `parts`, and stays within one of them.
fn block_at<'a>(parts: &[&'a [u8]], mut offset: usize) -> &'a [u8] {
    for part in parts {
        if offset < part.len() {
            return &part[offset..part.len().min(offset + BLOCK_BYTES)];
        }
        offset -= part.len();
    }
    unreachable!("a pass ends with the last part")
}
