//! The extension's allocator: the system's, with every block entered in the [`ledger`].

use std::alloc::{GlobalAlloc, Layout, System};
use std::mem::MaybeUninit;

use crate::ledger::{self, Account};
use crate::matrix::give_back;

/// What the system's allocator keeps beside a block, on average. It matters for short labels.
const OVERHEAD: i64 = 16;
/// The least block whose pages are given back near a limit.
const GIVEN_BACK: usize = 128 << 10;

/// The alignment of the scratch that faer's products keep on each thread. It is twice the size of
/// the largest cache and is mostly never touched, so it is not entered.
const SCRATCH_ALIGNMENT: usize = 4096;

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[inline]
fn enter(block: *mut u8, layout: Layout, bytes: i64) -> *mut u8 {
    if !block.is_null() && layout.align() < SCRATCH_ALIGNMENT {
        ledger::enter(bytes);
    }
    block
}

// SAFETY: every request goes to the system's allocator unchanged, and the ledger neither allocates
// nor unwinds when a block is entered.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are those that `System` needs.
        enter(unsafe { System.alloc(layout) }, layout, layout.size() as i64 + OVERHEAD)
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as above.
        enter(unsafe { System.alloc_zeroed(layout) }, layout, layout.size() as i64 + OVERHEAD)
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: as above.
        enter(
            unsafe { System.realloc(block, layout, size) },
            layout,
            size as i64 - layout.size() as i64,
        )
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let size = layout.size();
        // Freed pages that the system's allocator kept would be in the process and not in the total.
        let is_tight = |account: &Account| account.is_tight_for(size);
        if size >= GIVEN_BACK && ledger::with_account(is_tight) == Some(true) {
            // SAFETY: the block has this size, and is ours alone until it is freed below.
            give_back(unsafe {
                std::slice::from_raw_parts_mut(block.cast::<MaybeUninit<u8>>(), size)
            });
        }
        enter(block, layout, -(size as i64) - OVERHEAD);
        // SAFETY: the block came from `System`, with this layout.
        unsafe { System.dealloc(block, layout) };
    }
}
