//! Which sizes are measured, and on which cores.

use std::collections::BTreeMap;
use std::{fs, iter};

/// Powers of two below `largest`, and `largest` itself.
pub fn sizes(largest: usize) -> Vec<usize> {
    let powers = iter::successors(Some(1), |size| Some(size * 2));
    powers.take_while(|&size| size < largest).chain([largest]).collect()
}

/// The lowest-numbered hardware thread of the physical core that `core` belongs to.
pub fn physical_core(core: usize) -> usize {
    let path = format!("/sys/devices/system/cpu/cpu{core}/topology/thread_siblings_list");
    let first = |list: String| list.trim().split([',', '-']).next()?.parse().ok();
    fs::read_to_string(path).ok().and_then(first).unwrap_or(core)
}

/// Orders `cores` so that the halves share no physical core, where their number allows it, and each
/// half lists a thread of every physical core before any second thread. Linux's own numbering
/// commonly puts a core's two threads in different halves.
pub fn in_halves(cores: &[usize], physical: impl Fn(usize) -> usize) -> Vec<usize> {
    let mut siblings: BTreeMap<usize, Vec<usize>> = BTreeMap::new();
    for &core in cores {
        siblings.entry(physical(core)).or_default().push(core);
    }
    let mut ranked: Vec<_> =
        siblings.into_values().flat_map(|threads| threads.into_iter().enumerate()).collect();
    let (first, second) = ranked.split_at_mut(cores.len() / 2);
    first.sort_unstable();
    second.sort_unstable();
    ranked.into_iter().map(|(_, core)| core).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_double_and_end_at_the_largest() {
        assert_eq!(sizes(1), [1]);
        assert_eq!(sizes(8), [1, 2, 4, 8]);
        assert_eq!(sizes(12), [1, 2, 4, 8, 12]);
    }

    #[test]
    fn a_physical_core_stays_in_one_half() {
        let cores: Vec<_> = (0..8).collect();
        assert_eq!(in_halves(&cores, |core| core % 4), [0, 1, 4, 5, 2, 3, 6, 7]);
        assert_eq!(in_halves(&cores, |core| core / 2), [0, 2, 1, 3, 4, 6, 5, 7]);
        assert_eq!(in_halves(&cores, |core| core), cores);
    }
}
