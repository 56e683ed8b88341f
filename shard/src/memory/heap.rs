//! The allocator for one shard's entries.
//!
//! Blocks of one size class share a 64 KiB page. Classes step by 8 bytes where general allocators
//! step by 16, which is an eighth of a typical entry, and the heap travels with its shard, so it
//! needs no atomics whichever thread runs it. Empty pages go back to the system in the background,
//! and the heap names the blocks that must move for a sparse page to become empty.
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::ptr::NonNull;

use super::poison::set_accessible;
use super::{CACHE_LINE_BYTES, HUGE_PAGE_BYTES, Mapping};

const PAGE_BYTES: usize = Heap::PAGE_BYTES;
const REGION_BYTES: usize = 16 * HUGE_PAGE_BYTES;
const ALIGN: usize = 8;
const CLASS_COUNT: usize = class_of(Heap::BLOCK_BYTES_MAX).0 + 1;
/// Empty pages that stay resident, so that a shard in steady state makes no system calls.
const SPARE_PAGES_MAX: usize = 32;
/// Below this share of a memory limit, the unused part of a huge page would be too much of it.
const HUGE_PAGES_SHARE_BYTES_MIN: usize = 64 << 20;
/// Pages that are compared to find a sparse one.
const SPARSE_PAGE_DRAWS: usize = 8;

/// For each class, its block size and a block's share of its page, the unused end included.
const CLASSES: [(usize, usize); CLASS_COUNT] = {
    let mut classes = [(ALIGN, ALIGN); CLASS_COUNT];
    let mut size = ALIGN;
    while size <= Heap::BLOCK_BYTES_MAX {
        let (class, block_bytes) = class_of(size);
        classes[class] = (block_bytes, PAGE_BYTES / blocks_per_page(block_bytes));
        size += ALIGN;
    }
    classes
};

/// The start of every page in use.
struct Page {
    /// Freed blocks, linked through their first word.
    freed: Option<NonNull<u8>>,
    /// Offset of the first block never handed out.
    fresh_offset: usize,
    blocks_left: usize,
    /// This page's place in its class's list, while `blocks_left` is above zero.
    list_index: usize,
}

pub struct Heap {
    /// For each class, the pages that have room.
    open: [Vec<NonNull<Page>>; CLASS_COUNT],
    /// For each class, the blocks that those pages have room for.
    room: [usize; CLASS_COUNT],
    pages_in_use: usize,
    empty: Vec<NonNull<Page>>,
    released: Vec<NonNull<Page>>,
    regions: Vec<Mapping>,
    /// Bytes of the last region that have been made into pages.
    region_used: usize,
    used_bytes: usize,
    spare_pages: usize,
    wants_huge_pages: bool,
}

// SAFETY: The pointers lead into regions that the heap owns.
unsafe impl Send for Heap {}

/// The class that holds `size` bytes, and its block size.
const fn class_of(size: usize) -> (usize, usize) {
    let (first_class, step) = match size {
        0..=256 => (0, 8),
        257..=1024 => (24, 32),
        _ => (48, 128),
    };
    let steps = size.div_ceil(step);
    (first_class + steps, steps * step)
}

const fn blocks_per_page(block_bytes: usize) -> usize {
    (PAGE_BYTES - CACHE_LINE_BYTES) / block_bytes
}

fn large_layout(size: usize) -> Layout {
    Layout::from_size_align(size, ALIGN).expect("an entry is far smaller than the address space")
}

impl Heap {
    /// Larger blocks come from the global allocator.
    pub const BLOCK_BYTES_MAX: usize = 4096;
    pub const PAGE_BYTES: usize = 64 << 10;

    pub fn new() -> Self {
        Self {
            open: std::array::from_fn(|_| Vec::new()),
            room: [0; CLASS_COUNT],
            pages_in_use: 0,
            empty: Vec::new(),
            released: Vec::new(),
            regions: Vec::new(),
            region_used: 0,
            used_bytes: 0,
            spare_pages: SPARE_PAGES_MAX,
            wants_huge_pages: true,
        }
    }

    /// Keeps what the heap holds in reserve small beside its share of a memory limit.
    pub fn fit_to(&mut self, share_bytes: usize) {
        self.spare_pages = (share_bytes / 256 / PAGE_BYTES).clamp(2, SPARE_PAGES_MAX);
        self.wants_huge_pages = share_bytes >= HUGE_PAGES_SHARE_BYTES_MIN;
    }

    /// Bytes in live blocks, not counting those from the global allocator.
    #[inline]
    pub fn used_bytes(&self) -> usize {
        self.used_bytes
    }

    /// Bytes that the pages in use have room for.
    #[inline]
    pub fn slack_bytes(&self) -> usize {
        self.pages_in_use * PAGE_BYTES - self.used_bytes
    }

    /// Bytes in all the pages that have not gone back to the system.
    pub fn held_bytes(&self) -> usize {
        (self.pages_in_use + self.empty.len()) * PAGE_BYTES
    }

    /// Bytes in the pages that moving blocks could empty.
    pub fn freeable_bytes(&self) -> usize {
        (0..CLASS_COUNT).map(|class| self.freeable_pages(class)).sum::<usize>() * PAGE_BYTES
    }

    fn freeable_pages(&self, class: usize) -> usize {
        match self.room[class] {
            0 => 0,
            room => room / blocks_per_page(CLASSES[class].0),
        }
    }

    /// What a request for `size` bytes really takes. Sizes that agree here may share a block.
    #[inline]
    pub fn block_bytes(size: usize) -> usize {
        if size > Self::BLOCK_BYTES_MAX { size } else { class_of(size).1 }
    }

    /// An uninitialised block of `size` bytes, aligned to 8, that lives until freed.
    #[inline]
    pub fn allocate(&mut self, size: usize) -> NonNull<u8> {
        assert!(size > 0);
        if size > Self::BLOCK_BYTES_MAX {
            let layout = large_layout(size);
            // SAFETY: The size is not zero.
            let block = unsafe { alloc::alloc(layout) };
            return NonNull::new(block).unwrap_or_else(|| alloc::handle_alloc_error(layout));
        }
        let (class, block_bytes) = class_of(size);
        let start = match self.open[class].last() {
            Some(&page) => page,
            None => self.open_page(class, block_bytes),
        };
        self.used_bytes += CLASSES[class].1;
        self.room[class] -= 1;
        // SAFETY: Listed pages are initialised and have room, either a freed block, which holds
        // the next link, or a fresh one inside the page.
        unsafe {
            let page = &mut *start.as_ptr();
            page.blocks_left -= 1;
            if page.blocks_left == 0 {
                self.open[class].pop();
            }
            if let Some(block) = page.freed {
                set_accessible(block, block_bytes, true);
                page.freed = block.cast().read();
                return block;
            }
            let block = start.cast::<u8>().add(page.fresh_offset);
            set_accessible(block, block_bytes, true);
            page.fresh_offset += block_bytes;
            block
        }
    }

    /// # Safety
    /// `block` came from this heap, for a size with the same [`Heap::block_bytes`], and is not
    /// used again.
    #[inline]
    pub unsafe fn free(&mut self, block: NonNull<u8>, size: usize) {
        if size > Self::BLOCK_BYTES_MAX {
            // SAFETY: `allocate` used this layout.
            return unsafe { alloc::dealloc(block.as_ptr(), large_layout(size)) };
        }
        let (class, block_bytes) = class_of(size);
        self.used_bytes -= CLASSES[class].1;
        self.room[class] += 1;
        let open = &mut self.open[class];
        // SAFETY: Pages are aligned to their size and start with their header. The block is ours
        // again and is large enough for a link. `moved` is another listed page.
        unsafe {
            let start = block.sub(block.addr().get() % PAGE_BYTES).cast::<Page>();
            let page = &mut *start.as_ptr();
            block.cast().write(page.freed);
            set_accessible(block, block_bytes, false);
            page.freed = Some(block);
            page.blocks_left += 1;
            if page.blocks_left == 1 {
                page.list_index = open.len();
                open.push(start);
            } else if (page.blocks_left + 1) * block_bytes > PAGE_BYTES - CACHE_LINE_BYTES {
                let index = page.list_index;
                open.swap_remove(index);
                if let Some(moved) = open.get(index) {
                    (*moved.as_ptr()).list_index = index;
                }
                self.room[class] -= page.blocks_left;
                self.pages_in_use -= 1;
                self.empty.push(start);
            }
        }
    }

    #[cold]
    fn open_page(&mut self, class: usize, block_bytes: usize) -> NonNull<Page> {
        let page = self.empty.pop().or_else(|| self.released.pop());
        let page = page.unwrap_or_else(|| self.carve_page());
        let header = Page {
            freed: None,
            fresh_offset: CACHE_LINE_BYTES,
            blocks_left: blocks_per_page(block_bytes),
            list_index: self.open[class].len(),
        };
        self.room[class] += header.blocks_left;
        self.pages_in_use += 1;
        // SAFETY: The page is mapped, aligned and unused.
        unsafe {
            page.write(header);
            set_accessible(
                page.cast::<u8>().add(CACHE_LINE_BYTES),
                PAGE_BYTES - CACHE_LINE_BYTES,
                false,
            );
        }
        self.open[class].push(page);
        page
    }

    fn carve_page(&mut self) -> NonNull<Page> {
        if self.regions.is_empty() || self.region_used == REGION_BYTES {
            let region = Mapping::new(REGION_BYTES);
            // A small shard should not pay for the unused part of a huge page.
            let small_bytes = match self.regions.len() {
                0 | 1 if !self.wants_huge_pages => REGION_BYTES,
                0 => 4 * HUGE_PAGE_BYTES,
                _ => 0,
            };
            region.set_huge_pages(0..small_bytes, false);
            region.set_huge_pages(small_bytes..REGION_BYTES, true);
            self.regions.push(region);
            self.region_used = 0;
        }
        let region = &self.regions[self.regions.len() - 1];
        // SAFETY: The region has at least one page left.
        let page = unsafe { region.start().add(self.region_used) };
        self.region_used += PAGE_BYTES;
        page.cast()
    }

    /// Up to `blocks_max` live blocks of a sparse page. As many new blocks of their size come from
    /// other pages that are in use already. With `resumes`, the last such page may be chosen again.
    pub fn sparse_blocks(&mut self, blocks_max: usize, resumes: bool) -> Vec<NonNull<u8>> {
        let class = (0..CLASS_COUNT).max_by_key(|&class| self.freeable_pages(class));
        let Some(class) = class.filter(|&class| self.freeable_pages(class) > 0) else {
            return Vec::new();
        };
        let (open, block_bytes) = (&mut self.open[class], CLASSES[class].0);
        let draws = (0..SPARSE_PAGE_DRAWS).map(|_| fastrand::usize(..open.len()));
        let mut is_free = [false; PAGE_BYTES / ALIGN];
        // SAFETY: Listed pages are initialised, and each freed block holds the next link. Offsets
        // below `fresh_offset` are inside the page.
        unsafe {
            let sparsest = draws
                .chain(resumes.then_some(0))
                .max_by_key(|&index| open[index].as_ref().blocks_left)
                .unwrap_or(0);
            // The first page of the list is the last to be filled.
            open.swap(0, sparsest);
            open[sparsest].as_mut().list_index = sparsest;
            open[0].as_mut().list_index = 0;
            let Page { freed, fresh_offset, .. } = open[0].read();
            let next_freed = |&block: &NonNull<u8>| {
                set_accessible(block, ALIGN, true);
                let next = block.cast().read();
                set_accessible(block, ALIGN, false);
                next
            };
            for block in std::iter::successors(freed, next_freed) {
                is_free[block.addr().get() % PAGE_BYTES / ALIGN] = true;
            }
            let offsets = (CACHE_LINE_BYTES..fresh_offset).step_by(block_bytes);
            let live = offsets.filter(|offset| !is_free[offset / ALIGN]).take(blocks_max);
            live.map(|offset| open[0].cast::<u8>().add(offset)).collect()
        }
    }

    #[inline]
    pub fn has_pages_to_release(&self) -> bool {
        self.empty.len() > self.spare_pages
    }

    /// Returns up to `pages_max` empty pages to the system.
    pub fn release_pages(&mut self, pages_max: usize) {
        self.release(self.empty.len().saturating_sub(self.spare_pages).min(pages_max));
    }

    /// The spare ones too.
    pub fn release_empty_pages(&mut self) {
        self.release(self.empty.len());
    }

    fn release(&mut self, count: usize) {
        for page in self.empty.drain(self.empty.len() - count..) {
            let offset_in =
                |region: &Mapping| page.addr().get().wrapping_sub(region.start().addr().get());
            let region = self.regions.iter().find(|region| offset_in(region) < region.bytes());
            let region = region.expect("every page lies in a region");
            let offset = offset_in(region);
            // Otherwise the kernel would fill the hole again to rebuild the huge page.
            region.set_huge_pages(0..REGION_BYTES, false);
            // SAFETY: The page holds no block, and `open_page` writes a new header before use.
            unsafe { region.release(offset..offset + PAGE_BYTES) };
            self.released.push(page);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn classes_are_dense_and_hold_their_sizes() {
        let mut previous = class_of(1);
        for size in 1..=Heap::BLOCK_BYTES_MAX {
            let (class, block_bytes) = class_of(size);
            assert!(block_bytes >= size && block_bytes.is_multiple_of(ALIGN));
            assert_eq!(class, previous.0 + usize::from(block_bytes != previous.1), "size {size}");
            previous = (class, block_bytes);
        }
    }

    #[test]
    fn blocks_never_overlap_and_all_pages_come_back() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut heap = Heap::new();
        let mut live: Vec<(NonNull<u8>, usize, u8)> = Vec::new();
        for step in 0..60_000 {
            let growing = step < 20_000 || (30_000..35_000).contains(&step);
            if rng.u8(..10) < if growing { 8 } else { 0 } {
                let (size, fill) =
                    (rng.usize(1..if step % 2 == 0 { 100 } else { 5000 }), rng.u8(..));
                let block = heap.allocate(size);
                // SAFETY: The block holds `size` bytes.
                unsafe { block.write_bytes(fill, size) };
                live.push((block, size, fill));
            } else if !live.is_empty() {
                let (block, size, fill) = live.swap_remove(rng.usize(..live.len()));
                // SAFETY: The block is live, was filled above, and is forgotten here.
                unsafe {
                    assert_eq!(std::slice::from_raw_parts(block.as_ptr(), size), vec![fill; size]);
                    heap.free(block, size);
                }
                heap.release_pages(1);
            }
        }
        assert_eq!((live.len(), heap.used_bytes(), heap.slack_bytes()), (0, 0, 0));
        assert_eq!(heap.room, [0; CLASS_COUNT]);
        assert!(heap.open.iter().all(Vec::is_empty) && !heap.released.is_empty());
    }
}
