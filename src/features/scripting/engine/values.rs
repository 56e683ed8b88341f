//! Replies as Lua values, and Lua values as replies.

use shardis_shard::command::{Protocol, Reply, quoted};
use shardis_shard::text::parse_integer;

use super::run;
use super::stack::{Index, Kind, Stack, State};

/// Deeper tables, as in one that contains itself, end in an error element.
const DEPTH_MAX: usize = 2000;
/// The stack that one level of a conversion uses.
const ROOM: i32 = 8;

/// Replaces the value on top with a table that holds it as `name`.
pub fn wrap(stack: &mut Stack, name: &str) {
    stack.push_table(0, 1);
    stack.insert(-2);
    stack.set_field(name);
}

pub fn push_error(stack: &State, message: &[u8]) {
    stack.push_table_of("err", message);
}

/// Raises an error that reaches the client as it is worded.
pub fn throw_error(stack: &State, message: &str) -> ! {
    push_error(stack, message.as_bytes());
    stack.throw()
}

/// As much of a string as C would see.
pub fn until_nul(text: &[u8]) -> &[u8] {
    quoted(text, usize::MAX)
}

pub fn trim_line_breaks(mut text: &[u8]) -> &[u8] {
    while let [b'\r' | b'\n', rest @ ..] | [rest @ .., b'\r' | b'\n'] = text {
        text = rest;
    }
    text
}

/// Pushes the first reply in `encoded`, which this server wrote, and returns what follows it.
pub fn push_reply<'a>(stack: &mut Stack, encoded: &'a [u8]) -> &'a [u8] {
    let line_end = memchr::memchr(b'\r', encoded).expect("a reply starts with a line");
    let (line, mut rest) = (&encoded[1..line_end], &encoded[line_end + 2..]);
    let integer = parse_integer(line);
    match (encoded[0], integer.and_then(|len| usize::try_from(len).ok())) {
        (b':', _) => stack.push_number(integer.unwrap_or_default() as f64),
        (b'$' | b'*', None) => stack.push_boolean(false),
        (b'$', Some(len)) => {
            stack.push_bytes(&rest[..len]);
            rest = &rest[len + 2..];
        }
        (b'+', _) => {
            stack.push_bytes(line);
            wrap(stack, "ok");
        }
        (b'-', _) => {
            push_error(stack, line);
            stack.push_boolean(true);
            stack.set_field("ignore_error_stats_update");
        }
        (b'_', _) => stack.push_nil(),
        (b'#', _) => stack.push_boolean(line == b"t"),
        (b'(', _) => {
            stack.push_bytes(line);
            wrap(stack, "big_number");
        }
        // Scripts do not see attributes.
        (b'|', Some(len)) => {
            rest = push_aggregate(stack, b'%', len, rest);
            stack.pop(1);
            rest = push_reply(stack, rest);
        }
        (b',', _) => {
            let number = str::from_utf8(line).ok().and_then(|text| text.parse().ok());
            stack.push_number(number.unwrap_or(f64::NAN));
            wrap(stack, "double");
        }
        (b'=', Some(len)) => {
            stack.push_bytes(&rest[4..len]);
            wrap(stack, "string");
            stack.push_bytes(&rest[..3]);
            stack.set_field("format");
            wrap(stack, "verbatim_string");
            rest = &rest[len + 2..];
        }
        (marker, Some(len)) => rest = push_aggregate(stack, marker, len, rest),
        (marker, None) => unreachable!("no command replies with {:?}", char::from(marker)),
    }
    rest
}

fn push_aggregate<'a>(stack: &mut Stack, marker: u8, len: usize, mut rest: &'a [u8]) -> &'a [u8] {
    if !stack.make_room(ROOM) {
        stack.raise(&[b"stack overflow"]);
    }
    if marker == b'*' {
        stack.push_table(len, 0);
        for position in (1..=i32::MAX).take(len) {
            rest = push_reply(stack, rest);
            stack.set_item(-2, position);
        }
        return rest;
    }
    stack.push_table(0, len);
    for _ in 0..len {
        rest = push_reply(stack, rest);
        match marker {
            b'%' => rest = push_reply(stack, rest),
            _ => stack.push_boolean(true),
        }
        stack.store(-3);
    }
    wrap(stack, if marker == b'%' { "map" } else { "set" });
    rest
}

/// Writes what a script returned. Metatables play no part, so no Lua code runs.
pub struct Writer<'a, 'b> {
    pub stack: &'a mut Stack,
    pub reply: &'a mut Reply<'b>,
    /// What `redis.setresp` chose, which decides the meaning of a boolean.
    pub script_protocol: Protocol,
}

impl<'b> Writer<'_, 'b> {
    /// Pops a value and writes it. Once the reply is full, the rest is skipped.
    pub fn write(&mut self, depth: usize) {
        let (stack, value) = (self.stack.state(), self.stack.len());
        match stack.kind(value) {
            Kind::String => self.reply.bulk(self.stack.string(value).unwrap_or_default()),
            Kind::Number => self.reply.integer(truncate(stack.number(value).unwrap_or_default())),
            Kind::Boolean => self.boolean(stack.is_true(value)),
            Kind::Table if self.reply.ensure_room(0).is_err() => {}
            Kind::Table if depth < DEPTH_MAX && stack.make_room(ROOM) => self.table(value, depth),
            Kind::Table => self.reply.error(b"ERR reached lua stack limit"),
            Kind::Nil | Kind::Function | Kind::Other => self.reply.null(),
        }
        self.stack.set_len(value - 1);
    }

    fn boolean(&mut self, value: bool) {
        match self.script_protocol {
            Protocol::Resp2 if !value => self.reply.null(),
            Protocol::Resp3 if self.reply.is_resp3() => {
                self.reply.raw(if value { b"#t\r\n" } else { b"#f\r\n" })
            }
            _ => self.reply.flag(value),
        }
    }

    /// Leaves the field on the stack if it is of the wanted kind.
    fn has(&mut self, table: Index, name: &str, kind: Kind) -> bool {
        let found = self.stack.push_field(table, name) == kind;
        if !found {
            self.stack.pop(1);
        }
        found
    }

    fn table(&mut self, table: Index, depth: usize) {
        /// A string that [`Writer::has`] left on the stack.
        fn text(stack: &Stack, index: Index) -> &[u8] {
            stack.string(index).unwrap_or_default()
        }
        if self.has(table, "err", Kind::String) {
            self.reply.error(trim_line_breaks(until_nul(text(self.stack, -1))));
        } else if self.has(table, "ok", Kind::String) {
            write_line(self.reply, b"+", until_nul(text(self.stack, -1)));
        } else if self.has(table, "double", Kind::Number) {
            self.reply.double(self.stack.number(-1).unwrap_or_default());
        } else if self.has(table, "big_number", Kind::String) {
            let digits = text(self.stack, -1);
            if self.reply.is_resp3() {
                return write_line(self.reply, b"(", digits);
            }
            write_length(self.reply, b"$", digits.len());
            write_line(self.reply, b"", digits);
        } else if self.has(table, "verbatim_string", Kind::Table)
            && self.has(table + 1, "format", Kind::String)
            && self.has(table + 1, "string", Kind::String)
        {
            write_verbatim(self.reply, until_nul(text(self.stack, -2)), text(self.stack, -1));
        } else if self.has(table, "map", Kind::Table) {
            self.entries(Reply::map, true, depth);
        } else if self.has(table, "set", Kind::Table) {
            self.entries(Reply::set, false, depth);
        } else {
            self.items(table, depth);
        }
    }

    /// Writes the keys, and perhaps the values, of the table on top.
    fn entries(&mut self, header: fn(&mut Reply<'b>, usize), with_values: bool, depth: usize) {
        let (stack, table) = (self.stack.state(), self.stack.len());
        let mut len = 0;
        stack.push_nil();
        while self.stack.next(table) {
            self.stack.pop(1);
            len += 1;
        }
        run::count_steps(self.stack, len);
        header(self.reply, len);
        stack.push_nil();
        while self.stack.next(table) {
            stack.push_copy(-2);
            self.write(depth + 1);
            if with_values {
                self.write(depth + 1)
            } else {
                self.stack.pop(1)
            }
            len -= 1;
        }
        // The collector may have taken entries of a weak table since they were counted.
        (0..len << usize::from(with_values)).for_each(|_| self.reply.null());
    }

    /// Writes the items before the first nil.
    fn items(&mut self, table: Index, depth: usize) {
        let stack = self.stack.state();
        let is_present = |&position: &i32| {
            stack.push_item(table, position);
            let kind = stack.kind(-1);
            self.stack.pop(1);
            kind != Kind::Nil
        };
        let len = (1..i32::MAX).take_while(is_present).count();
        run::count_steps(self.stack, len);
        self.reply.array(len);
        for position in 1..=len as i32 {
            stack.push_item(table, position);
            self.write(depth + 1);
        }
    }
}

fn write_length(reply: &mut Reply, marker: &[u8], len: usize) {
    write_line(reply, marker, itoa::Buffer::new().format(len).as_bytes());
}

fn write_line(reply: &mut Reply, marker: &[u8], text: &[u8]) {
    reply.raw(marker);
    for (index, part) in text.split(|byte| matches!(byte, b'\r' | b'\n')).enumerate() {
        reply.raw(if index == 0 { b"" } else { b" " });
        reply.raw(part);
    }
    reply.raw(b"\r\n");
}

fn write_verbatim(reply: &mut Reply, format: &[u8], text: &[u8]) {
    if !reply.is_resp3() {
        return reply.bulk(text);
    }
    let mut prefix = *b"   :";
    prefix[..3].iter_mut().zip(format).for_each(|(place, &byte)| *place = byte);
    write_length(reply, b"=", prefix.len() + text.len());
    [&prefix, text, b"\r\n"].iter().for_each(|part| reply.raw(part));
}

/// As C converts on x86-64, where whatever does not fit becomes the lowest integer.
fn truncate(number: f64) -> i64 {
    if number < i64::MAX as f64 { number as i64 } else { i64::MIN }
}
