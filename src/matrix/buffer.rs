//! Large buffers of zeros.

/// `len` zeros, in huge pages where the system gives them on request.
///
/// Tables of levels are written at random, so with small pages they spend more time on page faults
/// and address translation than on arithmetic.
pub(crate) fn zeroed<T: Clone + Default>(len: usize) -> Vec<T> {
    #[cfg_attr(not(target_os = "linux"), expect(unused_mut))]
    let mut buffer = vec![T::default(); len];
    #[cfg(target_os = "linux")]
    {
        const HUGE_PAGE: usize = 2 << 20;
        let (start, bytes) = (buffer.as_mut_ptr().cast::<u8>(), size_of_val(buffer.as_slice()));
        if bytes >= 2 * HUGE_PAGE {
            let skip = start.addr().next_multiple_of(HUGE_PAGE) - start.addr();
            let whole = (bytes - skip) / HUGE_PAGE * HUGE_PAGE;
            // SAFETY: the range lies inside the buffer, and this advice leaves its contents alone.
            unsafe { libc::madvise(start.add(skip).cast(), whole, libc::MADV_HUGEPAGE) };
        }
    }
    buffer
}
