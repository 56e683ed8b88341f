//! An input read as a series of decisions, for targets whose subject is not a format.

/// Ends a step. Unlike a length, it keeps a change to one step from shifting all later ones.
const STEP_END: u8 = 0xff;
const STEPS_MAX: usize = 100;
/// A byte from here up makes an [unusual](Choices::is_unusual) choice.
const UNUSUAL: u8 = 0xf0;

/// Once the bytes are used up, every choice is the first.
pub struct Choices<'a>(pub &'a [u8]);

impl<'a> Choices<'a> {
    pub fn steps(input: &'a [u8]) -> impl Iterator<Item = Self> {
        input.split(|&byte| byte == STEP_END).take(STEPS_MAX).map(Self)
    }

    /// For a seed: a step that begins with `start`, and goes on by chance with nothing unusual.
    pub fn random_step(start: &[u8], rng: &mut fastrand::Rng) -> Vec<u8> {
        let rest = (0..24).map(|_| rng.u8(..UNUSUAL));
        start.iter().copied().chain(rest).chain([STEP_END]).collect()
    }

    pub fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    pub fn flag(&mut self) -> bool {
        self.byte() % 2 == 1
    }

    /// Takes a byte only if the answer is yes.
    pub fn is_unusual(&mut self) -> bool {
        self.0.first().is_some_and(|&byte| byte >= UNUSUAL) && self.0.split_off_first().is_some()
    }

    pub fn below(&mut self, count: usize) -> usize {
        usize::from(self.byte()) % count
    }

    pub fn among<'o, T>(&mut self, options: &'o [T]) -> &'o T {
        &options[self.below(options.len())]
    }

    pub fn one_of<T: Copy, const N: usize>(&mut self, options: [T; N]) -> T {
        *self.among(&options)
    }

    pub fn bytes(&mut self, len_max: usize) -> &'a [u8] {
        let len = self.below(len_max + 1).min(self.0.len());
        self.0.split_off(..len).unwrap_or_default()
    }
}
