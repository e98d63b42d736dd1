//! The system calls: mapping addresses, choosing the size of their pages, and giving pages back.

use std::ptr::{self, NonNull};

/// Maps `LEN` bytes of zeros that are aligned to `LEN`, and exposes their provenance.
///
/// It maps twice as much, and unmaps what lies around the aligned part. That is the highest such part,
/// so that it joins the mapping before it and the system keeps one record for both.
pub(crate) fn map_aligned<const LEN: usize>() -> Option<NonNull<u8>> {
    let (access, kind) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANON);
    // SAFETY: a new anonymous mapping touches nothing that exists, and only its ends are unmapped.
    unsafe {
        let mapping = libc::mmap(ptr::null_mut(), 2 * LEN, access, kind, -1, 0);
        if mapping == libc::MAP_FAILED {
            return None;
        }
        let before = LEN - mapping.expose_provenance() % LEN;
        libc::munmap(mapping, before);
        if before < LEN {
            libc::munmap(mapping.add(before + LEN), LEN - before);
        }
        NonNull::new(mapping.add(before).cast())
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum PageSize {
    Small,
    /// Transparent huge pages, of 2 MB.
    Huge,
}

/// Asks for pages of `size` behind `len` bytes from `address`. Only Linux has such a request.
#[cfg_attr(not(target_os = "linux"), allow(unused_variables))]
pub(crate) fn prefer(size: PageSize, address: usize, len: usize) {
    #[cfg(target_os = "linux")]
    {
        let advice = match size {
            PageSize::Small => libc::MADV_NOHUGEPAGE,
            PageSize::Huge => libc::MADV_HUGEPAGE,
        };
        // SAFETY: neither advice changes the contents of memory, wherever it is.
        unsafe { libc::madvise(ptr::with_exposed_provenance_mut(address), len, advice) };
    }
}

/// Gives the pages behind `len` bytes from `address` to the system. The addresses stay mapped.
///
/// # Safety
/// The bytes came from [`map_aligned`], and nobody needs their contents.
pub(crate) unsafe fn discard(address: usize, len: usize) {
    let advice = if cfg!(target_os = "linux") { libc::MADV_DONTNEED } else { libc::MADV_FREE };
    // SAFETY: as the caller promises.
    unsafe { libc::madvise(ptr::with_exposed_provenance_mut(address), len, advice) };
}
