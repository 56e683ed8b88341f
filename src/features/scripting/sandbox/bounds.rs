//! Guards on the standard functions whose loops Lua 5.1 lets a script make as long as it likes,
//! out of the hook's sight.

use super::{Replacement, views};
use crate::features::scripting::engine::run;
use crate::features::scripting::engine::stack::{Kind, Stack};

/// A span of a table up to this long is not worth checking.
const SHORT_SPAN: usize = 4096;
/// What Lua needs for an item of an array.
const ITEM_BYTES: usize = 16;

pub const REPLACEMENTS: &[Replacement] = &[
    ("", "unpack", unpack),
    ("", "collectgarbage", collectgarbage),
    ("table", "insert", insert),
    ("table", "remove", remove),
    ("table", "sort", sort),
    ("table", "concat", walk_items),
    ("table", "maxn", walk_items),
    ("table", "foreachi", foreachi),
    ("table", "foreach", foreach),
];

/// Lua truncates positions to an `int`.
fn position_arg(stack: &Stack, arg: i32, default: i64) -> i64 {
    (stack.integer_arg_or(arg, default) as i32).into()
}

fn border(stack: &Stack) -> i64 {
    stack.expect(1, Kind::Table);
    stack.border(1) as i64
}

/// Accounts for a walk from `first` to `last`. A handful of keys can put a table's border in the
/// billions, and a position can be anything, but real items take memory.
fn count_span(stack: &Stack, first: i64, last: i64) {
    let span = usize::try_from(last - first).unwrap_or(0);
    if last >= i32::MAX.into() || (span > SHORT_SPAN && span > stack.used_bytes() / ITEM_BYTES) {
        stack.raise(&[b"position is too far from the items of the table"]);
    }
    run::count_steps(stack, span);
}

/// Lua's own overflows when it counts a huge range.
fn unpack(stack: &mut Stack) -> i32 {
    let border = border(stack);
    let (first, last) = (position_arg(stack, 2, 1), position_arg(stack, 3, border));
    let count =
        i32::try_from((last - first + 1).max(0)).ok().filter(|&count| stack.make_room(count));
    let Some(count) = count else { stack.raise(&[b"too many results to unpack"]) };
    (first..=last).for_each(|position| stack.push_item(1, position as i32));
    count
}

fn collectgarbage(stack: &mut Stack) -> i32 {
    run::with(|run| run.has_tuned_collector = true);
    run::count_steps(stack, run::STEPS_PER_CHECK);
    stack.delegate()
}

fn insert(stack: &mut Stack) -> i32 {
    views::refuse_view(stack);
    if stack.len() == 3 {
        let border = border(stack);
        count_span(stack, position_arg(stack, 2, border), border);
    }
    stack.delegate()
}

fn remove(stack: &mut Stack) -> i32 {
    views::refuse_view(stack);
    let border = border(stack);
    let position = position_arg(stack, 2, border);
    if position >= 1 {
        count_span(stack, position, border);
    }
    stack.delegate()
}

/// Puts a native function that counts its calls in the place of a second argument that is not Lua.
fn count_callbacks(stack: &mut Stack) {
    fn call_counted(stack: &mut Stack) -> i32 {
        run::count_steps(stack, 10);
        if stack.kind(Stack::captured(1)) == Kind::Nil {
            stack.push_boolean(stack.is_less(1, 2));
        } else {
            stack.push_copy(Stack::captured(1));
            stack.insert(1);
            stack.call(2, 1);
        }
        1
    }
    stack.set_len(2);
    if stack.kind(2) == Kind::Nil || stack.is_native(2) {
        stack.push_closure(call_counted, 1);
    }
}

/// Lua's quicksort is quadratic on input that is made for it.
fn sort(stack: &mut Stack) -> i32 {
    views::refuse_view(stack);
    let border = border(stack);
    count_span(stack, 1, border);
    if border as usize > SHORT_SPAN || stack.is_native(2) {
        count_callbacks(stack);
    }
    stack.delegate()
}

fn walk_items(stack: &mut Stack) -> i32 {
    run::count_steps(stack, border(stack) as usize);
    stack.delegate()
}

fn foreachi(stack: &mut Stack) -> i32 {
    count_span(stack, 1, border(stack));
    foreach(stack)
}

fn foreach(stack: &mut Stack) -> i32 {
    stack.expect(1, Kind::Table);
    stack.expect(2, Kind::Function);
    views::unwrap_view(stack);
    count_callbacks(stack);
    stack.delegate()
}
