//! Allocation of the large arrays. First touches of small pages would be a third of the setup.

/// An empty vector with room for `capacity` items, on huge pages where the system offers them.
pub(crate) fn reserved<T>(capacity: usize) -> Vec<T> {
    let mut items = Vec::new();
    // Unwinds, where a plain allocation would abort the host program.
    items.try_reserve_exact(capacity).expect("out of memory");
    #[cfg(target_os = "linux")]
    advise_huge_pages(items.as_mut_ptr() as usize, capacity * size_of::<T>());
    items
}

/// `vec![value; len]`, allocated by [`reserved`].
pub(crate) fn filled<T: Clone>(value: T, len: usize) -> Vec<T> {
    let mut items = reserved(len);
    items.resize(len, value);
    items
}

/// `items.collect()`, allocated by [`reserved`].
pub(crate) fn collected<T>(items: impl ExactSizeIterator<Item = T>) -> Vec<T> {
    let mut all = reserved(items.len());
    all.extend(items);
    all
}

#[cfg(target_os = "linux")]
fn advise_huge_pages(address: usize, bytes: usize) {
    const PAGE: usize = 4096;
    if bytes >= 4 << 20 {
        // Whole pages around the allocation: advice on a part of a mapping would split it, and
        // a split mapping cannot grow in place.
        let start = address / PAGE * PAGE;
        // SAFETY: the advice changes no contents and no protection, and a refusal is harmless.
        unsafe { libc::madvise(start as *mut _, address + bytes - start, libc::MADV_HUGEPAGE) };
    }
}
