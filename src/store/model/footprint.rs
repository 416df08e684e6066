//! What a row takes on disk, which is what it is counted as.

const PAGE_BYTES: i64 = 4096;
/// A row's header and its small columns.
const ROW_BYTES: i64 = 48;
const INDEX_BYTES: i64 = 64;

/// For a row whose blobs have so many bytes. Small rows share a page, and the rest of it is lost to them. A longer
/// one runs on over as many as it needs.
///
/// The counters in the store are sums of this, so it is part of the format.
pub fn footprint(blob_bytes: i64) -> i64 {
    let row = blob_bytes.max(0) + ROW_BYTES;
    INDEX_BYTES + if row < PAGE_BYTES { PAGE_BYTES / (PAGE_BYTES / row) } else { row }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_pays_for_its_share_of_a_page() {
        assert_eq!([0, 1200, 2100, 17_000].map(footprint), [112, 1429, 4160, 17_112]);
    }
}
