//! One call of a function: its arguments, and what it may see and spend.

use super::value::{Data, Value};
use super::{Budget, Place, Scope};

pub struct Call<'a, 's> {
    pub values: Vec<Value<'a>>,
    pub scope: &'s Scope<'a>,
    pub budget: &'s Budget,
    pub place: &'s Place,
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
        number.ok_or_else(|| format!("argument {} must be a whole number, and is {}", index + 1, self.at(index).kind()))
    }

    pub fn key(&self) -> Result<&'a [u8], String> {
        let key = self.string(0)?;
        self.scope.secrets.get(&key).map(|value| &value[..]).ok_or_else(|| format!("no Secret has the key {key:?}"))
    }
}
