//! The manifest of a multi-part append-only file, in the text that Redis 7 reads and writes.
//!
//! Each line names one file of the manifest's own folder. The data is the base, if there is one,
//! followed by the increments in order.

use std::io::Write;

use shardis_shard::command::Arg;
use shardis_shard::text::parse_integer;

use crate::base::protocol::split_words;

/// With its newline. Redis refuses a longer one.
const LINE_LEN_MAX: usize = 1024;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Manifest {
    pub base: Option<Part>,
    /// In rising order of `seq`.
    pub increments: Vec<Part>,
    /// Files that a rewrite has replaced, which are only waiting to be deleted.
    pub history: Vec<Part>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part {
    /// A file's name, never a path.
    pub name: String,
    /// From 1. Bases and increments are numbered apart.
    pub seq: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BaseFormat {
    Rdb,
    Commands,
}

impl Manifest {
    /// The name of the manifest itself.
    pub fn file_name(appendfilename: &str) -> String {
        format!("{appendfilename}.manifest")
    }

    pub fn parse(text: &[u8]) -> Result<Self, String> {
        if text.is_empty() {
            return Err("the manifest is empty".into());
        }
        let mut manifest = Self::default();
        for (line, number) in text.split_inclusive(|&byte| byte == b'\n').zip(1..) {
            if !line.starts_with(b"#") {
                manifest.add_line(line).map_err(|fault| format!("line {number} {fault}"))?;
            }
        }
        Ok(manifest)
    }

    fn add_line(&mut self, line: &[u8]) -> Result<(), &'static str> {
        if line.len() > LINE_LEN_MAX {
            return Err("is too long");
        }
        if !line.ends_with(b"\n") {
            return Err("is cut short");
        }
        let words = split_words(line).ok_or("has unbalanced quotes")?;
        let pairs = words.args().pairs(0).ok_or("has a key without a value")?;
        // Other keys are skipped: Redis 8 adds replication offsets.
        let value_of = |key| pairs.clone().filter(|pair| pair.0.is(key)).last().map(|pair| pair.1);
        let name = value_of("file").ok_or("names no file")?;
        if matches!(name, b"" | b"." | b"..") || name.iter().any(|byte| b"/\\\0".contains(byte)) {
            return Err("has a path in place of a file's name");
        }
        let part = Part {
            name: str::from_utf8(name).map_err(|_| "has a name that is not UTF-8")?.into(),
            seq: value_of("seq")
                .and_then(|seq| u64::try_from(parse_integer(seq)?).ok().filter(|&seq| seq > 0))
                .ok_or("has no valid sequence number")?,
        };
        match value_of("type").and_then(<[u8]>::first) {
            Some(b'b') if self.base.is_some() => return Err("names a second base"),
            Some(b'b') => self.base = Some(part),
            Some(b'h') => self.history.push(part),
            Some(b'i') if part.seq < seq_after(self.increments.last()) => {
                return Err("has an increment out of order");
            }
            Some(b'i') => self.increments.push(part),
            _ => return Err("has no valid type"),
        }
        Ok(())
    }

    pub fn render(&self) -> Vec<u8> {
        let mut text = Vec::new();
        let kinds = [('b', self.base.as_slice()), ('h', &self.history), ('i', &self.increments)];
        for (kind, parts) in kinds {
            for Part { name, seq } in parts {
                _ = writeln!(text, "file {} seq {seq} type {kind}", quoted(name));
            }
        }
        text
    }

    /// The files that hold the data, in the order of loading.
    pub fn parts(&self) -> impl Iterator<Item = &Part> {
        self.base.iter().chain(&self.increments)
    }

    pub fn next_base(&self, appendfilename: &str, format: BaseFormat) -> Part {
        let seq = seq_after(self.base.as_ref());
        let extension = match format {
            BaseFormat::Rdb => "rdb",
            BaseFormat::Commands => "aof",
        };
        Part { name: format!("{appendfilename}.{seq}.base.{extension}"), seq }
    }

    pub fn next_increment(&self, appendfilename: &str) -> Part {
        let seq = seq_after(self.increments.last());
        Part { name: format!("{appendfilename}.{seq}.incr.aof"), seq }
    }
}

fn seq_after(part: Option<&Part>) -> u64 {
    part.map_or(1, |part| part.seq + 1)
}

/// The name as one word.
fn quoted(name: &str) -> String {
    let is_plain = |byte: u8| byte.is_ascii_graphic() && !b"\"'\\".contains(&byte);
    if name.bytes().all(is_plain) {
        return name.into();
    }
    let spell = |byte: u8| match is_plain(byte) || byte == b' ' {
        true => char::from(byte).to_string(),
        false => format!("\\x{byte:02x}"),
    };
    format!("\"{}\"", name.bytes().map(spell).collect::<String>())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(manifest: &Manifest) -> Vec<&str> {
        manifest.parts().map(|part| part.name.as_str()).collect()
    }

    #[test]
    fn comments_unknown_keys_and_any_order_of_keys_are_read() {
        let text = b"# a comment\nfile \"a b\" seq 2 type b\r\nfile old seq 1 type h\n\
            file c seq 3 type i startoffset 0 endoffset 41\nTYPE i SEQ 7 FILE d\n";
        let manifest = Manifest::parse(text).unwrap();
        assert_eq!(names(&manifest), ["a b", "c", "d"]);
        assert_eq!(manifest.history, [Part { name: "old".into(), seq: 1 }]);
        assert_eq!(manifest.next_base("x", BaseFormat::Rdb).name, "x.3.base.rdb");
        assert_eq!(manifest.next_base("x", BaseFormat::Commands).name, "x.3.base.aof");
        assert_eq!(manifest.next_increment("x"), Part { name: "x.8.incr.aof".into(), seq: 8 });
    }

    #[test]
    fn any_file_name_survives_rendering() {
        for name in ["appendonly.aof", "two words", "it's", "\"quoted\"", "line\nbreak", "é"] {
            let mut manifest = Manifest::default();
            manifest.base = Some(manifest.next_base(name, BaseFormat::Rdb));
            manifest.increments.push(manifest.next_increment(name));
            manifest.history.push(Part { name: name.into(), seq: 9 });
            assert_eq!(Manifest::parse(&manifest.render()), Ok(manifest));
        }
    }

    #[test]
    fn each_fault_is_named_with_its_line() {
        let long = format!("file {} seq 1 type b\n", "x".repeat(LINE_LEN_MAX));
        for (text, fault) in [
            ("", "the manifest is empty"),
            (&long, "line 1 is too long"),
            ("file a seq 1 type b", "line 1 is cut short"),
            ("#\n\n", "line 2 names no file"),
            ("file \"a seq 1 type b\n", "line 1 has unbalanced quotes"),
            ("file a seq 1 type b x\n", "line 1 has a key without a value"),
            ("file ../a seq 1 type b\n", "line 1 has a path in place of a file's name"),
            ("file a seq 0 type b\n", "line 1 has no valid sequence number"),
            ("file a seq 1 type x\n", "line 1 has no valid type"),
            ("file a seq 1 type b\nfile b seq 2 type b\n", "line 2 names a second base"),
            ("file a seq 2 type i\nfile b seq 2 type i\n", "line 2 has an increment out of order"),
        ] {
            assert_eq!(Manifest::parse(text.as_bytes()), Err(fault.into()), "{text:?}");
        }
    }
}
