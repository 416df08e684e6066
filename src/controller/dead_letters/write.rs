//! Writing one letter's FailedDelivery.

use kube::{Api, ResourceExt};

use super::object;
use crate::api::FailedDelivery;
use crate::cluster::{self, ApiError};
use crate::controller::leader::Leader;
use crate::store::{Letter, Queue, StoreError, Written};

pub enum Outcome {
    Written(Written),
    /// It had an object. Either the watch is about to tell of its deletion, or a restore has taken it away.
    Missing,
    /// It has neither an object nor an event to make one of.
    Empty,
    /// It has no object, and the cluster does not take one.
    Refused(ApiError),
    /// It has an object, whose status is behind.
    Failed(ApiError),
}

pub async fn write(leader: &Leader, queue: &Queue, letter: &Letter) -> Result<Outcome, StoreError> {
    let api = Api::<FailedDelivery>::namespaced(leader.client.clone(), &queue.namespace);
    let mut object = if letter.object_uid.is_some() {
        match cluster::call(api.get_opt(&letter.name)).await {
            Ok(Some(object)) => object,
            Ok(None) => return Ok(Outcome::Missing),
            Err(error) => return Ok(Outcome::Failed(error)),
        }
    } else {
        let Some(event) = leader.store.letter_event(letter).await? else { return Ok(Outcome::Empty) };
        match leader.write(api.create(&Default::default(), &object::new_object(letter, &queue.name, event))).await {
            Ok(made) => made,
            // It may have been made before a crash. A full quota is told before a name that is taken.
            Err(error) => match cluster::call(api.get_opt(&letter.name)).await {
                Ok(Some(found)) => found,
                _ => return Ok(Outcome::Refused(error)),
            },
        }
    };
    object.status = Some(object::status(letter));
    Ok(match leader.write(api.replace_status(&letter.name, &Default::default(), &object)).await {
        Ok(written) => Outcome::Written(Written {
            letter: letter.id,
            revision: letter.revision,
            object_uid: written.uid().unwrap_or_default(),
            object_version: object::version(&written),
        }),
        Err(error) => Outcome::Failed(error),
    })
}
