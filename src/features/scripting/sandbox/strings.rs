//! The string functions that take patterns, on a matcher that can be stopped, and `string.rep`.

use std::ops::Range;

use super::Replacement;
use super::matcher::{Capture, Matcher};
use crate::features::scripting::engine::stack::{Builder, Kind, Pinned, Stack, State};
use crate::features::scripting::engine::{run, until_nul};

pub const REPLACEMENTS: &[Replacement] = &[
    ("string", "find", find),
    ("string", "match", first_match),
    ("string", "gmatch", gmatch),
    ("string", "gfind", gmatch),
    ("string", "gsub", |stack| stack.with_pinned(gsub)),
    ("string", "rep", |stack| stack.with_pinned(rep)),
];

/// A pattern at work on a text, for the native function that owns `stack`.
struct Search<'a, R> {
    stack: State,
    matcher: Matcher<'a, R>,
    pattern: &'a [u8],
    is_anchored: bool,
}

fn search<'a>(stack: State, text: &'a [u8], pattern: &'a [u8]) -> Search<'a, impl Fn(usize)> {
    let matcher = Matcher::new(text, move |steps| run::count_steps(&stack, steps));
    Search { stack, matcher, pattern: until_nul(pattern), is_anchored: false }
}

impl<R: Fn(usize)> Search<'_, R> {
    /// Lets a leading `^` be an anchor.
    fn with_anchor(mut self) -> Self {
        if let [b'^', rest @ ..] = self.pattern {
            (self.pattern, self.is_anchored) = (rest, true);
        }
        self
    }

    fn first_from(&mut self, first: usize) -> Option<Range<usize>> {
        let last = if self.is_anchored { first } else { usize::MAX };
        (first..=last.min(self.matcher.text.len())).find_map(|start| {
            let end = self.matcher.match_at(start, self.pattern);
            Some(start..end.unwrap_or_else(|error| self.stack.raise(&[error.as_bytes()]))?)
        })
    }

    /// The whole match stands in for the first capture of a pattern that has none.
    fn push_capture(&self, index: usize, whole: &Range<usize>) {
        let (stack, text) = (self.stack, self.matcher.text);
        match self.matcher.captures().get(index) {
            Some(&Capture::Text(start, end)) => stack.push_bytes(&text[start..end]),
            Some(&Capture::Position(at)) => stack.push_number((at + 1) as f64),
            Some(Capture::Open(_)) => stack.raise(&[b"unfinished capture"]),
            None if index == 0 => stack.push_bytes(&text[whole.clone()]),
            None => stack.raise(&[b"invalid capture index"]),
        }
    }

    fn push_captures(&self, least: usize, whole: &Range<usize>) -> i32 {
        let count = self.matcher.captures().len().max(least);
        if !self.stack.make_room(count as i32 + 4) {
            self.stack.raise(&[b"stack overflow (too many captures)"]);
        }
        (0..count).for_each(|index| self.push_capture(index, whole));
        count as i32
    }

    /// Adds what `gsub`'s third argument makes of a match.
    fn add_replacement(&self, args: Pinned, result: &mut Builder, whole: &Range<usize>) {
        let stack = &mut *result.stack;
        match stack.kind(3) {
            Kind::Function => {
                stack.push_copy(3);
                stack.call(self.push_captures(1, whole), 1);
            }
            Kind::Table => {
                self.push_capture(0, whole);
                stack.push_indexed(3);
            }
            _ => return self.add_template(result, args.bytes_arg(3), whole),
        }
        if !stack.is_true(-1) {
            stack.pop(1);
            result.add(&self.matcher.text[whole.clone()]);
        } else if stack.bytes(-1).is_some() {
            result.add_top();
        } else {
            stack.raise(&[b"invalid replacement value (a ", stack.type_name(-1), b")"]);
        }
    }

    fn add_template(&self, result: &mut Builder, mut template: &[u8], whole: &Range<usize>) {
        run::count_steps(&self.stack, template.len());
        while let Some(escape) = memchr::memchr(b'%', template) {
            result.add(&template[..escape]);
            // A `%` at the very end escapes the NUL that follows every Lua string.
            match template.get(escape + 1).copied().unwrap_or(0) {
                b'0' => result.add(&self.matcher.text[whole.clone()]),
                digit @ b'1'..=b'9' => {
                    self.push_capture(usize::from(digit - b'1'), whole);
                    result.add_top();
                }
                escaped => result.add(&[escaped]),
            }
            template = template.get(escape + 2..).unwrap_or_default();
        }
        result.add(template);
    }
}

/// The text, the pattern, and the offset at which to start.
fn search_args(stack: &Stack) -> (&[u8], &[u8], usize) {
    let (text, pattern) = (stack.bytes_arg(1), stack.bytes_arg(2));
    let len = text.len() as i64;
    let position = stack.integer_arg_or(3, 1);
    let offset = if position < 0 { position + len } else { position - 1 };
    (text, pattern, offset.clamp(0, len) as usize)
}

fn no_match(stack: &Stack) -> i32 {
    stack.push_nil();
    1
}

fn find(stack: &mut Stack) -> i32 {
    let (text, pattern, first) = search_args(stack);
    let mut search = search(stack.state(), text, pattern).with_anchor();
    let is_special = |byte| b"^$*+?.([%-".contains(byte);
    let found = if stack.is_true(4) || !until_nul(pattern).iter().any(is_special) {
        let offset = memchr::memmem::find(&text[first..], pattern);
        offset.map(|offset| first + offset..first + offset + pattern.len())
    } else {
        search.first_from(first)
    };
    let Some(whole) = found else { return no_match(stack) };
    stack.push_number((whole.start + 1) as f64);
    stack.push_number(whole.end as f64);
    2 + search.push_captures(0, &whole)
}

fn first_match(stack: &mut Stack) -> i32 {
    let (text, pattern, first) = search_args(stack);
    let mut search = search(stack.state(), text, pattern).with_anchor();
    search
        .first_from(first)
        .map_or_else(|| no_match(stack), |whole| search.push_captures(1, &whole))
}

/// Where to look for the match that follows `whole`.
fn after(whole: &Range<usize>) -> usize {
    whole.end + usize::from(whole.is_empty())
}

fn gmatch(stack: &mut Stack) -> i32 {
    fn next_match(stack: &mut Stack) -> i32 {
        let [text, pattern, offset] = [1, 2, 3].map(Stack::captured);
        let mut search = search(stack.state(), stack.bytes_arg(text), stack.bytes_arg(pattern));
        let Some(whole) = search.first_from(stack.integer_arg(offset) as usize) else { return 0 };
        stack.replace_number(offset, after(&whole) as f64);
        search.push_captures(1, &whole)
    }
    stack.bytes_arg(1);
    stack.bytes_arg(2);
    stack.set_len(2);
    stack.push_number(0.0);
    run::note_hidden_state();
    stack.push_closure(next_match, 3);
    1
}

fn gsub(args: Pinned, stack: &mut Stack) -> i32 {
    let text = args.bytes_arg(1);
    let mut search = search(stack.state(), text, args.bytes_arg(2)).with_anchor();
    let mut count_max = stack.integer_arg_or(4, i32::MAX.into()) as i32;
    if search.is_anchored {
        count_max = count_max.min(1);
    }
    if !matches!(stack.kind(3), Kind::Number | Kind::String | Kind::Table | Kind::Function) {
        stack.refuse_arg(3, c"string/function/table expected");
    }
    let mut count = 0;
    stack.push_built(|result| {
        let (mut copied, mut next) = (0, 0);
        while count < count_max
            && let Some(whole) = search.first_from(next)
        {
            result.add(&text[copied..whole.start]);
            search.add_replacement(args, result, &whole);
            (copied, next) = (whole.end, after(&whole));
            count += 1;
        }
        result.add(&text[copied..]);
    });
    stack.push_number(count.into());
    2
}

/// Lua's own takes a turn for each repetition, even of nothing, and lets the count wrap around.
fn rep(args: Pinned, stack: &mut Stack) -> i32 {
    let text = args.bytes_arg(1);
    let count = usize::try_from(stack.integer_arg(2)).unwrap_or(0);
    let len = text.len().checked_mul(count).filter(|&len| len <= i32::MAX as usize);
    let Some(len) = len else { stack.raise(&[b"resulting string too large"]) };
    stack.push_built(|result| {
        for _ in 0..count.min(len) {
            run::count_steps(result.stack, text.len());
            result.add(text);
        }
    });
    1
}
