//! Turns a valid command into one that is probably wrong. The command's name keeps its meaning.

use super::generator::{EXTREME_NUMBERS, Generator};
use crate::support::{Arg, Request};

pub fn mutate(request: &mut Request, random: &mut Generator) {
    let length = request.0.len();
    if length == 1 {
        return request.push(random.value());
    }
    let numbers: Vec<_> = (1..length).filter(|&index| request.integer(index).is_some()).collect();
    let (index, other) = (random.rng.usize(1..length), random.rng.usize(1..length));
    let args = &mut request.0;
    match random.rng.u32(..10) {
        0 => drop(args.remove(index)),
        1 => args.truncate(index),
        2 => args.insert(random.rng.usize(1..=length), random.value()),
        3 => args.push(args[index].clone()),
        4 => args.swap(index, other),
        5 => corrupt(&mut args[index], random),
        6 => flip_case(&mut args[random.rng.usize(..length)], random),
        _ => {
            let index = if numbers.is_empty() { index } else { random.pick(&numbers) };
            args[index] = random.pick(EXTREME_NUMBERS).to_arg();
        }
    }
}

fn corrupt(arg: &mut Vec<u8>, random: &mut Generator) {
    match random.rng.u32(..3) {
        0 => arg.clear(),
        1 => drop(arg.pop()),
        _ => arg.insert(random.rng.usize(..=arg.len()), random.pick(b"x -.(\n\xfe")),
    }
}

fn flip_case(arg: &mut [u8], random: &mut Generator) {
    for letter in arg.iter_mut().filter(|byte| byte.is_ascii_alphabetic()) {
        if random.rng.bool() {
            *letter ^= b'a' ^ b'A';
        }
    }
}
