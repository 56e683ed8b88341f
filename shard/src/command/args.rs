//! A request's arguments, read in place from the buffer that they arrived in.

use std::ops::{Index, RangeBounds};

use super::ClientError;
use crate::memory::{SharedBuffer, SharedBytes};
use crate::text::{double, parse_integer};

/// Where one argument lies in a buffer.
#[derive(Clone, Copy, Debug, Default)]
pub struct Span {
    pub start: u32,
    pub end: u32,
}

/// The command's name, then its arguments.
#[derive(Clone, Copy)]
pub struct Args<'a> {
    bytes: &'a [u8],
    spans: &'a [Span],
    /// The buffer that `bytes` lie in, if it can be shared.
    owner: Option<&'a SharedBuffer>,
}

impl<'a> Args<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8], spans: &'a [Span]) -> Self {
        Self { bytes, spans, owner: None }
    }

    #[inline]
    pub fn owned_by(self, owner: Option<&'a SharedBuffer>) -> Self {
        Self { owner, ..self }
    }

    /// A long argument, to be kept without a copy.
    #[inline]
    pub fn shared(&self, index: usize) -> Option<SharedBytes> {
        self.share(self.at(index))
    }

    /// The same for the bytes of [`Args::parts`].
    #[inline]
    pub fn shared_whole(&self) -> Option<SharedBytes> {
        self.share(self.parts().0)
    }

    #[inline]
    fn share(&self, part: &[u8]) -> Option<SharedBytes> {
        SharedBytes::within(self.owner.filter(|_| part.len() >= SharedBytes::LEN_MIN)?, part)
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.spans.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.spans.is_empty()
    }

    #[inline]
    fn resolve(&self, span: Span) -> &'a [u8] {
        &self.bytes[span.start as usize..span.end as usize]
    }

    #[inline]
    pub fn get(&self, index: usize) -> Option<&'a [u8]> {
        self.spans.get(index).map(|&span| self.resolve(span))
    }

    /// Like indexing, but borrowed from the buffer.
    #[inline]
    pub fn at(&self, index: usize) -> &'a [u8] {
        self.resolve(self.spans[index])
    }

    /// The arguments in `range`, numbered from zero again.
    #[inline]
    pub fn slice(&self, range: impl RangeBounds<usize>) -> Self {
        let range = (range.start_bound().cloned(), range.end_bound().cloned());
        Self { spans: &self.spans[range], ..*self }
    }

    #[inline]
    pub fn iter(
        &self,
    ) -> impl ExactSizeIterator<Item = &'a [u8]> + DoubleEndedIterator + Clone + use<'a> {
        let this = *self;
        this.spans.iter().map(move |&span| this.resolve(span))
    }

    /// The arguments from `start` on.
    #[inline]
    pub fn from(
        &self,
        start: usize,
    ) -> impl ExactSizeIterator<Item = &'a [u8]> + DoubleEndedIterator + Clone + use<'a> {
        self.slice(start..).iter()
    }

    /// The arguments from `start` on, two at a time, unless one would be left over.
    #[inline]
    pub fn pairs(
        &self,
        start: usize,
    ) -> Option<impl ExactSizeIterator<Item = (&'a [u8], &'a [u8])> + Clone + use<'a>> {
        let this = *self;
        let (pairs, odd) = this.spans[start..].as_chunks();
        odd.is_empty().then(|| pairs.iter().map(move |&[a, b]| (this.resolve(a), this.resolve(b))))
    }

    /// The request's size, near enough.
    #[inline]
    pub fn byte_len(&self) -> usize {
        self.spans.last().map_or(0, |last| last.end as usize)
    }

    /// The spans and as much of the buffer as they cover, for copying a request whole.
    #[inline]
    pub fn parts(&self) -> (&'a [u8], &'a [Span]) {
        (&self.bytes[..self.byte_len()], self.spans)
    }
}

impl Index<usize> for Args<'_> {
    type Output = [u8];

    #[inline]
    fn index(&self, index: usize) -> &[u8] {
        self.at(index)
    }
}

/// Arguments that outlive their request.
#[derive(Clone, Debug, Default)]
pub struct OwnedArgs {
    bytes: Vec<u8>,
    spans: Vec<Span>,
}

impl OwnedArgs {
    pub fn push(&mut self, arg: &[u8]) {
        let start = self.bytes.len() as u32;
        self.bytes.extend_from_slice(arg);
        self.spans.push(Span { start, end: self.bytes.len() as u32 });
    }

    pub fn args(&self) -> Args<'_> {
        Args::new(&self.bytes, &self.spans)
    }
}

impl<T: AsRef<[u8]>> FromIterator<T> for OwnedArgs {
    fn from_iter<I: IntoIterator<Item = T>>(args: I) -> Self {
        let mut owned = Self::default();
        args.into_iter().for_each(|arg| owned.push(arg.as_ref()));
        owned
    }
}

/// Ways to read one argument.
pub trait Arg {
    /// Whether this is `keyword`, in any letter case.
    fn is(&self, keyword: &str) -> bool;

    fn integer(&self) -> Result<i64, ClientError>;

    fn double(&self) -> Result<f64, ClientError>;

    /// The choice that this keyword names.
    fn one_of<T: Copy>(&self, choices: &[(&str, T)]) -> Option<T> {
        choices.iter().find(|(keyword, _)| self.is(keyword)).map(|&(_, choice)| choice)
    }
}

impl Arg for [u8] {
    #[inline]
    fn is(&self, keyword: &str) -> bool {
        self.eq_ignore_ascii_case(keyword.as_bytes())
    }

    #[inline]
    fn integer(&self) -> Result<i64, ClientError> {
        parse_integer(self).ok_or(ClientError::NotInteger)
    }

    #[inline]
    fn double(&self) -> Result<f64, ClientError> {
        double::parse(self).ok_or(ClientError::NotFloat)
    }
}
