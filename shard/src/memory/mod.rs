//! Memory that is laid out by hand.

mod heap;
mod mapping;
mod poison;
mod shared;
mod thin;

pub(crate) use heap::Heap;
pub use mapping::{HUGE_PAGE_BYTES, Mapping};
pub use shared::{SharedBuffer, SharedBytes};
pub use thin::{ThinBuffer, ThinBytes, size_class};

pub const CACHE_LINE_BYTES: usize = 64;

/// Starts loading the cache line at `address`, which need not be valid.
#[inline(always)]
#[allow(unsafe_code)]
pub fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: A prefetch is a hint: it never faults and changes no program state.
    unsafe {
        std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: As above.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = address;
}
