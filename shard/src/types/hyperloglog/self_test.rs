//! What PFSELFTEST runs. It is short, since the shard's clients wait for it.

use super::{HyperLogLog, REGISTERS, dense};

const ELEMENTS: u32 = 100_000;
const SPARSE_BYTES_MAX: usize = 3000;
/// Six standard errors of a sketch with 16,384 registers.
const ERROR_MAX: f64 = 6.0 * 1.04 / 128.0;

/// Checks the packing of registers, that both forms agree, and the error of their estimates.
/// A failure says which did not hold.
pub fn self_test() -> Result<(), String> {
    check_packing()?;
    let (mut first, mut second) = (Vec::new(), Vec::new());
    let mut sketches =
        [(HyperLogLog::empty(&mut first), SPARSE_BYTES_MAX), (HyperLogLog::empty(&mut second), 0)];
    for count in 1..=ELEMENTS {
        let added =
            sketches.each_mut().map(|(sketch, limit)| sketch.add(&count.to_le_bytes(), *limit));
        if added[0] != added[1] {
            return Err(format!("the forms disagree on whether element {count} is new"));
        }
        if count.is_power_of_two() || count == ELEMENTS {
            let error_max = (f64::from(count) * ERROR_MAX).ceil() as u64;
            match sketches.each_ref().map(|(sketch, _)| sketch.estimate()) {
                [Ok(one), Ok(other)] if one == other && one.abs_diff(count.into()) <= error_max => {
                }
                estimates => return Err(format!("{count} elements were counted as {estimates:?}")),
            }
        }
    }
    Ok(())
}

fn check_packing() -> Result<(), String> {
    let mut rng = fastrand::Rng::with_seed(0);
    let ranks: Vec<_> = (0..REGISTERS).map(|_| rng.u8(..=dense::RANK_MAX)).collect();
    let mut body = vec![0; dense::BYTES];
    ranks.iter().enumerate().for_each(|(index, &rank)| _ = dense::raise(&mut body, index, rank));
    let mut read = Vec::new();
    dense::each_rank(&body, |_, rank| read.push(rank));
    if read == ranks { Ok(()) } else { Err("registers did not read back as written".into()) }
}
