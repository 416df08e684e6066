//! How many objects to ask for in one page of a list.
//!
//! A page is stored while it is read, and the API server cuts off any answer after a minute. So pages are kept small in
//! bytes, which a request cannot ask for.

const FIRST_OBJECTS: u32 = 16;
const MOST_OBJECTS: u32 = 500;
const PAGE_BYTES: usize = 8 << 20;

pub struct PageSize {
    objects: u32,
    /// Lowered by a page that broke off, since large objects can follow small ones without warning.
    ceiling: u32,
}

impl Default for PageSize {
    fn default() -> Self {
        Self { objects: FIRST_OBJECTS, ceiling: MOST_OBJECTS }
    }
}

impl PageSize {
    pub fn objects(&self) -> u32 {
        self.objects.min(self.ceiling)
    }

    pub fn note_page(&mut self, objects: usize, bytes: usize) {
        self.objects = (PAGE_BYTES * objects / bytes.max(1)).clamp(1, MOST_OBJECTS as usize) as u32;
    }

    pub fn note_break(&mut self) {
        self.ceiling = (self.objects() / 4).max(1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pages_follow_the_size_of_the_objects() {
        let mut size = PageSize::default();
        for (object_bytes, expected) in [(1000, MOST_OBJECTS), (1 << 20, 8), (100 << 20, 1), (64 << 10, 128)] {
            size.note_page(10, 10 * object_bytes);
            assert_eq!(size.objects(), expected);
        }
    }

    #[test]
    fn small_objects_do_not_bring_back_a_size_that_broke() {
        let mut size = PageSize::default();
        for expected in [125, 31, 7, 1, 1] {
            size.note_page(10, 10_000);
            size.note_break();
            size.note_page(10, 10_000);
            assert_eq!(size.objects(), expected);
        }
    }
}
