//! Values on their way to a database, and rows on their way into typed structs.

use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use serde::de::DeserializeOwned;

use crate::store::{Result, StoreError};

#[derive(Clone, Debug)]
pub enum Value {
    Null,
    Int(i64),
    Text(String),
    Blob(Bytes),
    Ints(Vec<i64>),
    Texts(Vec<String>),
}

macro_rules! value_from {
    ($($type:ty => $variant:ident),*) => {$(
        impl From<$type> for Value {
            fn from(value: $type) -> Self {
                Self::$variant(value.into())
            }
        }
    )*};
}
value_from!(i64 => Int, bool => Int, String => Text, &str => Text, &String => Text, Bytes => Blob, Vec<u8> => Blob, Vec<i64> => Ints, Vec<String> => Texts);

macro_rules! params {
    ($($value:expr),* $(,)?) => { vec![$($crate::store::db::Value::from($value)),*] };
}
pub(in crate::store) use params;

#[derive(Debug)]
pub struct Row {
    pub columns: Arc<[String]>,
    pub values: Vec<Value>,
}

impl Row {
    /// A column that is not there is the statement's fault, and one of another type is the row's.
    pub fn get<T: FromValue>(&self, column: &str) -> Result<T> {
        let at = self.columns.iter().position(|name| name == column);
        let at = at.ok_or_else(|| StoreError::Failed(format!("the statement gives no column {column}")))?;
        T::from_value(&self.values[at]).map_err(|cause| StoreError::Unreadable(format!("{column} {cause}")))
    }

    fn only<T: FromValue>(&self) -> Result<T> {
        match &self.columns[..] {
            [column] => self.get(column),
            _ => Err(StoreError::Failed("the statement gives more than one column".to_owned())),
        }
    }

    /// The columns as a JSON object, with blobs in base64.
    pub fn to_json(&self) -> Vec<u8> {
        let json = |value: &Value| match value {
            Value::Int(number) => (*number).into(),
            Value::Text(text) => text.as_str().into(),
            Value::Blob(bytes) => BASE64_STANDARD.encode(bytes).into(),
            Value::Null | Value::Ints(_) | Value::Texts(_) => serde_json::Value::Null,
        };
        serde_json::Value::from_iter(self.columns.iter().zip(self.values.iter().map(json))).to_string().into()
    }
}

pub trait FromValue: Sized {
    /// The error goes after the column's name, and quotes no value.
    fn from_value(value: &Value) -> Result<Self, String>;
}

impl FromValue for i64 {
    fn from_value(value: &Value) -> Result<Self, String> {
        if let Value::Int(number) = value { Ok(*number) } else { Err("is not an integer".to_owned()) }
    }
}

impl FromValue for bool {
    fn from_value(value: &Value) -> Result<Self, String> {
        i64::from_value(value).map(|number| number != 0)
    }
}

impl FromValue for String {
    fn from_value(value: &Value) -> Result<Self, String> {
        if let Value::Text(text) = value { Ok(text.clone()) } else { Err("is not text".to_owned()) }
    }
}

impl FromValue for Bytes {
    fn from_value(value: &Value) -> Result<Self, String> {
        if let Value::Blob(bytes) = value { Ok(bytes.clone()) } else { Err("is not a blob".to_owned()) }
    }
}

impl<T: FromValue> FromValue for Option<T> {
    fn from_value(value: &Value) -> Result<Self, String> {
        if let Value::Null = value { Ok(None) } else { T::from_value(value).map(Some) }
    }
}

/// A blob that holds JSON.
pub struct Json<T>(pub T);

impl<T: DeserializeOwned> FromValue for Json<T> {
    fn from_value(value: &Value) -> Result<Self, String> {
        let parsed = serde_json::from_slice(&Bytes::from_value(value)?);
        parsed
            .map(Json)
            .map_err(|error| format!("has a {:?} error in its JSON at byte {}", error.classify(), error.column()))
    }
}

pub trait FromRow: Sized {
    fn from_row(row: &Row) -> Result<Self>;
}

/// A row of one column is read as that column's value.
impl<T: FromValue> FromRow for T {
    fn from_row(row: &Row) -> Result<Self> {
        row.only()
    }
}

/// Declares a struct that is read from the columns that have its fields' names.
macro_rules! record {
    ($(#[$meta:meta])* $visibility:vis struct $name:ident { $($(#[$doc:meta])* $seen:vis $field:ident: $type:ty),* $(,)? }) => {
        $(#[$meta])*
        $visibility struct $name {
            $($(#[$doc])* $seen $field: $type),*
        }

        impl $crate::store::db::FromRow for $name {
            fn from_row(row: &$crate::store::db::Row) -> $crate::store::Result<Self> {
                Ok(Self { $($field: row.get(stringify!($field))?),* })
            }
        }
    };
}
pub(in crate::store) use record;

#[cfg(test)]
mod tests {
    use super::*;

    record! {
        #[derive(Debug, PartialEq)]
        struct Sample { id: i64, name: Option<String> }
    }

    fn read(columns: [&str; 2], values: Vec<Value>) -> Result<Sample> {
        Sample::from_row(&Row { columns: columns.map(str::to_owned).into(), values })
    }

    #[test]
    fn columns_are_found_by_name_and_a_wrong_one_is_an_error() {
        assert_eq!(read(["name", "id"], vec![Value::Null, 7.into()]), Ok(Sample { id: 7, name: None }));
        assert_eq!(read(["id", "name"], params!["7", "a"]), Err(StoreError::Unreadable("id is not an integer".into())));
        assert!(matches!(read(["key", "name"], params![7, "a"]), Err(StoreError::Failed(_))));
    }
}
