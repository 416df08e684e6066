//! One call of a function: its arguments, and what it may see and spend.

use std::borrow::Cow;
use std::sync::Arc;

use super::value::{Data, Value, members};
use super::{Budget, Place, Scope};
use crate::event::json::Node;
use crate::go::pattern::Pattern;

pub struct Call<'a, 's> {
    pub values: Vec<Value<'a>>,
    pub scope: &'s Scope<'a>,
    pub budget: &'s Budget,
    pub place: &'s Place,
    /// Those that the template spells out.
    pub patterns: &'s [Arc<Pattern>],
}

pub type Answer<'a> = Result<Data<'a>, String>;

impl<'a> Call<'a, '_> {
    pub fn at(&self, index: usize) -> &Data<'a> {
        self.values.get(index).map_or(&Data::Nothing, |value| &value.data)
    }

    /// An argument as it prints. Reading it is paid for.
    pub fn text(&self, index: usize) -> Result<Vec<u8>, String> {
        self.budget.bytes(self.at(index).size())?;
        Ok(self.at(index).text().into_owned())
    }

    pub fn string(&self, index: usize) -> Result<String, String> {
        self.budget.bytes(self.at(index).size())?;
        Ok(self.at(index).string())
    }

    pub fn integer(&self, index: usize) -> Result<i64, String> {
        self.budget.bytes(self.at(index).size())?;
        let number = self.at(index).integer().and_then(|number| i64::try_from(number).ok());
        number.ok_or_else(|| self.wrong(index, "a whole number"))
    }

    pub fn count(&self, index: usize) -> Result<usize, String> {
        usize::try_from(self.integer(index)?).map_err(|_| format!("argument {} cannot be negative", index + 1))
    }

    fn wrong(&self, index: usize, wanted: &str) -> String {
        format!("argument {} must be {wanted}, and is {}", index + 1, self.at(index).kind())
    }

    /// A missing field is an empty list. Reading it is not paid for.
    pub fn items(&self, index: usize) -> Result<&'a [Node<'a>], String> {
        match self.at(index) {
            Data::List(items, _) => Ok(items),
            Data::Nothing => Ok(&[]),
            _ => Err(self.wrong(index, "an array")),
        }
    }

    /// The same, and reading all of it is paid for.
    pub fn list(&self, index: usize) -> Result<&'a [Node<'a>], String> {
        self.budget.bytes(self.at(index).size())?;
        self.budget.steps(self.items(index)?.len() / 4)?;
        self.items(index)
    }

    /// A missing field is an empty object.
    pub fn fields(&self, index: usize) -> Result<&'a [(Cow<'a, str>, Node<'a>)], String> {
        self.budget.bytes(self.at(index).size())?;
        match self.at(index) {
            Data::Object(node) => self.budget.steps(members(node).len()).map(|()| members(node)),
            Data::Nothing => Ok(&[]),
            _ => Err(self.wrong(index, "an object")),
        }
    }

    /// An argument as JSON, to go into a list or an object.
    pub fn json(&self, index: usize) -> Result<String, String> {
        self.budget.bytes(self.at(index).size())?;
        Ok(match self.at(index) {
            Data::Text(text, _) => serde_json::Value::from(String::from_utf8_lossy(text)).to_string(),
            other => String::from_utf8_lossy(&other.json()).into_owned(),
        })
    }

    pub fn all<T>(&self, from: usize, read: impl Fn(&Self, usize) -> Result<T, String>) -> Result<Vec<T>, String> {
        (from..self.values.len()).map(|index| read(self, index)).collect()
    }

    /// The value that this JSON stands for.
    pub fn make(&self, json: String) -> Answer<'a> {
        self.scope.parsed.keep(json, self.budget).map(Data::of)
    }

    /// Each item is JSON.
    pub fn make_list(&self, items: impl IntoIterator<Item = impl AsRef<str>>) -> Answer<'a> {
        self.make(self.joined('[', items, ']')?)
    }

    /// It is paid for as it grows, since there may be no end of items.
    pub fn joined(
        &self,
        open: char,
        items: impl IntoIterator<Item = impl AsRef<str>>,
        close: char,
    ) -> Result<String, String> {
        let mut json = String::from(open);
        for item in items {
            self.budget.bytes(item.as_ref().len())?;
            json += if json.len() > 1 { "," } else { "" };
            json += item.as_ref();
        }
        json.push(close);
        Ok(json)
    }

    pub fn make_strings(&self, items: impl IntoIterator<Item = impl AsRef<str>>) -> Answer<'a> {
        self.make_list(items.into_iter().map(|item| serde_json::Value::from(item.as_ref()).to_string()))
    }

    pub fn key(&self) -> Result<&'a [u8], String> {
        let key = self.string(0)?;
        self.scope.secrets.get(&key).map(|value| &value[..]).ok_or_else(|| format!("no Secret has the key {key:?}"))
    }
}
