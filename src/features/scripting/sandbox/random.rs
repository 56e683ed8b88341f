//! `math.random` as POSIX's `lrand48`, so that a seed gives the numbers that it gives in Redis.
//!
//! One sequence serves all threads, or each would repeat the others' numbers. A run that seeds it
//! draws from a copy, which no other thread can disturb.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::Replacement;
use crate::features::scripting::engine::run;
use crate::features::scripting::engine::stack::Stack;

pub const REPLACEMENTS: &[Replacement] =
    &[("math", "random", random), ("math", "randomseed", randomseed)];

static SHARED_STATE: AtomicU64 = AtomicU64::new(seeded(0x1234_ABCD));

const fn seeded(seed: u32) -> u64 {
    (seed as u64) << 16 | 0x330E
}

fn advanced(state: u64) -> u64 {
    state.wrapping_mul(0x5_DEEC_E66D).wrapping_add(0xB) & ((1 << 48) - 1)
}

fn set_state(state: u64) {
    run::with(|run| run.random_state = Some(state));
    SHARED_STATE.store(state, Relaxed);
}

/// From 0 to just under 1.
fn draw() -> f64 {
    const RANGE: u64 = i32::MAX as u64;
    let earlier = match run::with(|run| run.random_state) {
        Some(own) => {
            set_state(advanced(own));
            own
        }
        None => SHARED_STATE.update(Relaxed, Relaxed, advanced),
    };
    ((advanced(earlier) >> 17) % RANGE) as f64 / RANGE as f64
}

fn random(stack: &mut Stack) -> i32 {
    let fraction = draw();
    let bound = |arg| f64::from(stack.integer_arg(arg) as i32);
    let (low, high) = match stack.len() {
        0 => {
            stack.push_number(fraction);
            return 1;
        }
        1 => (1.0, bound(1)),
        2 => (bound(1), bound(2)),
        _ => stack.raise(&[b"wrong number of arguments"]),
    };
    if low > high {
        stack.refuse_arg(stack.len(), c"interval is empty");
    }
    stack.push_number((fraction * (high - low + 1.0)).floor() + low);
    1
}

fn randomseed(stack: &mut Stack) -> i32 {
    set_state(seeded(stack.integer_arg(1) as u32));
    0
}
