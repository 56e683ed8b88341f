//! Writes a reply in the client's protocol. Handlers say what they mean (a map, a set, a null);
//! how RESP2 spells that is decided here.

use super::{Attachments, ClientError, CommandError, CommandResult, Spec};
use crate::memory::SharedBytes;
use crate::text::{Text, double};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2,
    Resp3,
}

impl Protocol {
    pub fn version(self) -> usize {
        if self == Self::Resp3 { 3 } else { 2 }
    }
}

pub struct Reply<'a> {
    out: &'a mut Vec<u8>,
    protocol: Protocol,
    /// Where this reply starts in `out`.
    start: usize,
    /// Strings that would take `out` past this length are dropped, and the reply with them.
    len_max: usize,
    full: bool,
    attachments: Option<&'a mut Attachments>,
}

impl<'a> Reply<'a> {
    /// A reply appended to `out`, which may grow to about `len_max` bytes.
    #[inline]
    pub fn new(out: &'a mut Vec<u8>, protocol: Protocol, len_max: usize) -> Self {
        Self { start: out.len(), out, protocol, len_max, full: false, attachments: None }
    }

    /// Lets [`Reply::shared_bulk`] leave its string out of the buffer.
    #[inline]
    pub fn with_attachments(self, attachments: Option<&'a mut Attachments>) -> Self {
        Self { attachments, ..self }
    }

    #[inline]
    pub fn is_resp3(&self) -> bool {
        self.protocol == Protocol::Resp3
    }

    /// For HELLO, which answers in the protocol that it selects.
    pub fn set_protocol(&mut self, protocol: Protocol) {
        self.protocol = protocol;
    }

    /// Fails if `bytes` more would pass the limit. A loop whose length the client chooses, not
    /// the data, checks this as it goes.
    #[inline]
    pub fn ensure_room(&self, bytes: usize) -> Result<(), ClientError> {
        let fits = !self.full && self.out.len().saturating_add(bytes) <= self.len_max;
        if fits { Ok(()) } else { Err(ClientError::ReplyTooLarge) }
    }

    #[inline(always)]
    fn header(&mut self, marker: u8, number: usize) {
        let digit = |value: usize| b'0' + value as u8;
        match number {
            0..10 => self.raw(&[marker, digit(number), b'\r', b'\n']),
            10..100 => self.raw(&[marker, digit(number / 10), digit(number % 10), b'\r', b'\n']),
            _ => self.line(marker, itoa::Buffer::new().format(number).as_bytes()),
        }
    }

    fn line(&mut self, marker: u8, text: &[u8]) {
        self.out.push(marker);
        self.raw(text);
        self.raw(b"\r\n");
    }

    /// Bytes that are already in the client's protocol.
    #[inline]
    pub fn raw(&mut self, encoded: &[u8]) {
        self.out.extend_from_slice(encoded);
    }

    #[inline]
    pub fn ok(&mut self) {
        self.raw(b"+OK\r\n");
    }

    /// A status line; `text` has no line break.
    pub fn simple(&mut self, text: &str) {
        self.line(b'+', text.as_bytes());
    }

    #[inline]
    pub fn integer(&mut self, number: i64) {
        match usize::try_from(number) {
            Ok(count) => self.count(count),
            Err(_) => self.line(b':', itoa::Buffer::new().format(number).as_bytes()),
        }
    }

    #[inline]
    pub fn count(&mut self, count: usize) {
        self.header(b':', count);
    }

    /// The integer 1 or 0.
    #[inline]
    pub fn flag(&mut self, flag: bool) {
        self.count(flag.into());
    }

    #[inline]
    pub fn bulk(&mut self, bytes: &[u8]) {
        if self.out.len() + bytes.len() > self.len_max {
            self.full = true;
            return;
        }
        // One reservation, so that the last two bytes cannot double a large buffer.
        self.out.reserve(bytes.len() + 16);
        self.header(b'$', bytes.len());
        self.raw(bytes);
        self.raw(b"\r\n");
    }

    /// A long string that is the whole reply.
    pub fn shared_bulk(&mut self, bytes: &SharedBytes) {
        if self.attachments.is_none() || self.ensure_room(bytes.len()).is_err() {
            return self.bulk(bytes);
        }
        self.header(b'$', bytes.len());
        self.attachments.iter_mut().for_each(|it| it.attach(self.out, bytes.clone()));
        self.raw(b"\r\n");
    }

    #[inline]
    pub fn text(&mut self, text: Text) {
        match text {
            Text::Bytes(bytes) => self.bulk(bytes),
            Text::Integer(number) => self.bulk(itoa::Buffer::new().format(number).as_bytes()),
        }
    }

    #[inline]
    pub fn text_or_null(&mut self, text: Option<Text>) {
        match text {
            Some(text) => self.text(text),
            None => self.null(),
        }
    }

    #[inline]
    pub fn double(&mut self, number: f64) {
        self.printed_double(&double::Printed::new(number));
    }

    /// A double that the caller has printed in a format of its own.
    #[inline]
    pub fn printed_double(&mut self, text: &[u8]) {
        if self.is_resp3() { self.line(b',', text) } else { self.bulk(text) }
    }

    /// Text meant to be shown as it is, such as INFO's.
    pub fn verbatim(&mut self, text: &[u8]) {
        if self.is_resp3() {
            self.header(b'=', text.len() + 4);
            self.raw(b"txt:");
            self.raw(text);
            self.raw(b"\r\n");
        } else {
            self.bulk(text);
        }
    }

    #[inline]
    pub fn null(&mut self) {
        self.raw(if self.is_resp3() { b"_\r\n" } else { b"$-1\r\n" });
    }

    pub fn null_array(&mut self) {
        self.raw(if self.is_resp3() { b"_\r\n" } else { b"*-1\r\n" });
    }

    #[inline]
    pub fn array(&mut self, len: usize) {
        self.header(b'*', len);
    }

    pub fn map(&mut self, pairs: usize) {
        if self.is_resp3() { self.header(b'%', pairs) } else { self.array(pairs * 2) }
    }

    pub fn set(&mut self, len: usize) {
        self.header(if self.is_resp3() { b'~' } else { b'*' }, len);
    }

    /// Starts a message that is not the answer to a command.
    pub fn push(&mut self, len: usize) {
        self.header(if self.is_resp3() { b'>' } else { b'*' }, len);
    }

    pub fn bulks<T: AsRef<[u8]>>(&mut self, items: &[T]) {
        self.array(items.len());
        items.iter().for_each(|item| self.bulk(item.as_ref()));
    }

    /// An aggregate whose length is known only once `body` has written its elements.
    /// `header` is [`Reply::array`], [`Reply::map`] or [`Reply::set`].
    pub fn counted(
        &mut self,
        header: fn(&mut Self, usize),
        body: impl FnOnce(&mut Self) -> usize,
    ) -> usize {
        let start = self.out.len();
        let len = body(self);
        let end = self.out.len();
        header(self, len);
        let header_len = self.out.len() - end;
        self.out[start..].rotate_right(header_len);
        len
    }

    /// Writes a part that can be left out, as it is if it does not fit. Returns what `part` does,
    /// or `None` then.
    pub fn if_it_fits<R>(&mut self, part: impl FnOnce(&mut Self) -> R) -> Option<R> {
        let (start, was_full) = (self.out.len(), self.full);
        let result = part(self);
        if self.ensure_room(0).is_ok() {
            return Some(result);
        }
        self.out.truncate(start);
        self.full = was_full;
        None
    }

    /// Drops what has been written of this reply.
    pub fn clear(&mut self) {
        self.out.truncate(self.start);
        self.full = false;
    }

    /// An error line; `wording` starts with its code.
    pub fn error(&mut self, wording: &[u8]) {
        self.out.push(b'-');
        self.out.extend(
            wording.iter().map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte }),
        );
        self.raw(b"\r\n");
    }

    /// If the reply is an error, its wording.
    #[inline]
    pub fn error_wording(&self) -> Option<&[u8]> {
        error_wording(&self.out[self.start..])
    }

    /// Settles the reply with its handler's result. Returns whether that was a success.
    #[inline]
    pub fn finish(&mut self, spec: &Spec, result: CommandResult) -> bool {
        let error = match result {
            Ok(()) if !self.full => return true,
            Ok(()) => ClientError::ReplyTooLarge.into(),
            Err(error) => error,
        };
        let is_error = !matches!(error, CommandError::Blocked(_));
        self.fail(spec, error);
        !is_error
    }

    #[cold]
    fn fail(&mut self, spec: &Spec, error: CommandError) {
        self.clear();
        match error {
            // Where it may not block, a command that moves an element answers as if it had none.
            CommandError::Blocked(_) if spec.keys.len() > 1 => self.null(),
            CommandError::Blocked(_) => self.null_array(),
            error => self.error(&error.wording(spec.name)),
        }
    }
}

/// Appends a request, as a client would send it.
#[inline]
pub fn write_request<T: AsRef<[u8]>>(words: &[T], out: &mut Vec<u8>) {
    Reply::new(out, Protocol::Resp2, usize::MAX).bulks(words);
}

/// An error as a whole reply, which is the same in both protocols.
pub fn encode_error(wording: &[u8]) -> Vec<u8> {
    let mut encoded = Vec::new();
    Reply::new(&mut encoded, Protocol::Resp2, usize::MAX).error(wording);
    encoded
}

/// The wording of an encoded reply that is an error.
#[inline]
pub fn error_wording(reply: &[u8]) -> Option<&[u8]> {
    reply.strip_prefix(b"-")?.strip_suffix(b"\r\n")
}
