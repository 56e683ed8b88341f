//! Lua 5.1's patterns. Its own matcher recurses without limit and cannot be interrupted; this one
//! has a limit, and reports its work as it goes.
//!
//! A pattern is read as it is matched, so an error in it shows only if matching gets that far.

const CAPTURES_MAX: usize = 32;
/// Repetitions, options and captures that may be open at once.
const DEPTH_MAX: usize = 1000;
const STEPS_PER_REPORT: usize = 1000;

/// Lua's message.
pub type PatternError = &'static str;

#[derive(Clone, Copy)]
pub enum Capture {
    Open(usize),
    Text(usize, usize),
    Position(usize),
}

/// What one byte is tested against.
#[derive(Clone, Copy)]
enum ByteClass<'a> {
    Any,
    /// A letter after `%` names a class; any other byte there stands for itself.
    Escaped(u8),
    Literal(u8),
    /// What is between the brackets.
    Set(&'a [u8]),
}

impl<'a> ByteClass<'a> {
    /// Splits it off a pattern that is not empty.
    fn parse(pattern: &'a [u8]) -> Result<(Self, &'a [u8]), PatternError> {
        match pattern {
            [b'.', rest @ ..] => Ok((Self::Any, rest)),
            [b'%', escaped, rest @ ..] => Ok((Self::Escaped(*escaped), rest)),
            [b'%'] | [] => Err("malformed pattern (ends with '%')"),
            [b'[', rest @ ..] => {
                // The first member may be a `]`.
                let mut len = usize::from(rest.starts_with(b"^"));
                while let Some(&member) = rest.get(len) {
                    len += if member == b'%' { 2 } else { 1 };
                    if rest.get(len) == Some(&b']') {
                        return Ok((Self::Set(&rest[..len]), &rest[len + 1..]));
                    }
                }
                Err("malformed pattern (missing ']')")
            }
            [literal, rest @ ..] => Ok((Self::Literal(*literal), rest)),
        }
    }

    fn accepts(self, byte: u8) -> bool {
        match self {
            Self::Any => true,
            Self::Literal(literal) => byte == literal,
            Self::Escaped(class) => is_in_class(byte, class),
            Self::Set([b'^', members @ ..]) => !is_in_set(byte, members),
            Self::Set(members) => is_in_set(byte, members),
        }
    }

    /// The work of one test.
    fn steps(self) -> usize {
        if let Self::Set(members) = self { members.len() } else { 1 }
    }
}

fn is_in_class(byte: u8, class: u8) -> bool {
    let is_member = match class.to_ascii_lowercase() {
        b'a' => byte.is_ascii_alphabetic(),
        b'c' => byte.is_ascii_control(),
        b'd' => byte.is_ascii_digit(),
        b'l' => byte.is_ascii_lowercase(),
        b'p' => byte.is_ascii_punctuation(),
        b's' => matches!(byte, b' ' | b'\t'..=b'\r'),
        b'u' => byte.is_ascii_uppercase(),
        b'w' => byte.is_ascii_alphanumeric(),
        b'x' => byte.is_ascii_hexdigit(),
        b'z' => byte == 0,
        _ => return byte == class,
    };
    is_member == class.is_ascii_lowercase()
}

fn is_in_set(byte: u8, mut members: &[u8]) -> bool {
    loop {
        let is_member;
        (is_member, members) = match members {
            [] => return false,
            [b'%', class, rest @ ..] => (is_in_class(byte, *class), rest),
            // A range has taken the first `%` of a pair, so this one escapes the closing bracket.
            [b'%'] => return byte == b']',
            [low, b'-', high, rest @ ..] => ((*low..=*high).contains(&byte), rest),
            [member, rest @ ..] => (byte == *member, rest),
        };
        if is_member {
            return true;
        }
    }
}

pub struct Matcher<'a, R> {
    pub text: &'a [u8],
    captures: [Capture; CAPTURES_MAX],
    capture_count: usize,
    /// Is told of the steps taken.
    report: R,
    unreported_steps: usize,
}

/// Where a match ends, if there is one.
type Outcome = Result<Option<usize>, PatternError>;

impl<'a, R: Fn(usize)> Matcher<'a, R> {
    pub fn new(text: &'a [u8], report: R) -> Self {
        let captures = [Capture::Position(0); CAPTURES_MAX];
        Self { text, captures, capture_count: 0, report, unreported_steps: 0 }
    }

    /// Those of the last match.
    pub fn captures(&self) -> &[Capture] {
        &self.captures[..self.capture_count]
    }

    pub fn match_at(&mut self, start: usize, pattern: &[u8]) -> Outcome {
        self.capture_count = 0;
        self.sequence(start, pattern, 0)
    }

    fn count_steps(&mut self, steps: usize) {
        self.unreported_steps += steps;
        if self.unreported_steps >= STEPS_PER_REPORT {
            (self.report)(std::mem::take(&mut self.unreported_steps));
        }
    }

    fn accepts(&mut self, single: ByteClass, at: usize) -> bool {
        self.count_steps(single.steps());
        self.text.get(at).is_some_and(|&byte| single.accepts(byte))
    }

    fn sequence(&mut self, mut at: usize, mut pattern: &[u8], depth: usize) -> Outcome {
        if depth > DEPTH_MAX {
            return Err("pattern too complex");
        }
        loop {
            self.count_steps(1);
            let next;
            (next, pattern) = match pattern {
                [] => return Ok(Some(at)),
                [b'$'] => return Ok((at == self.text.len()).then_some(at)),
                [b'(', b')', rest @ ..] => {
                    return self.open(Capture::Position(at), at, rest, depth);
                }
                [b'(', rest @ ..] => return self.open(Capture::Open(at), at, rest, depth),
                [b')', rest @ ..] => return self.close(at, rest, depth),
                [b'%', b'b', open, close, rest @ ..] => (self.balanced(at, *open, *close), rest),
                [b'%', b'b', ..] => return Err("unbalanced pattern"),
                [b'%', b'f', set @ ..] => self.frontier(at, set)?,
                [b'%', digit @ b'0'..=b'9', rest @ ..] => {
                    (self.repeated_capture(at, *digit)?, rest)
                }
                _ => match ByteClass::parse(pattern)? {
                    (single, [b'*', rest @ ..]) => return self.longest(single, at, 0, rest, depth),
                    (single, [b'+', rest @ ..]) => return self.longest(single, at, 1, rest, depth),
                    (single, [b'-', rest @ ..]) => return self.shortest(single, at, rest, depth),
                    (single, [b'?', rest @ ..]) => {
                        if self.accepts(single, at)
                            && let Some(end) = self.sequence(at + 1, rest, depth + 1)?
                        {
                            return Ok(Some(end));
                        }
                        (Some(at), rest)
                    }
                    (single, rest) => (self.accepts(single, at).then_some(at + 1), rest),
                },
            };
            let Some(next) = next else { return Ok(None) };
            at = next;
        }
    }

    fn longest(
        &mut self,
        single: ByteClass,
        at: usize,
        least: usize,
        rest: &[u8],
        depth: usize,
    ) -> Outcome {
        let most = (at..).take_while(|&at| self.accepts(single, at)).count();
        let mut tries =
            (least..=most).rev().map(|count| self.sequence(at + count, rest, depth + 1));
        tries.find(|outcome| *outcome != Ok(None)).unwrap_or(Ok(None))
    }

    fn shortest(&mut self, single: ByteClass, mut at: usize, rest: &[u8], depth: usize) -> Outcome {
        loop {
            let end = self.sequence(at, rest, depth + 1)?;
            if end.is_some() || !self.accepts(single, at) {
                return Ok(end);
            }
            at += 1;
        }
    }

    fn open(&mut self, capture: Capture, at: usize, rest: &[u8], depth: usize) -> Outcome {
        *self.captures.get_mut(self.capture_count).ok_or("too many captures")? = capture;
        self.capture_count += 1;
        let end = self.sequence(at, rest, depth + 1)?;
        self.capture_count -= usize::from(end.is_none());
        Ok(end)
    }

    fn close(&mut self, at: usize, rest: &[u8], depth: usize) -> Outcome {
        let innermost = self.captures().iter().enumerate().rev().find_map(|(index, capture)| {
            if let Capture::Open(start) = *capture { Some((index, start)) } else { None }
        });
        let (index, start) = innermost.ok_or("invalid pattern capture")?;
        self.captures[index] = Capture::Text(start, at);
        let end = self.sequence(at, rest, depth + 1)?;
        if end.is_none() {
            self.captures[index] = Capture::Open(start);
        }
        Ok(end)
    }

    fn balanced(&mut self, at: usize, open: u8, close: u8) -> Option<usize> {
        let inside = self.text[at..].strip_prefix(&[open])?;
        let mut unclosed = 1usize;
        let last = inside.iter().position(|&byte| {
            unclosed =
                if byte == close { unclosed - 1 } else { unclosed + usize::from(byte == open) };
            unclosed == 0
        });
        self.count_steps(last.unwrap_or(inside.len()));
        last.map(|last| at + last + 2)
    }

    fn frontier<'p>(
        &mut self,
        at: usize,
        pattern: &'p [u8],
    ) -> Result<(Option<usize>, &'p [u8]), PatternError> {
        if !pattern.starts_with(b"[") {
            return Err("missing '[' after '%f' in pattern");
        }
        let (set, rest) = ByteClass::parse(pattern)?;
        self.count_steps(set.steps());
        // Beyond either end of the text there is a NUL.
        let accepts = |at| set.accepts(self.text.get(at).copied().unwrap_or(0));
        Ok(((!accepts(at.wrapping_sub(1)) && accepts(at)).then_some(at), rest))
    }

    fn repeated_capture(&mut self, at: usize, digit: u8) -> Outcome {
        match self.captures().get(usize::from(digit.wrapping_sub(b'1'))) {
            Some(&Capture::Text(start, end)) => {
                self.count_steps(end - start);
                Ok(self.text[at..].starts_with(&self.text[start..end]).then_some(at + end - start))
            }
            Some(Capture::Position(_)) => Ok(None),
            Some(Capture::Open(_)) | None => Err("invalid capture index"),
        }
    }
}
