//! Memory for tables that are read and written at random.

use std::ops::{Deref, DerefMut, Range};
use std::sync::{Mutex, MutexGuard, PoisonError};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::ledger::admit;
use crate::parallel::{each, update_chunks};

/// The numbers in a cache line.
const LINE: usize = 8;
const HUGE_PAGE: usize = 2 << 20;
/// The sizes of large blocks that glibc may take from its heap. Asked for zeros, it would write
/// them on one thread, and into small pages. Larger blocks come from the system as zeros.
const RECYCLED: Range<usize> = 1 << 20..64 << 20;
/// The least size of a matrix whose pages are given back when it is dropped.
const RELEASED: usize = 16 << 20;

/// Numbers that start on a cache line when they are made as zeros, so that a vector of four never
/// straddles two lines. An allocation that asked for the alignment would not get its zeros lazily.
#[derive(Debug, Default)]
pub(crate) struct Aligned {
    store: Vec<f64>,
    skipped: usize,
}

impl Aligned {
    pub(crate) fn zeros(len: usize) -> Self {
        let mut store = zeroed::<f64>(len + LINE - 1);
        let skipped = store.as_ptr().addr().wrapping_neg() / size_of::<f64>() % LINE;
        store.truncate(skipped + len);
        Self { store, skipped }
    }

    /// Cuts the numbers to `len`, or fills them out to it with zeros.
    pub(crate) fn resize(&mut self, len: usize) {
        self.store.resize(self.skipped + len, 0.0);
    }

    /// Cuts the numbers to `len`, and frees the rest.
    pub(crate) fn shrink_to(&mut self, len: usize) {
        self.store.truncate(self.skipped + len);
        self.store.shrink_to_fit();
    }

    pub(crate) fn into_vec(mut self) -> Vec<f64> {
        self.store.drain(..self.skipped);
        std::mem::take(&mut self.store)
    }
}

impl Drop for Aligned {
    fn drop(&mut self) {
        if size_of_val(&*self.store) >= RELEASED {
            release(std::mem::take(&mut self.store));
        }
    }
}

/// Frees a block, and gives back its pages if it is large.
///
/// An allocator keeps those for another block of its size. Few such come, so they would only add to
/// the peak.
pub(crate) fn release<T: Copy>(mut block: Vec<T>) {
    if size_of_val(&*block) >= 2 * HUGE_PAGE {
        give_back(&mut block);
    }
}

/// Returns the whole pages of a block that is about to be freed to the system.
pub(crate) fn give_back<T: Copy>(block: &mut [T]) {
    advise(block, Advice::Release);
}

impl From<Vec<f64>> for Aligned {
    fn from(store: Vec<f64>) -> Self {
        Self { store, skipped: 0 }
    }
}

impl Deref for Aligned {
    type Target = [f64];

    #[inline(always)]
    fn deref(&self) -> &[f64] {
        &self.store[self.skipped..]
    }
}

impl DerefMut for Aligned {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [f64] {
        &mut self.store[self.skipped..]
    }
}

impl Clone for Aligned {
    fn clone(&self) -> Self {
        let mut copy = Self::zeros(self.len());
        copy.copy_from_slice(self);
        copy
    }
}

impl PartialEq for Aligned {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Serialize for Aligned {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (**self).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Aligned {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Vec::deserialize(deserializer).map(Self::from)
    }
}

/// `len` zeros, in huge pages where the system gives them on request.
///
/// Tables of levels are written at random, so with small pages they spend more time on page faults
/// and address translation than on arithmetic.
pub(crate) fn zeroed<T: Clone + Default + Send>(len: usize) -> Vec<T> {
    let bytes = len.saturating_mul(size_of::<T>());
    admit(bytes);
    if !RECYCLED.contains(&bytes) {
        let mut buffer = vec![T::default(); len];
        advise(&mut buffer, Advice::HugePages);
        return buffer;
    }
    let mut buffer = Vec::with_capacity(len);
    let room = &mut buffer.spare_capacity_mut()[..len];
    advise(room, Advice::HugePages);
    each(room.chunks_mut(len.div_ceil(4).min(HUGE_PAGE / size_of::<T>())), |part| {
        part.iter_mut().for_each(|slot| _ = slot.write(T::default()));
    });
    // SAFETY: the first `len` items have just been written.
    unsafe { buffer.set_len(len) };
    buffer
}

/// Vectors that nobody is using, kept for the next who needs one. They are released with the pool.
pub(crate) struct Pool<T: Copy>(Mutex<Vec<Vec<T>>>);

impl<T: Copy> Default for Pool<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T: Copy> Pool<T> {
    fn unused(&self) -> MutexGuard<'_, Vec<Vec<T>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A vector of these items.
    pub(crate) fn collect(&self, items: impl Iterator<Item = T>) -> Vec<T> {
        let mut vector = self.unused().pop().unwrap_or_default();
        vector.clear();
        vector.extend(items);
        vector
    }

    pub(crate) fn put_back(&self, vector: Vec<T>) {
        self.unused().push(vector);
    }
}

impl<T: Copy> Drop for Pool<T> {
    fn drop(&mut self) {
        self.unused().drain(..).for_each(release);
    }
}

/// `entry` of each number below `len`, computed in parallel.
pub(crate) fn tabulate<T: Clone + Default + Send>(
    len: usize,
    entry: impl Fn(usize) -> T + Sync,
) -> Vec<T> {
    let mut table = zeroed(len);
    update_chunks(&mut table, 1, |i, own| own[0] = entry(i));
    table
}

enum Advice {
    HugePages,
    /// The contents become zeros.
    Release,
}

/// Advises the system on the whole pages inside a large buffer.
#[cfg(target_os = "linux")]
fn advise<T>(buffer: &mut [T], advice: Advice) {
    const LARGEST_PLAIN_PAGE: usize = 64 << 10;
    let (start, bytes) = (buffer.as_mut_ptr().cast::<u8>(), size_of_val(buffer));
    let (advice, page) = match advice {
        Advice::HugePages => (libc::MADV_HUGEPAGE, HUGE_PAGE),
        Advice::Release => (libc::MADV_DONTNEED, LARGEST_PLAIN_PAGE),
    };
    if bytes >= 2 * page {
        let skip = start.addr().next_multiple_of(page) - start.addr();
        let whole = (bytes - skip) / page * page;
        // SAFETY: the range lies inside the buffer. The first advice leaves its contents alone, and
        // after the second they are never read.
        unsafe { libc::madvise(start.add(skip).cast(), whole, advice) };
    }
}

#[cfg(not(target_os = "linux"))]
fn advise<T>(_: &mut [T], _: Advice) {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_recycled_block_is_zeros_again() {
        for len in [0, 5, (1 << 17) + 3, (1 << 20) + 3] {
            for _ in 0..3 {
                let mut numbers = Aligned::zeros(len);
                assert!(numbers.len() == len && numbers.iter().all(|&number| number == 0.0));
                numbers.fill(1.0);
            }
        }
    }
}
