//! Cutting the API server's answers into objects as they arrive, so that a whole answer is never in memory.

pub trait Cutter: Default + Send {
    /// Adds to `pieces` those that these bytes complete.
    fn cut(&mut self, bytes: &[u8], pieces: &mut Vec<Vec<u8>>);
    /// The bytes of the piece that is not complete yet.
    fn unfinished(&self) -> usize;
}

/// A watch has a change on each line.
#[derive(Default)]
pub struct Lines(Vec<u8>);

impl Cutter for Lines {
    fn cut(&mut self, bytes: &[u8], pieces: &mut Vec<Vec<u8>>) {
        for part in bytes.split_inclusive(|byte| *byte == b'\n') {
            self.0.extend_from_slice(part);
            if part.ends_with(b"\n") {
                pieces.push(std::mem::take(&mut self.0));
            }
        }
    }

    fn unfinished(&self) -> usize {
        self.0.len()
    }
}

/// A list is an object whose one array has the items. They are the pieces, and all else goes to `rest`.
#[derive(Default)]
pub struct Items {
    /// The list with no items, as JSON.
    pub rest: Vec<u8>,
    item: Vec<u8>,
    depth: usize,
    in_items: bool,
    in_string: bool,
    after_backslash: bool,
}

/// Inside the list's braces and the array's brackets.
const ITEM_DEPTH: usize = 2;

impl Items {
    /// Returns whether the byte is in a string, or begins or ends one.
    fn track_string(&mut self, byte: u8) -> bool {
        let was_in_string = self.in_string;
        if std::mem::take(&mut self.after_backslash) {
            return true;
        }
        match byte {
            b'\\' if was_in_string => self.after_backslash = true,
            b'"' => self.in_string = !was_in_string,
            _ => {}
        }
        was_in_string || self.in_string
    }
}

impl Cutter for Items {
    fn cut(&mut self, bytes: &[u8], pieces: &mut Vec<Vec<u8>>) {
        for &byte in bytes {
            let before = self.depth;
            if !self.track_string(byte) {
                match byte {
                    b'{' | b'[' => self.depth += 1,
                    b'}' | b']' => self.depth = self.depth.saturating_sub(1),
                    _ => {}
                }
            }
            if self.depth < ITEM_DEPTH {
                self.in_items = false;
            }
            if !self.in_items {
                self.rest.push(byte);
                self.in_items = byte == b'[' && before < ITEM_DEPTH && self.depth == ITEM_DEPTH;
            } else if before.max(self.depth) > ITEM_DEPTH {
                self.item.push(byte);
                if self.depth == ITEM_DEPTH {
                    pieces.push(std::mem::take(&mut self.item));
                }
            }
        }
    }

    fn unfinished(&self) -> usize {
        self.item.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cut<C: Cutter>(text: &str, step: usize) -> (C, Vec<String>) {
        let (mut cutter, mut pieces) = (C::default(), Vec::new());
        for bytes in text.as_bytes().chunks(step) {
            cutter.cut(bytes, &mut pieces);
        }
        (cutter, pieces.into_iter().map(|piece| String::from_utf8(piece).unwrap()).collect())
    }

    #[test]
    fn items_are_found_wherever_the_reads_end_and_whatever_their_strings_hold() {
        let items = [r#"{"a":"]}\"{[","b":[{"c":[]}]}"#, r#"{"é":"\\","items":[1]}"#, "{}"];
        let list = format!(r#"{{"kind":"[","items": [{} ],"metadata":{{"continue":"x"}}}}"#, items.join(",\n"));
        for step in 1..list.len() {
            let (cutter, pieces) = cut::<Items>(&list, step);
            assert_eq!(pieces, items);
            assert_eq!(cutter.rest, br#"{"kind":"[","items": [],"metadata":{"continue":"x"}}"#);
        }
        assert_eq!(cut::<Items>(r#"{"metadata":{"a":[{}]},"items":null}"#, 3).1, [""; 0]);
    }

    #[test]
    fn a_line_is_a_piece_only_once_it_has_ended() {
        let (cutter, pieces) = cut::<Lines>("one\ntwo\nthr", 3);
        assert_eq!((pieces, cutter.unfinished()), (vec!["one\n".to_owned(), "two\n".to_owned()], 3));
    }
}
