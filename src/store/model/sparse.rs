//! What is stored as JSON leaves out the fields that have their default, as most do.

pub(super) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
