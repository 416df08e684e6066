//! `hookyard crds`.

use super::output::print;
use crate::api::{crds, reference};

#[derive(clap::Args)]
pub struct Args {
    /// Only this kind's
    #[arg(value_parser = ["webhooktriggers", "faileddeliveries", "deliveryqueries"])]
    kind: Option<String>,
    /// Print the field reference, in Markdown
    #[arg(long, conflicts_with = "kind")]
    reference: bool,
}

pub fn run(args: &Args) -> anyhow::Result<bool> {
    if args.reference {
        print(reference::markdown());
        return Ok(true);
    }
    for crd in
        crds::all().iter().filter(|crd| args.kind.as_ref().is_none_or(|kind| crd["spec"]["names"]["plural"] == **kind))
    {
        print(crds::to_yaml(crd)?);
    }
    Ok(true)
}
