//! The rules by which a trigger judges answers.

use super::{Problem, Reason};
use crate::api::ResponseSpec;
use crate::filter::Filter;

#[derive(Debug, Default)]
pub struct ResponseRules {
    pub success_when: Option<Box<Filter>>,
    pub retry_when: Option<Box<Filter>>,
}

impl ResponseRules {
    pub fn parse(spec: &ResponseSpec) -> Result<Self, Problem> {
        let compile = |field: &str, source: &Option<String>| {
            let Some(source) = source.as_deref().filter(|source| !source.trim().is_empty()) else { return Ok(None) };
            let rule =
                Filter::compile_for_answers(source).map_err(|cause| Problem::new(Reason::InvalidSpec, field, cause))?;
            Ok::<_, Problem>(Some(Box::new(rule)))
        };
        Ok(Self {
            success_when: compile("spec.response.successWhen", &spec.success_when)?,
            retry_when: compile("spec.response.retryWhen", &spec.retry_when)?,
        })
    }

    pub fn is_empty(&self) -> bool {
        self.success_when.is_none() && self.retry_when.is_none()
    }
}
