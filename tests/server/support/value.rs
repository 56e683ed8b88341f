//! Replies, and their parser. Two replies are equal only if their bytes on the wire were.

use std::fmt;
use std::io::{self, BufRead, Read};

use super::request::{Arg, quoted};

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Value {
    Simple(String),
    Error(String),
    Int(i64),
    Bulk(Vec<u8>),
    Array(Vec<Value>),
    /// RESP2's `$-1`.
    NullBulk,
    /// RESP2's `*-1`.
    NullArray,
    /// RESP3's `_`.
    Null,
    Bool(bool),
    Double(String),
    BigNumber(String),
    /// With its format prefix, such as `txt:`.
    Verbatim(Vec<u8>),
    /// Keys and values in turn.
    Map(Vec<Value>),
    Set(Vec<Value>),
    Push(Vec<Value>),
}

impl Value {
    pub fn ok() -> Self {
        Self::simple("OK")
    }

    pub fn simple(text: &str) -> Self {
        Self::Simple(text.to_owned())
    }

    pub fn error(text: &str) -> Self {
        Self::Error(text.to_owned())
    }

    pub fn bulk(content: impl Arg) -> Self {
        Self::Bulk(content.to_arg())
    }

    /// An array of bulk strings.
    pub fn bulks(contents: impl IntoIterator<Item: Arg>) -> Self {
        Self::Array(contents.into_iter().map(Self::bulk).collect())
    }

    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null | Self::NullBulk | Self::NullArray)
    }

    /// Whether this is an error whose text begins with `prefix`.
    pub fn is_error(&self, prefix: &str) -> bool {
        matches!(self, Self::Error(text) if text.starts_with(prefix))
    }

    /// An integer reply, or a string that holds one.
    #[track_caller]
    pub fn int(&self) -> i64 {
        match self {
            Self::Int(number) => *number,
            _ => self.text().parse().unwrap_or_else(|_| panic!("not an integer: {self:?}")),
        }
    }

    #[track_caller]
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Simple(text) | Self::Double(text) | Self::BigNumber(text) => text.as_bytes(),
            Self::Bulk(bytes) => bytes,
            Self::Verbatim(bytes) => &bytes["txt:".len()..],
            _ => panic!("not a string: {self:?}"),
        }
    }

    #[track_caller]
    pub fn text(&self) -> String {
        String::from_utf8_lossy(self.bytes()).into_owned()
    }

    /// The elements of any aggregate.
    #[track_caller]
    pub fn items(&self) -> &[Value] {
        self.as_items().unwrap_or_else(|| panic!("not an aggregate: {self:?}"))
    }

    pub fn as_items(&self) -> Option<&[Value]> {
        match self {
            Self::Array(items) | Self::Map(items) | Self::Set(items) | Self::Push(items) => {
                Some(items)
            }
            _ => None,
        }
    }

    /// An aggregate of the same kind with changed elements; any other value as it is.
    pub fn map_items(self, change: impl FnOnce(Vec<Value>) -> Vec<Value>) -> Self {
        match self {
            Self::Array(items) => Self::Array(change(items)),
            Self::Map(items) => Self::Map(change(items)),
            Self::Set(items) => Self::Set(change(items)),
            Self::Push(items) => Self::Push(change(items)),
            other => other,
        }
    }

    /// The value for `name` in a map, or in the flat array that stands for one in RESP2.
    #[track_caller]
    pub fn field(&self, name: &str) -> &Value {
        let pair = self.items().chunks_exact(2).find(|pair| pair[0].bytes() == name.as_bytes());
        &pair.unwrap_or_else(|| panic!("no field {name} in {self:?}"))[1]
    }

    pub fn read(input: &mut impl BufRead) -> io::Result<Self> {
        let mut line = Vec::new();
        input.read_until(b'\n', &mut line)?;
        if !line.ends_with(b"\n") {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let malformed = || io::Error::new(io::ErrorKind::InvalidData, quoted(&line));
        let [kind, rest @ .., b'\r', b'\n'] = line.as_slice() else { return Err(malformed()) };
        let text = String::from_utf8_lossy(rest).into_owned();
        let length = || text.parse::<usize>().map_err(|_| malformed());
        let mut items = |count| (0..count).map(|_| Self::read(input)).collect::<Result<_, _>>();
        Ok(match (kind, text.as_str()) {
            (b'$', "-1") => Self::NullBulk,
            (b'*', "-1") => Self::NullArray,
            (b'_', "") => Self::Null,
            (b'#', "t" | "f") => Self::Bool(text == "t"),
            (b'+', _) => Self::Simple(text),
            (b'-', _) => Self::Error(text),
            (b',', _) => Self::Double(text),
            (b'(', _) => Self::BigNumber(text),
            (b':', _) => Self::Int(text.parse().map_err(|_| malformed())?),
            (b'$', _) => Self::Bulk(read_blob(input, length()?)?),
            (b'=', _) => Self::Verbatim(read_blob(input, length()?)?),
            (b'*', _) => Self::Array(items(length()?)?),
            (b'%', _) => Self::Map(items(length()? * 2)?),
            (b'~', _) => Self::Set(items(length()?)?),
            (b'>', _) => Self::Push(items(length()?)?),
            _ => return Err(malformed()),
        })
    }
}

fn read_blob(input: &mut impl Read, length: usize) -> io::Result<Vec<u8>> {
    let mut blob = vec![0; length + 2];
    input.read_exact(&mut blob)?;
    if !blob.ends_with(b"\r\n") {
        return Err(io::Error::new(io::ErrorKind::InvalidData, quoted(&blob)));
    }
    blob.truncate(length);
    Ok(blob)
}

impl fmt::Debug for Value {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Simple(text) => write!(f, "+{text}"),
            Self::Error(text) => write!(f, "(error) {text:?}"),
            Self::Int(number) => write!(f, "{number}"),
            Self::Bulk(bytes) => f.write_str(&quoted(bytes)),
            Self::Array(items) => write!(f, "{items:?}"),
            Self::NullBulk => f.write_str("(null bulk)"),
            Self::NullArray => f.write_str("(null array)"),
            Self::Null => f.write_str("(null)"),
            Self::Bool(truth) => write!(f, "{truth}"),
            Self::Double(text) => write!(f, "(double) {text}"),
            Self::BigNumber(text) => write!(f, "(big number) {text}"),
            Self::Verbatim(bytes) => write!(f, "(verbatim) {}", quoted(bytes)),
            Self::Map(items) => write!(f, "map{items:?}"),
            Self::Set(items) => write!(f, "set{items:?}"),
            Self::Push(items) => write!(f, "push{items:?}"),
        }
    }
}
